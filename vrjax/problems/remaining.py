"""How far the objective can still fall, by its local model. No change of a column's units or origin alters that."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import control
from vrjax.core.trees import PyTree
from vrjax.problems import sketch
from vrjax.problems.base import Problem
from vrjax.problems.faces import Face, Kinks
from vrjax.problems.flat import Flat
from vrjax.problems.local_model import LocalModel, Solution, conjugate_gradients
from vrjax.problems.penalties import is_built_in
from vrjax.problems.preconditioner import Preconditioner

_MOST_PRODUCTS, _MOST_FACES = 200, 8


class Remaining(NamedTuple):
    descent: Array  # an estimate of F - min F
    rounding: Array  # of F


def estimate(problem: Problem, params: PyTree, key: Array, enough: Array, has_kinks: bool) -> Remaining:
    """Half the squared Newton decrement. Once that is past `enough`, it is not pursued further."""
    flat, (loss, gradient) = Flat(problem, params), problem.mean_loss_and_gradient(params)
    point, slope = flat.ravel(params), flat.slope(params, gradient)
    preconditioner = sketch.approximate_hessian(flat, key)
    times = flat.hessian(preconditioner.diagonal)

    def solve(slope: Array, is_free: Array) -> Solution:
        inverse = preconditioner.inverse(is_free)
        found = conjugate_gradients(times, inverse.times, slope, 1e-3, _MOST_PRODUCTS, enough)
        return found._replace(gain=found.gain + 10 * found.residual)

    if not has_kinks:
        descent = solve(slope, flat.is_movable).gain
    elif is_built_in(problem.penalty):
        descent = _over_faces(Kinks.of(flat), point, slope, preconditioner, times, solve, enough)
    else:
        subgradient, error = _near_subgradient(flat, point, slope, preconditioner.diagonal)
        descent = error + solve(slope + subgradient, flat.is_movable).gain
    rounding = flat.rounding(loss + problem.penalty_value(params), preconditioner.diagonal)
    return Remaining(jnp.where(jnp.isnan(descent), jnp.inf, jnp.maximum(descent, 0)), rounding)


def _over_faces(
    kinks: Kinks,
    point: Array,
    slope: Array,
    preconditioner: Preconditioner,
    times: Callable[[Array], Array],
    solve: Callable[[Array, Array], Solution],
    enough: Array,
) -> Array:
    """A penalty is never below its tangent on a face, so the model cannot fall further than it does with that.

    An entry at a kink stays out only if it is still held there once the others are at their best.
    """
    snapped = kinks.face(point).snapped(slope, preconditioner.diagonal)
    move = snapped - point
    pushed = control.only_if(jnp.any(move != 0), lambda: times(move), jnp.zeros_like(move))
    first_gain, slope = -jnp.sum(move * (slope + pushed / 2)) - kinks.growth(point, move), slope + pushed

    def widen(loop: Any) -> Any:
        face = kinks.face(snapped, loop[0])
        whole_slope, gain = face.whole_slope(slope), first_gain
        if kinks.weights is not None:
            direction = LocalModel(times, preconditioner, kinks, snapped, slope).newton(face, slope, _MOST_PRODUCTS)
            turn, error = _turned(face, face.bend(preconditioner.diagonal) * face.across(direction))
            whole_slope, gain = whole_slope + turn, gain + error
        found = solve(whole_slope, face.is_free)
        pull = jnp.where(face.is_free, loop[0], slope + found.pushed)
        has_grown = jnp.any(kinks.face(snapped, pull).is_free & ~face.is_free)
        return pull, gain + found.gain, has_grown & (gain + found.gain < enough), loop[3] + 1

    start = kinks.resting_slope(snapped), first_gain, jnp.bool(True), jnp.int32(0)
    return lax.while_loop(lambda loop: loop[2] & (loop[3] < _MOST_FACES), widen, start)[1]


def _turned(face: Face, across: Array) -> tuple[Array, Array]:
    """The change of the groups' subgradients that has this part across them, and how far that lowers their tangents.

    A group that is nearly zero can turn at almost no cost, which its own tangent does not show.
    """
    kinks, length = face.kinks, face.kinks.norms(across)
    assert kinks.weights is not None
    share = jnp.where(length > kinks.weights, kinks.weights / length, 1)
    along = jnp.sqrt(jnp.maximum(kinks.weights**2 - (share * length) ** 2, 0))
    lost = jnp.where(length > 0, (share * length) ** 2 / (kinks.weights + along), 0)
    return share * across - lost * face.outward, jnp.sum(lost * face.outward * face.point)


def _near_subgradient(flat: Flat, point: Array, slope: Array, curvatures: Array) -> tuple[Array, Array]:
    """The penalty's subgradient after a proximal step, and how far its tangent is below the penalty at the point."""
    problem, step_size = flat.problem, jnp.exp(-jnp.mean(jnp.log(curvatures)))
    assert problem.penalty is not None
    before = point - step_size * slope
    after = flat.prox(before, step_size)
    subgradient = (before - after) / step_size
    here, there = (problem.penalty.value(problem.penalised(flat.unravel(vector))) for vector in (point, after))
    rounding = 4 * flat.eps * (jnp.abs(there) + jnp.sum(jnp.abs(subgradient * point)))
    error = here - there - jnp.sum(subgradient * (point - after)) - rounding
    return subgradient, jnp.maximum(error, 0).astype(point.dtype)

"""An estimate of `F - min F` from the local model, by conjugate gradients on the whole Hessian."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from vrjax.core import control, trees
from vrjax.core.arrays import xp
from vrjax.core.trees import PyTree
from vrjax.curvature import sampling, sketch
from vrjax.curvature.faces import Face, Kinks
from vrjax.curvature.flat import Flat
from vrjax.curvature.local_model import LocalModel, Solution, conjugate_gradients
from vrjax.curvature.preconditioner import Preconditioner
from vrjax.problems.penalties import is_built_in

_MOST_PRODUCTS, _MOST_FACES = 200, 8
_MOST_OVERSTATED = 1e12  # a curvature, by a sketch; each factor of 100 more would cost a pass or several


class Estimate(NamedTuple):
    descent: Array  # half the squared Newton decrement
    newton: Array  # its move
    downward: Array  # any direction of negative curvature that was met on the way
    slope: Array  # with that of a penalty that has no faces
    products: Array  # that the last search took


def local_model(flat: Flat, key: Array, preconditioner: Preconditioner | None = None) -> tuple[Array, LocalModel]:
    problem, params = flat.problem, flat.params
    loss, gradient = problem.mean_loss_and_gradient(params)
    preconditioner = preconditioner or sketch.approximate_hessian(flat, key, gradient, is_damped=False)
    parts = Kinks.of(flat), flat.ravel(params), flat.slope(params, gradient)
    return loss + problem.penalty_value(params), LocalModel(
        flat.hessian(preconditioner.diagonal), preconditioner, *parts
    )


def estimate(flat: Flat, key: Array, model: LocalModel, enough: Array) -> Estimate:
    """It is not pursued beyond `enough`. If the search does not finish, a second tries a full-rank preconditioner."""
    found = _decrement(flat, model, enough)
    if not sketch.may_need_whole_root(flat.problem):
        return found

    def greater() -> Estimate:
        whole = sketch.sketch(flat, key, flat.size, sampling.sample_size(flat.problem, flat.size), is_damped=False)
        other = _decrement(flat, model._replace(preconditioner=whole), enough)
        return trees.select(other.descent > found.descent, other, found)

    return control.only_if((found.products == _MOST_PRODUCTS) & (found.descent < enough), greater, found)


def _decrement(flat: Flat, model: LocalModel, enough: Array) -> Estimate:
    """Where the preconditioner has k times the true curvature, the residual shows only 1 / k of what can be gained."""
    most_left = enough * max(flat.eps / 128, 0 if sketch.is_only_centred(flat.problem) else 1 / _MOST_OVERSTATED)

    def solve(slope: Array, is_free: Array) -> Solution:
        inverse = model.preconditioner.inverse(is_free)
        found = conjugate_gradients(model.times, inverse.times, slope, 1e-3, _MOST_PRODUCTS, enough, most_left)
        # Their steps go as the root of the condition number, so a slow search shows that k is large.
        overstated = xp.maximum(found.products**2 // 4, 10).astype(slope.dtype)
        return found._replace(gain=found.gain + overstated * found.residual)

    if flat.has_faces:
        found = _over_faces(model, solve, enough)
    else:
        slope, error = model.slope, xp.zeros((), model.slope.dtype)
        if not is_built_in(flat.problem.penalty):
            slope, error = _with_subgradient(flat, model.point, slope, model.preconditioner.diagonal)
        solved = solve(slope, flat.is_movable)
        found = Estimate(error + solved.gain, solved.direction, solved.downward, slope, solved.products)
    return found._replace(descent=xp.where(xp.isnan(found.descent), xp.inf, xp.maximum(found.descent, 0)))


def _over_faces(model: LocalModel, solve: Callable[[Array, Array], Solution], enough: Array) -> Estimate:
    """A penalty is never below its tangent on a face, so the model cannot fall further than it does with that.

    An entry at a kink stays out only if it is still held there once the others are at their best.
    """
    times, preconditioner, kinks, point, slope = model
    snapped = kinks.face(point).snapped(slope, preconditioner.diagonal)
    move = snapped - point
    pushed = control.only_if(xp.any(move != 0), lambda: times(move), xp.zeros_like(move))
    first_gain, slope = -xp.sum(move * (slope + pushed / 2)) - kinks.growth(point, move), slope + pushed

    def widen(loop: PyTree) -> PyTree:
        _, pull, _, faces = loop
        face = kinks.face(snapped, pull)
        whole_slope, gain = face.whole_slope(slope), first_gain
        if kinks.weights is not None:
            direction = model.newton(face, slope, _MOST_PRODUCTS)
            turn, error = _turned(face, face.bend(preconditioner.diagonal) * face.across(direction))
            whole_slope, gain = whole_slope + turn, gain + error
        found = solve(whole_slope, face.is_free)
        pull, gain = xp.where(face.is_free, pull, slope + found.pushed), gain + found.gain
        has_grown = xp.any(kinks.face(snapped, pull).is_free & ~face.is_free)
        wider = Estimate(gain, move + found.direction, found.downward, model.slope, found.products)
        return wider, pull, has_grown & (gain < enough) & (faces < _MOST_FACES), faces + 1

    first = Estimate(first_gain, move, xp.zeros_like(move), model.slope, xp.int32(0))
    start = first, kinks.resting_slope(snapped), xp.bool(True), xp.int32(1)
    return control.while_loop(lambda loop: loop[2], widen, start)[0]


def _turned(face: Face, across: Array) -> tuple[Array, Array]:
    """The change of the groups' subgradients that has this part across them, and how far that lowers their tangents.

    A group that is nearly zero can turn at almost no cost, which its own tangent does not show.
    """
    kinks, length = face.kinks, face.kinks.norms(across)
    assert kinks.weights is not None
    share = xp.where(length > kinks.weights, kinks.weights / length, 1)
    along = xp.sqrt(xp.maximum(kinks.weights**2 - (share * length) ** 2, 0))
    lost = xp.where(length > 0, (share * length) ** 2 / (kinks.weights + along), 0)
    return share * across - lost * face.outward, xp.sum(lost * face.outward * face.point)


def _with_subgradient(flat: Flat, point: Array, slope: Array, curvatures: Array) -> tuple[Array, Array]:
    """With the penalty's subgradient after a proximal step; and how far its tangent is below it at the point."""
    problem, step_size = flat.problem, xp.exp(-xp.mean(xp.log(curvatures)))
    assert problem.penalty is not None
    before = point - step_size * slope
    after = flat.prox(before, step_size)
    subgradient = (before - after) / step_size
    here, there = (problem.penalty.value(problem.penalised(flat.unravel(vector))) for vector in (point, after))
    rounding = 4 * flat.eps * (xp.abs(there) + xp.sum(xp.abs(subgradient * point)))
    error = here - there - xp.sum(subgradient * (point - after)) - rounding
    return slope + subgradient, xp.maximum(error, 0).astype(point.dtype)

"""The derivative of a minimum, by the implicit function theorem: it moves so that the objective stays level there."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.backends import native
from vrjax.backends.runtime import cache
from vrjax.core import derivatives, trees
from vrjax.core.trees import PyTree
from vrjax.curvature import sketch
from vrjax.curvature.faces import Face, Kinks
from vrjax.curvature.flat import Flat
from vrjax.curvature.local_model import LocalModel, conjugate_gradients
from vrjax.curvature.preconditioner import Dense, damping_share
from vrjax.driver.result import Result
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.penalties import is_built_in

_MOST_PRODUCTS = 5000
_DAMPING = 4  # roundings of the diagonal


class Means(NamedTuple):
    """What the run has shown to be at hand."""

    kernel: bool
    hessian: bool  # the whole matrix


def obstacle(problem: Problem) -> str | None:
    """Why this problem's minimum cannot be differentiated, or None if it can."""
    if not problem.is_smooth:
        return "the loss is not smooth"
    return None if is_built_in(problem.penalty) else f"the penalty {type(problem.penalty).__name__} is not built in"


def at_minimum(problem: Problem, result: Result, use_kernel: bool = False) -> Result:
    """The result, with the derivative of the problem's minimum in place of its own."""
    means, state = Means(use_kernel, result.method.traits.forms_hessian), result.state
    params, objective = as_minimum(means, problem, result.trained, result.objective, state.clock.stream)
    change = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(old), new - old, 0), params, result.trained)
    return replace(
        result, trained=params, objective=objective, state=replace(state, params=trees.add(state.params, change))
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_minimum(means: Means, problem: Problem, params: PyTree, objective: Array, key: Array) -> PyTree:
    return params, objective


@partial(as_minimum.defjvp, symbolic_zeros=True)
def _as_minimum_jvp(means: Means, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    params, objective = as_minimum(means, *primals)  # so that higher derivatives are right too
    moving = derivatives.moving(tangents[:2])
    return (params, objective), _tangents(primals[0], params, primals[3], moving, means=means)


@partial(cache.jit, static="means")
def _tangents(problem: Problem, params: PyTree, key: Array, moving: dict[int, Array], means: Means) -> PyTree:
    """One Newton step on the params' own tangent, within the face of the penalty that they lie on."""
    constant, at = lax.stop_gradient((problem, params))
    fixed = Flat(native.accelerate(constant) if means.kernel else constant, at)
    preconditioner: Any = _whole_hessian(fixed) if means.hessian else sketch.approximate_hessian(fixed, key)
    kinks = Kinks.of(fixed)
    slope = fixed.slope(at, fixed.problem.mean_loss_and_gradient(at)[1])
    face = kinks.face(kinks.face(fixed.ravel(at)).snapped(slope, preconditioner.diagonal))
    face = face._replace(is_free=face.is_free & fixed.is_movable)
    at = fixed.unravel(_polished(fixed, face, slope, preconditioner))
    params, fixed = trees.add(params, lax.stop_gradient(trees.subtract(at, params))), fixed._replace(params=at)

    def on_face(problem: Problem, point: Array) -> tuple[Array, Array, Array]:
        flat = Flat(problem, at)
        own = Kinks.of(flat)
        held = jnp.where(face.point == kinks.upper, own.upper, jnp.where(face.point == kinks.lower, own.lower, 0))
        point = jnp.where(face.is_free, point, held)
        there = flat.unravel(point)
        loss, gradient = problem.mean_loss_and_gradient(there)
        slope = face.rebuilt(own, point).whole_slope(flat.slope(there, gradient))
        return point, slope, loss + problem.penalty_value(there)

    move, pull, rise = derivatives.along(
        lambda problem, x: on_face(problem, fixed.ravel(x)), (problem, params), moving
    )[1]

    def hessian(vector: Array) -> Array:
        return jax.jvp(lambda point: on_face(problem, point)[1], (fixed.ravel(params),), (vector,))[1]

    model = LocalModel(fixed.hessian(jnp.zeros_like(slope)), preconditioner, kinks, face.point, slope)
    correction = lax.custom_linear_solve(hessian, pull, _solver(fixed, model, face), symmetric=True)
    return fixed.unravel(move - correction), rise


def _polished(flat: Flat, face: Face, slope: Array, preconditioner: Any) -> Array:
    """A Newton step on. `tol` bounds the objective, which along a flat direction says little of the params."""
    point = flat.ravel(flat.params)
    model = LocalModel(flat.hessian(preconditioner.diagonal), preconditioner, face.kinks, point, slope)
    after = face.moved(model.newton(face, slope, _MOST_PRODUCTS), 1.0)[0]
    before, reached = (flat.problem.objective(flat.unravel(vector)) for vector in (point, after))
    return jnp.where(reached <= before + flat.rounding(before, preconditioner.diagonal), after, point)


def _damped(model: LocalModel, added: Array) -> LocalModel:
    return model._replace(times=lambda x: model.times(x) + added * x, preconditioner=model.preconditioner.plus(added))


def _whole_hessian(flat: Any) -> Dense:
    hessian = flat.problem.hessian(flat.problem.survey(flat.params).scores, jnp.zeros((), flat.problem.dtype))
    return Dense(hessian).plus(flat.l2 + damping_share(hessian.dtype) * jnp.diagonal(hessian) + 1e-30)


def _solver(flat: Flat, model: LocalModel, face: Face) -> Callable[[PyTree, Array], Array]:
    """Of the Hessian's equations on the face. It gives NaN where they have no one solution, or it finds none."""

    def determined(vector: Array) -> Array:
        vector = jnp.where(face.is_free, vector, 0)
        if not (isinstance(flat.problem, LinearProblem) and flat.problem.class_count):
            return vector
        coef, intercept = flat.unravel(vector)  # adding one number to every class's intercept changes nothing
        return flat.ravel((coef, intercept - jnp.mean(intercept)))

    def solve(_: object, vector: Array) -> Array:
        """First with a trace of damping, or rounding would drive the solution off along a direction that is flat.

        If that has changed little, a second solve takes the change back. Otherwise it is made without damping.
        """
        size, diagonal = jnp.max(jnp.abs(vector)), model.preconditioner.diagonal
        slope = -determined(vector) / jnp.where(size > 0, size, 1)

        def attempt(loop: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Array]:
            added, slope, before = loop
            times, inverse = _damped(model, added).on(face)
            found = conjugate_gradients(
                times,
                lambda left: determined(inverse.times(determined(left))),
                slope,
                min(flat.eps, 1e-9),
                _MOST_PRODUCTS,
            )
            length = jnp.sum(diagonal * found.direction**2)
            is_sound = (flat.eps / 128 * length <= found.gain) & (found.residual <= 1e-8 * found.gain)
            is_slight = is_sound & (_DAMPING * flat.eps * length <= found.gain / 50)
            correction = added, -determined(added * found.direction), found.direction
            following = trees.select(is_slight, correction, (0 * added, slope, 0 * before))
            return following, jnp.where(is_sound, before + found.direction, jnp.nan)

        return size * lax.scan(attempt, (_DAMPING * flat.eps * diagonal, slope, 0 * slope), length=2)[1][1]

    return solve

"""What the methods share that tune themselves from the curvature, and keep a move only if the objective falls."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import checks, trees
from vrjax.core.modules import with_field
from vrjax.core.trees import PyTree
from vrjax.methods.base import Method, State, require_smooth
from vrjax.problems.base import Assessment, Problem, Yardsticks
from vrjax.problems.faces import Kinks
from vrjax.problems.flat import Flat
from vrjax.problems.penalties import is_built_in


class DescentState(State):
    loss: Array  # the mean loss at the params
    gradient: PyTree  # and its gradient


class Trial(NamedTuple):
    """A point that a method would move to. Changes are the objective's, from where the method stands."""

    params: PyTree
    loss: Array
    gradient: PyTree
    change: Array
    promised: Array  # the change, were the smooth part linear
    bend: Array  # the move times the change of the smooth part's gradient

    @property
    def descends(self) -> Array:
        return (self.change < 1e-4 * jnp.minimum(self.promised, 0)) & jnp.isfinite(self.change + self.bend)

    @property
    def falls_short(self) -> Array:
        """Whether the slope has hardly eased, so that a much longer move would have done better."""
        return self.bend < -0.1 * self.promised


class DescentMethod(Method):
    expects_kinks: bool = eqx.field(static=True, default=True, kw_only=True, repr=False)

    def check(self, problem: Problem) -> None:
        require_smooth(self, problem)

    def least_evaluations(self, problem: Problem) -> int:
        return problem.n

    def lean(self, problem: Problem) -> Method:
        return with_field(self, ("expects_kinks",), may_have_kinks(problem))

    def assess(self, problem: Problem, state: DescentState, solution: PyTree, yardsticks: Yardsticks) -> Assessment:
        return problem.assess(solution, yardsticks, known=(state.loss, state.gradient))

    def resumed(self, problem: Problem, state: Any) -> Any:
        params, loss, gradient = measured(problem, state.params)
        return replace(state, params=params, loss=loss, gradient=gradient)


def may_have_kinks(problem: Problem) -> bool:
    return problem.penalty is not None or checks.is_traced(problem.l1) or bool(problem.l1 > 0)


def measured(problem: Problem, params: PyTree | None) -> tuple[PyTree, Array, PyTree]:
    """A start inside any constraint, with its loss and gradient: one pass."""
    params = problem.inside(problem.initial_params(params))
    return params, *problem.mean_loss_and_gradient(params)


def attempt(flat: Flat, state: DescentState, point: Array, curvatures: Array) -> Trial:
    """One pass. Where rounding hides the change of the objective, the two gradients still show it."""
    params = flat.unravel(point)
    loss, gradient = flat.problem.mean_loss_and_gradient(params)
    constants = lax.stop_gradient((flat, state, params, loss, gradient, curvatures))
    return Trial(params, loss, gradient, *_changes(*constants))


def _changes(
    flat: Flat, state: DescentState, params: PyTree, loss: Array, gradient: PyTree, curvatures: Array
) -> tuple[Array, Array, Array]:
    problem, start = flat.problem, flat.ravel(state.params)
    move, slope = flat.ravel(params) - start, flat.slope(state.params, state.gradient)
    promised = jnp.sum(slope * move) + Kinks.of(flat).growth(start, move)
    if problem.penalty is not None and not is_built_in(problem.penalty):
        old, new = (problem.penalty.value(problem.penalised(point)) for point in (state.params, params))
        promised += jnp.asarray(new - old - 2 * flat.eps * jnp.abs(old), problem.dtype)
    bend = jnp.sum((flat.slope(params, gradient) - slope) * move)
    before = state.loss + problem.penalty_value(state.params)
    change = loss + problem.penalty_value(params) - before
    is_hidden = jnp.abs(change) <= flat.rounding(before, curvatures)
    return jnp.where(is_hidden, promised + bend / 2, change), promised, bend


def after(state: Any, trial: Trial) -> Any:
    """The state at the trial, if that descends."""
    params, loss, gradient = trees.select(trial.descends, trial[:3], (state.params, state.loss, state.gradient))
    return replace(state, params=params, loss=loss, gradient=gradient)

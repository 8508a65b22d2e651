"""What the methods share that tune themselves from the curvature, and keep a move only if the objective falls.

They are written over `core.arrays`, so from Python they can run in NumPy.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

from jax import Array

from vrjax.core import control, trees
from vrjax.core.arrays import xp
from vrjax.core.modules import Plain
from vrjax.core.trees import PyTree
from vrjax.curvature.faces import Kinks
from vrjax.curvature.flat import Flat
from vrjax.gradients.requirements import require_smooth
from vrjax.methods.parts.base import Method, State, Traits
from vrjax.problems.assessment import Assessment, Baseline
from vrjax.problems.base import Problem
from vrjax.problems.penalties import is_built_in


class DescentState(State, Plain):
    loss: Array  # the mean loss at the params
    gradient: PyTree  # and its gradient

    def converted(self, convert: Callable[[PyTree], PyTree]) -> Self:
        """With this done to each field that is shaped like the params."""
        return replace(self, params=convert(self.params), gradient=convert(self.gradient))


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
        return (self.change < 1e-4 * xp.minimum(self.promised, 0)) & xp.isfinite(self.change + self.bend)

    @property
    def end_slope(self) -> Array:
        """What the slope at the trial would promise for the same move. It is 0 at the minimum of the line."""
        return self.promised + self.bend

    @property
    def falls_short(self) -> Array:
        """Whether the slope has hardly eased, so that a much longer move would have done better."""
        return self.bend < -0.1 * self.promised


class DescentMethod(Method):
    @property
    def traits(self) -> Traits:
        return Traits(descends=True, runs_on_host=True, can_stream=True)

    def check(self, problem: Problem) -> None:
        require_smooth(self.name, problem)

    def least_evaluations(self, problem: Problem) -> int:
        return problem.n

    def assess(self, problem: Problem, state: DescentState, baseline: Baseline) -> Assessment:
        return problem.assess(state.params, baseline, known=(state.loss, state.gradient))

    def resumed(self, problem: Problem, state: DescentState) -> DescentState:
        params, loss, gradient = measured(problem, state.params)
        return replace(state, params=params, loss=loss, gradient=gradient)


def measured(problem: Problem, params: PyTree | None) -> tuple[PyTree, Array, PyTree]:
    """A start inside any constraint, with its loss and gradient: one pass."""
    params = problem.inside(problem.initial_params(params))
    return params, *problem.mean_loss_and_gradient(params)


def attempt(flat: Flat, state: DescentState, point: Array, curvatures: Array) -> Trial:
    """One pass. Where rounding hides the change of the objective, the two gradients still show it."""
    params, has_faces = flat.unravel(point), flat.has_faces
    loss, gradient = flat.problem.mean_loss_and_gradient(params)
    constants = control.stop_gradient((flat, state, params, loss, gradient, curvatures))
    return Trial(params, loss, gradient, *_changes(has_faces, *constants))


def _changes(
    has_faces: bool, flat: Flat, state: DescentState, params: PyTree, loss: Array, gradient: PyTree, curvatures: Array
) -> tuple[Array, Array, Array]:
    problem, start = flat.problem, flat.ravel(state.params)
    move, slope = flat.ravel(params) - start, flat.slope(state.params, state.gradient)
    promised = xp.sum(slope * move) + (Kinks.of(flat).growth(start, move) if has_faces else 0)
    if problem.penalty is not None and not is_built_in(problem.penalty):
        old, new = (problem.penalty.value(problem.penalised(point)) for point in (state.params, params))
        promised += xp.asarray(new - old - 2 * flat.eps * xp.abs(old), problem.dtype)
    bend = xp.sum((flat.slope(params, gradient) - slope) * move)
    before = state.loss + problem.penalty_value(state.params)
    change = loss + problem.penalty_value(params) - before
    is_hidden = xp.abs(change) <= flat.rounding(before, curvatures)
    return xp.where(is_hidden, promised + bend / 2, change), promised, bend


def after(state: DescentState, trial: Trial, is_taken: Array) -> dict[str, PyTree]:
    """The fields of the state at the trial, if that is taken."""
    fields = trees.select(is_taken, trial[:3], (state.params, state.loss, state.gradient))
    return dict(zip(("params", "loss", "gradient"), fields, strict=True))

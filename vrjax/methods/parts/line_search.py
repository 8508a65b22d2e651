"""Backtracking, for the methods that can afford to look at the loss."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import control, trees
from vrjax.core.schedule import Schedule, value_at
from vrjax.core.trees import PyTree
from vrjax.gradients.requirements import require_smooth
from vrjax.methods.parts.base import Method, State
from vrjax.methods.parts.stochastic import StepSize, as_step_size
from vrjax.problems.base import Problem


class SearchState(State):
    trial: Array  # the step size that the next search tries first


class SearchingMethod(Method):
    """A method whose step is given, or else found by halving until the loss is under its quadratic bound."""

    step_size: StepSize = eqx.field(converter=as_step_size)
    line_search: bool | None = eqx.field(static=True)

    @property
    def searches(self) -> bool:
        return self.step_size is None if self.line_search is None else self.line_search

    def check(self, problem: Problem) -> None:
        require_smooth(self.name, problem)
        if self.searches and isinstance(self.step_size, Schedule):
            raise ValueError(f"{self.name} takes either a schedule or line_search=True, not both.")

    def first_smoothness(self, problem: Problem) -> Array:
        return problem.mean_smoothness()

    def resumed(self, problem: Problem, state: SearchState) -> SearchState:
        # A search goes on from its last step. A schedule has left none.
        keeps = self.searches & jnp.isfinite(state.trial)
        return replace(state, trial=control.only_if(~keeps, lambda: self.first_trial(problem), state.trial))

    def first_trial(self, problem: Problem) -> Array:
        self.check(problem)
        if self.step_size is None:
            size = self.first_smoothness(problem)
            return 1 / jnp.where(size > 0, size, 1).astype(problem.dtype)
        return jnp.asarray(jnp.inf if isinstance(self.step_size, Schedule) else self.step_size, problem.dtype)

    def choose_step(
        self,
        problem: Problem,
        state: SearchState,
        point: PyTree,
        loss_at: Callable[[PyTree], Array],
        found: tuple[Array, PyTree],
    ) -> tuple[Array, Array]:
        """The step from `point`, where `found` is the loss and its gradient; and whether a longer one may be tried."""
        if not self.searches:
            given = state.trial if self.step_size is None else self.step_size
            return value_at(given, state.clock.count, problem.dtype), jnp.bool(False)
        loss, gradient = found
        rounding = 8 * jnp.finfo(problem.dtype).eps * jnp.abs(loss)

        def attempt(halvings: Array) -> tuple[Array, Array, Array]:
            step_size = state.trial * jnp.exp2(-halvings.astype(problem.dtype))
            after = problem.prox_step(point, gradient, step_size)
            move = trees.subtract(after, point)
            allowance = trees.dot(move, move) / (2 * step_size)
            holds = loss_at(after) <= loss + trees.dot(gradient, move) + allowance + rounding
            # A test that passes only by rounding is no reason to try a longer step.
            return halvings + 1, holds, allowance > 256 * rounding

        start = jnp.int32(0), jnp.bool(False), jnp.bool(False)
        tries, _, is_clear = lax.while_loop(lambda s: ~s[1] & (s[0] < 60), lambda s: attempt(s[0]), start)
        return state.trial * jnp.exp2(1 - tries.astype(problem.dtype)), is_clear

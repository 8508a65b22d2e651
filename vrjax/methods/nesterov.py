"""Nesterov's accelerated proximal gradient method."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from vrjax.core import trees
from vrjax.core.clock import Clock
from vrjax.core.trees import PyTree
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.line_search import SearchingMethod, SearchState
from vrjax.methods.parts.stochastic import StepSize
from vrjax.problems.base import Problem

_GROWTH = 1.1  # of the trial step. Each halving that follows costs a pass.


class NesterovState(SearchState):
    momentum: PyTree  # the last move
    weight: Array  # t, which is 0 before the first move
    last_step: Array


class Nesterov(SearchingMethod):
    restart: bool = eqx.field(static=True, converter=bool)

    def least_evaluations(self, problem: Problem) -> int:
        return problem.n

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> NesterovState:
        trial, params = self.first_trial(problem), problem.initial_params(params)
        clock, zero = Clock.start(problem.n, key), jnp.zeros((), problem.dtype)
        return NesterovState(params, clock, trial, trees.zeros_like(params), zero, zero)

    def step(self, problem: Problem, state: NesterovState) -> tuple[NesterovState, Info]:
        shortening = state.last_step / state.trial if self.searches else 1
        weight = (1 + jnp.sqrt(1 + 4 * shortening * state.weight**2)) / 2
        ahead = trees.add_scaled(state.params, jnp.maximum(state.weight - 1, 0) / weight, state.momentum)
        found = problem.mean_loss_and_gradient(ahead)
        step_size, may_grow = self.choose_step(problem, state, ahead, problem.mean_loss, found)
        params = problem.prox_step(ahead, found[1], step_size)
        move = trees.subtract(params, state.params)
        restarts = self.restart & (trees.dot(trees.subtract(ahead, params), move) > 0)
        trial = jnp.where(may_grow, _GROWTH * step_size, step_size)
        clock = state.clock.tick(problem.n)
        taken = NesterovState(params, clock, trial, move, jnp.where(restarts, 0, weight), step_size)
        # The extrapolation was made for the trial. With a shorter step it would lose momentum, so it is made again.
        again = self.searches & (step_size < 0.75 * state.trial) & (state.weight > 1)
        state = trees.select(again, replace(state, clock=clock, trial=step_size), taken)
        return state, Info(jnp.where(again, 0, step_size), jnp.int32(problem.n))


def nesterov(step_size: StepSize = None, *, line_search: bool | None = None, restart: bool = True) -> Nesterov:
    """Nesterov's method (1983) in its proximal form, FISTA (Beck and Teboulle, 2009). From t = 1:

        x_new = prox(y - step_size * grad f(y));   t_new = (1 + sqrt(1 + 4 t^2)) / 2
        y <- x_new + (t - 1) / t_new * (x_new - x)

    The error falls as 1/k^2.

    Paper: <https://doi.org/10.1137/080716542>

    Args:
        step_size: A number or an optax schedule; 1 / L by default. With a line search it is the first trial.
        line_search: As in `gradient_descent`. To keep the rate while the step changes, t^2 is multiplied by the last
            step over the next, and a pass whose trial fails makes no move.
        restart: Drop the momentum whenever it points uphill (O'Donoghue and Candès, 2015). In practice that gives
            the rate `1 - sqrt(mu / L)` without knowing mu.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.nesterov())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Nesterov(step_size, line_search, restart)

"""Nesterov's accelerated proximal gradient method."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.methods.base import Info, StepSize
from vrjax.methods.clock import Clock
from vrjax.methods.line_search import SearchingMethod, SearchState
from vrjax.problems.base import Problem


class NesterovState(SearchState):
    ahead: PyTree  # y
    weight: Array  # t


class Nesterov(SearchingMethod):
    restart: bool = eqx.field(static=True, converter=bool)

    def least_evaluations(self, problem: Problem) -> int:
        return problem.n

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> NesterovState:
        trial, params = self.first_trial(problem, problem.mean_smoothness), problem.initial_params(params)
        return NesterovState(params, Clock.start(problem.n, key), trial, params, jnp.ones((), problem.dtype))

    def step(self, problem: Problem, state: NesterovState) -> tuple[NesterovState, Info]:
        found = problem.mean_loss_and_gradient(state.ahead)
        step_size, may_grow = self.choose_step(problem, state, state.ahead, problem.mean_loss, found)
        params = problem.prox_step(state.ahead, found[1], step_size)
        move = trees.subtract(params, state.params)
        restarts = self.restart & (trees.dot(trees.subtract(state.ahead, params), move) > 0)
        weight = jnp.where(restarts, 1, (1 + jnp.sqrt(1 + 4 * state.weight**2)) / 2)
        ahead = trees.add_scaled(params, jnp.where(restarts, 0, (state.weight - 1) / weight), move)
        # The guarantee needs steps that never grow, but a restart begins it anew.
        trial = jnp.where(restarts & may_grow, 4 * step_size, step_size)
        state = NesterovState(params, state.clock.tick(problem.n), trial, ahead, weight)
        return state, Info(step_size, jnp.int32(problem.n))


def nesterov(step_size: StepSize = None, *, line_search: bool | None = None, restart: bool = True) -> Nesterov:
    """Nesterov's method (1983) in its proximal form, FISTA (Beck and Teboulle, 2009). From t = 1::

        x_new = prox(y - step_size * grad f(y));   t_new = (1 + sqrt(1 + 4 t^2)) / 2
        y <- x_new + (t - 1) / t_new * (x_new - x)

    The error falls as 1/k^2.

    Args:
        step_size: A number or an optax schedule; 1 / L by default. With a line search it is the first trial.
        line_search: As in `gradient_descent`.
        restart: Drop the momentum whenever it points uphill (O'Donoghue and Candès, 2015). In practice that gives
            the rate `1 - sqrt(mu / L)` without knowing mu.
    """
    return Nesterov(step_size, line_search, restart)

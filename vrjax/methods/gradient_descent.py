"""Proximal gradient descent."""

import jax.numpy as jnp
from jax import Array

from vrjax.core.clock import Clock
from vrjax.core.trees import PyTree
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.line_search import SearchingMethod, SearchState
from vrjax.methods.parts.stochastic import StepSize
from vrjax.problems.base import Problem


class GradientDescent(SearchingMethod):
    def least_evaluations(self, problem: Problem) -> int:
        return problem.n

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> SearchState:
        trial = self.first_trial(problem)
        return SearchState(problem.initial_params(params), Clock.start(problem.n, key), trial)

    def step(self, problem: Problem, state: SearchState) -> tuple[SearchState, Info]:
        found = problem.mean_loss_and_gradient(state.params)
        step_size, may_grow = self.choose_step(problem, state, state.params, problem.mean_loss, found)
        params = problem.prox_step(state.params, found[1], step_size)
        trial = jnp.where(may_grow, 1.25 * step_size, step_size)
        return SearchState(params, state.clock.tick(problem.n), trial), Info(step_size, jnp.int32(problem.n))


def gradient_descent(step_size: StepSize = None, *, line_search: bool | None = None) -> GradientDescent:
    """Proximal gradient descent (see Beck and Teboulle, 2009), one pass a step:

        x <- prox(x - step_size * grad f(x))

    With the step 1 / L, where L is the smoothness of the mean, the error falls as 1/k, and with an L2 penalty
    by `1 - l2 / (L + l2)` a step.

    Paper: <https://doi.org/10.1137/080716542>

    Args:
        step_size: A number or an optax schedule; 1 / L by default. With a line search it is the first trial.
        line_search: Halve the step until the loss is under its quadratic bound, and try a longer one next time.
            It is on unless a step size is given. The trials' loss values are not counted in `passes`.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.gradient_descent())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return GradientDescent(step_size, line_search)

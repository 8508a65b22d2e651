"""SAGA."""

from jax import Array

from vrjax import gradients
from vrjax.core.trees import PyTree
from vrjax.gradients.base import Smoothness
from vrjax.gradients.table import Table
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.stochastic import StepSize, StochasticMethod, StochasticState, as_sampler
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler

_ESTIMATOR = gradients.saga()


class SagaState(StochasticState):
    table: Table


class Saga(StochasticMethod[Problem, SagaState]):
    has_even_steps = True

    def check(self, problem: Problem) -> None:
        _ESTIMATOR.check(problem, self.sampler)
        super().check(problem)

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        return _ESTIMATOR.default_step_size(smoothness)

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> SagaState:
        setup = self.start(problem, key, params)
        return setup.state(SagaState, table=setup.table())

    def step(self, problem: Problem, state: SagaState) -> tuple[SagaState, Info]:
        found = self.estimate(problem, state, _ESTIMATOR, state.table, state.params)
        step_size = self.step_size_at(state, state.clock)
        params = problem.prox_step(state.params, found.gradient, step_size)
        return self.stepped(state, found, step_size, params=params, table=found.estimator)


def saga(step_size: StepSize = None, sampler: Sampler | None = None, batch_size: int = 1) -> Saga:
    """Proximal SAGA (Defazio, Bach and Lacoste-Julien, 2014).

    It keeps the last gradient g_i seen of each term, one scalar a row for a linear problem:

        x <- prox(x - step_size * ((grad f_i(x) - g_i) / (n p_i) + mean(g)));   g_i <- grad f_i(x)

    The error falls linearly on strongly convex problems, and as 1/k on convex ones. The table starts at zero;
    given `params`, `init` spends one pass to fill it.

    Paper: <https://arxiv.org/abs/1407.0202>

    Args:
        step_size: A number or an optax schedule. The default is 1 / (3 L), with L = max_i L_i / (n p_i).
        sampler: Uniform by default.
        batch_size: The number of terms in a step.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.saga(step_size=0.1))
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Saga(step_size, as_sampler(sampler), batch_size)

"""SAGA."""

from dataclasses import replace
from typing import Any

from jax import Array

from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.methods.base import Info, StepSize, StochasticMethod, StochasticState, fields_of, require_smooth
from vrjax.methods.table import Table
from vrjax.problems.base import Problem, Terms
from vrjax.samplers import Sampler


class SagaState(StochasticState):
    table: Table


class Saga(StochasticMethod[Problem, SagaState]):
    has_even_steps = True

    def check(self, problem: Problem) -> None:
        require_smooth(self, problem)
        super().check(problem)

    def theory_step_size(self, problem: Problem, sampler_state: Any) -> Array:
        return 1 / (3 * self.batch_smoothness(problem, sampler_state))

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> SagaState:
        start = self.start(problem, key, params)
        table, clock = Table.start(problem, start.params, start.clock, self.batch_size, fill=params is not None)
        return SagaState(*fields_of(replace(start, clock=clock)), table)

    def step(self, problem: Problem, state: SagaState) -> tuple[SagaState, Info]:
        draw, terms, weights = self.draw(problem, state)
        step_size = self.step_size_at(state, state.clock)
        table, changes = state.table.replace(terms, draw.indices, terms.derivatives(state.params), draw.memo)
        estimate = trees.add(terms.combine(changes, weights), state.table.mean)
        state = replace(
            state,
            params=problem.prox_step(state.params, estimate, step_size),
            table=table,
            sampler=self.learn(problem, state, draw, terms, changes),
            clock=state.clock.tick(self.cost(draw)),
        )
        return state, Info(step_size, self.cost(draw), draw)

    def noise(self, state: SagaState, terms: Terms, indices: Array) -> PyTree:
        return trees.subtract(terms.derivatives(state.params), state.table.at(indices))


def saga(step_size: StepSize = None, sampler: Sampler | None = None, batch_size: int = 1) -> Saga:
    """Proximal SAGA (Defazio, Bach and Lacoste-Julien, 2014).

    It keeps the last gradient g_i seen of each term, one scalar a row for a linear problem:

        x <- prox(x - step_size * ((grad f_i(x) - g_i) / (n p_i) + mean(g)));   g_i <- grad f_i(x)

    The error falls linearly on strongly convex problems, and as 1/k on convex ones. The table starts at zero;
    given `params`, `init` spends one pass to fill it.

    Args:
        step_size: A number or an optax schedule. The default is 1 / (3 L), with L = max_i L_i / (n p_i).
        sampler: Uniform by default.
        batch_size: The number of terms a step.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.saga(step_size=0.1))
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Saga(step_size, sampler, batch_size)

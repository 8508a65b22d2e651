"""Stochastic gradient descent."""

from dataclasses import replace
from typing import Any

import equinox as eqx
from jax import Array

from vrjax.core.trees import PyTree
from vrjax.methods.average import Average
from vrjax.methods.base import Info, StepSize, StochasticMethod, StochasticState, fields_of
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler
from vrjax.samplers.srg import Srg, SrgPlus


class SgdState(StochasticState):
    average: Average | None


class PlainStepMethod(StochasticMethod[Problem, SgdState]):
    """A method that steps along the weighted gradient of its batch."""

    average: bool = eqx.field(static=True, converter=bool)

    def gain(self, problem: Problem, step_size: Array) -> Any:
        return problem.gain(step_size)

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> SgdState:
        start = self.start(problem, key, params)
        return SgdState(*fields_of(start), Average.of(start.params) if self.average else None)

    def step(self, problem: Problem, state: SgdState) -> tuple[SgdState, Info]:
        draw, _, _, gradient, sampler = self.sampled_gradient(problem, state)
        step_size = self.step_size_at(state, state.clock)
        params = problem.step_with_gain(state.params, gradient, step_size, self.gain(problem, step_size))
        clock = state.clock.tick(self.cost(draw))
        state = replace(
            state,
            params=params,
            average=state.average and state.average.include(params, 1 / clock.steps_as(problem.dtype)),
            sampler=sampler,
            clock=clock,
        )
        return state, Info(step_size, self.cost(draw), draw)

    def solution(self, problem: Problem, state: SgdState) -> PyTree:
        return state.params if state.average is None else state.average.mean


class Sgd(PlainStepMethod):
    has_even_steps = True

    @property
    def name(self) -> str:
        return {Srg: "srg", SrgPlus: "srg_plus"}.get(type(self.sampler), super().name)

    def theory_step_size(self, problem: Problem, sampler_state: Any) -> Array:
        return 1 / (2 * self.batch_smoothness(problem, sampler_state))


def sgd(
    step_size: StepSize = None, sampler: Sampler | None = None, batch_size: int = 1, *, average: bool = False
) -> Sgd:
    """Proximal stochastic gradient descent (Robbins and Monro, 1951; Needell, Srebro and Ward, 2014):

        x <- prox(x - step_size * grad f_i(x) / (n p_i))

    With a constant step it does not converge: on a strongly convex problem its squared distance from the optimum
    falls linearly to at most `2 step_size sigma^2 / mu`, where sigma^2 is the estimate's variance there. A non-smooth
    loss takes subgradients.

    Args:
        step_size: A number or an optax schedule. The default is 1 / (2 L), with L = max_i L_i / (n p_i).
        sampler: Uniform by default; `samplers.uniform(replace=False)` draws each batch without replacement.
        batch_size: The number of terms a step.
        average: Whether `solve` returns the mean of the iterates.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared")
        >>> result = vr.solve(problem, vr.sgd())
        >>> print(result.status, result.params.coef.round(1))
        converged [3.]
    """
    return Sgd(step_size, sampler, batch_size, average)

"""Stochastic gradient descent."""

import equinox as eqx
from jax import Array

from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.gradients.base import Estimator
from vrjax.gradients.plain import Plain
from vrjax.methods.parts.average import Average
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.epochs import UpdateRule
from vrjax.methods.parts.stochastic import StepSize, StochasticState, as_sampler
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler
from vrjax.samplers.srg import Srg, SrgPlus


class SgdState(StochasticState):
    average: Average | None


class EstimatorSgdState(SgdState):
    estimator: PyTree
    steps_left: Array | None


class GradientStep(UpdateRule[SgdState]):
    """A method that steps along the estimate."""

    average: bool = eqx.field(static=True, converter=bool)

    def gain(self, problem: Problem, step_size: Array) -> Array | list[Array]:
        return problem.gain(step_size)

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> SgdState:
        setup = self.start(problem, key, params)
        average = Average.of(setup.start.params) if self.average else None
        return self.first_state(setup, SgdState, EstimatorSgdState, average=average)

    def step_within_epoch(self, problem: Problem, state: SgdState) -> tuple[SgdState, Info]:
        (found, state), step_size = self.estimated(problem, state), self.step_size_at(state, state.clock)
        params = problem.step_with_gain(state.params, found.gradient, step_size, self.gain(problem, step_size))
        state, info = self.stepped(state, found, step_size, params=params)
        average = state.average and state.average.include(params, 1 / state.clock.steps_as(problem.dtype))
        return changed(state, average=average), info

    def solution(self, problem: Problem, state: SgdState) -> PyTree:
        return state.params if state.average is None else state.average.mean


class Sgd(GradientStep):
    has_even_steps = True

    @property
    def name(self) -> str:
        names: dict[type, str] = {Srg: "srg", SrgPlus: "srg_plus"}
        return names.get(type(self.sampler), super().name) if self.is_plain else self.named(super().name)


def sgd(
    step_size: StepSize = None,
    sampler: Sampler | None = None,
    batch_size: int = 1,
    *,
    average: bool = False,
    gradient: Estimator | None = None,
) -> Sgd:
    """Proximal stochastic gradient descent (Robbins and Monro, 1951; Needell, Srebro and Ward, 2014):

        x <- prox(x - step_size * grad f_i(x) / (n p_i))

    With a constant step it does not converge: on a strongly convex problem its squared distance from the optimum
    falls linearly to at most `2 step_size sigma^2 / mu`, where sigma^2 is the estimate's variance there. A non-smooth
    loss takes subgradients.

    Paper: <https://arxiv.org/abs/1310.5715>

    Args:
        step_size: A number or an optax schedule. The default is 1 / (2 L), with L = max_i L_i / (n p_i).
        sampler: Uniform by default; `samplers.uniform(replace=False)` draws each batch without replacement.
        batch_size: The number of terms in a step.
        average: Whether `solve` returns the mean of the iterates.
        gradient: One of `vrjax.gradients`, whose estimate takes the batch gradient's place, and whose theory sets the
            default step. Only the plain estimator runs in the C++ kernel. To run SAGA, SAG or SVRG there, use
            `vrjax.saga()`, `vrjax.sag()` or `vrjax.svrg()`.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared")
        >>> result = vr.solve(problem, vr.sgd())
        >>> print(result.status, result.params.coef.round(1))
        converged [3.]
    """
    return Sgd(step_size, as_sampler(sampler), batch_size, average, gradient=Plain() if gradient is None else gradient)

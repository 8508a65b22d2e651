"""Pegasos."""

from jax import Array

from vrjax.core.clock import Clock
from vrjax.core.schedule import Schedule
from vrjax.gradients.base import Smoothness
from vrjax.gradients.requirements import require_l2
from vrjax.methods.parts.stochastic import StepSize, StochasticState, as_sampler
from vrjax.methods.sgd import GradientStep
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler


class Pegasos(GradientStep):
    has_even_steps = True

    def check(self, problem: Problem) -> None:
        require_l2(self.name, problem, "sgd")
        super().check(problem)

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        return 1 / smoothness.problem.strong_convexity

    def step_size_at(self, state: StochasticState, clock: Clock) -> Array:
        given = super().step_size_at(state, clock)
        return given if isinstance(self.step_size, Schedule) else given / (clock.steps_as(given.dtype) + 1)

    def gain(self, problem: Problem, step_size: Array) -> Array:
        return step_size


def pegasos(
    step_size: StepSize = None, sampler: Sampler | None = None, batch_size: int = 1, *, average: bool = False
) -> Pegasos:
    """Pegasos (Shalev-Shwartz, Singer and Srebro, 2007), without its optional projection. At step t = 1, 2, ...:

        x <- x - (step_size / t) * (l2 x + grad f_i(x) / (n p_i))

    With bounded subgradients, as the hinge and logistic losses have, the error falls as log(t) / (l2 t).
    With a squared loss and a small l2, the default's long first steps overflow, so give a step_size.

    Paper: <https://doi.org/10.1007/s10107-010-0420-4>

    Args:
        step_size: The first step; 1 / l2 by default. An optax schedule is used as it is, not divided by t.
        sampler: Uniform by default.
        batch_size: The number of terms in a step.
        average: Whether `solve` returns the mean of the iterates.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [-1.0]], ["yes", "no"], "hinge", l2=2.0)
        >>> print(vr.solve(problem, vr.pegasos()).params.coef.round(1))
        [0.5]
    """
    return Pegasos(step_size, as_sampler(sampler), batch_size, average)

"""Loopless SVRG."""

import equinox as eqx
from jax import Array

from vrjax.core import checks
from vrjax.core.checks import Scalar
from vrjax.gradients.base import Smoothness
from vrjax.gradients.snapshot import steps_until_success
from vrjax.methods.parts.snapshot import SnapshotMethod, SnapshotState
from vrjax.methods.parts.stochastic import StepSize, as_sampler
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler


class LooplessSvrg(SnapshotMethod):
    has_even_steps = True

    probability: Scalar | None = eqx.field(converter=checks.optional("probability", positive=True, at_most=1))

    @property
    def averages(self) -> bool:
        return False

    @property
    def lags(self) -> bool:
        return True

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        return 1 / (6 * smoothness.of_batch())

    def next_epoch_length(self, problem: Problem, state: SnapshotState) -> Array:
        chance = min(self.batch_size / problem.n, 1.0) if self.probability is None else self.probability
        return steps_until_success(chance, state.clock.key)


def loopless_svrg(
    step_size: StepSize = None,
    sampler: Sampler | None = None,
    batch_size: int = 1,
    *,
    probability: Scalar | None = None,
) -> LooplessSvrg:
    """L-SVRG (Kovalev, Horváth and Richtárik, 2020): SVRG whose snapshot w moves at random:

        x_new = prox(x - step_size * ((grad f_i(x) - grad f_i(w)) / (n p_i) + grad f(w)))
        w <- x, with the given probability

    With K = L + l2 and the step 1 / (6 K), the error falls by `max(1 - mu / (6 K), 1 - probability / 2)` a step.

    Paper: <https://arxiv.org/abs/1901.08689>

    Args:
        step_size: A number or an optax schedule. The default is 1 / (6 L), with L = max_i L_i / (n p_i).
        sampler: Uniform by default.
        batch_size: The number of terms in a step.
        probability: The chance of a new snapshot at each step; `batch_size / n` by default.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.loopless_svrg())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return LooplessSvrg(step_size, as_sampler(sampler), batch_size, probability)

"""SVRG++, and with Lipschitz sampling SVRG++NUS."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from vrjax.core.count import MAX_BASE
from vrjax.gradients.base import Smoothness
from vrjax.gradients.snapshot import as_epoch_length
from vrjax.methods.parts.snapshot import SnapshotMethod, SnapshotState
from vrjax.methods.parts.stochastic import StepSize, as_sampler
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler


class SvrgPlusPlus(SnapshotMethod):
    has_even_steps = True

    epoch_length: int | Array | None = eqx.field(converter=as_epoch_length)

    @property
    def averages(self) -> bool:
        return True

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        return 1 / (7 * smoothness.of_batch())

    def next_epoch_length(self, problem: Problem, state: SnapshotState) -> Array:
        default = max(problem.n // (4 * self.batch_size), 1)
        base = jnp.asarray(default if self.epoch_length is None else self.epoch_length).astype(jnp.int32)
        return 2 * jnp.minimum(jnp.where(state.epoch_length == 0, base, state.epoch_length), MAX_BASE // 2)


def svrg_plus_plus(
    step_size: StepSize = None,
    sampler: Sampler | None = None,
    batch_size: int = 1,
    *,
    epoch_length: int | None = None,
) -> SvrgPlusPlus:
    """SVRG++ (Allen-Zhu and Yuan, 2016). With `samplers.lipschitz()` it is SVRG++NUS (Kern and György, 2016).

    The step is SVRG's. Epoch s = 1, 2, ... has `2^s * epoch_length` steps, its snapshot is the mean of the
    iterates of the epoch before, and the iterate carries over. Without strong convexity, the snapshots reach an
    error eps in O(n log(1/eps) + L/eps) evaluations.

    Paper: <https://arxiv.org/abs/1506.01972>

    Args:
        step_size: A number or an optax schedule. The default is 1 / (7 L), with L = max_i L_i / (n p_i).
        sampler: Uniform by default.
        batch_size: The number of terms in a step.
        epoch_length: The papers' m_0; n / (4 batch_size) by default.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.svrg_plus_plus(sampler=vr.samplers.lipschitz()))
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return SvrgPlusPlus(step_size, as_sampler(sampler), batch_size, epoch_length)

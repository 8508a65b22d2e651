"""Sampling in proportion to smoothness."""

from functools import partial

import equinox as eqx
from jax import Array

from vrjax.core import checks
from vrjax.core.arrays import xp
from vrjax.core.checks import Scalar
from vrjax.samplers.alias import AliasTable
from vrjax.samplers.base import checked_smoothness
from vrjax.samplers.fixed import AliasSampler


class Lipschitz(AliasSampler):
    mix: Scalar = eqx.field(converter=partial(checks.number, "mix", at_most=1))

    def init(self, n: int, smoothness: Array | None = None) -> AliasTable:
        smoothness = checked_smoothness("lipschitz", n, smoothness)
        mix = xp.asarray(self.mix, smoothness.dtype)
        return self.table((1 - mix) * smoothness + mix * xp.mean(smoothness))


def lipschitz(mix: Scalar = 0.0) -> Lipschitz:
    """Independent draws with `p_i = (1 - mix) L_i / sum(L) + mix / n`.

    Paper: <https://arxiv.org/abs/1310.5715>

    Args:
        mix: The share of uniform sampling. 0.5 is the partially biased sampling of Needell, Srebro and Ward (2014).

    Examples:
        >>> sampler = vr.samplers.lipschitz(mix=0.5)
        >>> [round(p, 3) for p in sampler.probabilities(sampler.init(2, jnp.array([1.0, 3.0]))).tolist()]
        [0.375, 0.625]
    """
    return Lipschitz(mix)

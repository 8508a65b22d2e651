"""Sampling from a distribution that never changes."""

import jax.numpy as jnp
from jax import Array

from vrjax.core import checks
from vrjax.core.types import Data
from vrjax.samplers import bits
from vrjax.samplers.alias import AliasTable, alias_table
from vrjax.samplers.base import Draw, Sampler, batch_slots


class AliasSampler(Sampler[AliasTable]):
    """A sampler whose state is an alias table."""

    def table(self, sizes: Array) -> AliasTable:
        return alias_table(sizes)

    def sample(self, state: AliasTable, key: Array, batch_size: int = 1) -> Draw:
        indices = state.lookup(*bits.threefry(bits.key_words(key), batch_slots(batch_size)))
        return Draw(indices, state.weights[indices])

    def probabilities(self, state: AliasTable) -> Array:
        return state.probabilities()


class Fixed(AliasSampler):
    weights: Array

    uses_smoothness = False

    def init(self, n: int, smoothness: Array | None = None) -> AliasTable:
        if len(self.weights) != n:
            raise ValueError(f"The sampler has {len(self.weights)} weights, but there are {n} terms.")
        return self.table(self.weights)


def fixed(weights: Data) -> Fixed:
    """Independent draws with probabilities proportional to `weights`. A term of weight 0 is never drawn.

    Examples:
        >>> sampler = vr.samplers.fixed([1.0, 3.0])
        >>> print(sampler.probabilities(sampler.init(2)).round(2))
        [0.25 0.75]
    """
    weights = checks.weight_vector("weights", weights)
    return Fixed(jnp.asarray(weights / weights.max(), float))

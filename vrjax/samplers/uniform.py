"""Uniform sampling."""

import equinox as eqx
from jax import Array

from vrjax.samplers import bits
from vrjax.samplers.base import Draw, EvenSampler, batch_slots, term_count, unweighted
from vrjax.samplers.permutation import permute


class UniformState(eqx.Module):
    n: int = eqx.field(static=True)


class Uniform(EvenSampler):
    replace: bool = eqx.field(static=True)

    def init(self, n: int, smoothness: Array | None = None) -> UniformState:
        return UniformState(term_count(n))

    def sample(self, state: UniformState, key: Array, batch_size: int = 1) -> Draw:
        words, slots = bits.key_words(key), batch_slots(batch_size)
        if self.replace:
            return unweighted(bits.scale_to(state.n, *bits.threefry(words, slots))[0])
        if batch_size > state.n:
            raise ValueError(
                f"batch_size={batch_size} is more than the {state.n} terms, so it cannot be drawn without replacement."
            )
        return unweighted(permute(slots, state.n, bits.threefry(words, 0)))


def uniform(replace: bool = True) -> Uniform:
    """Every term is equally likely, and batches are independent.

    Args:
        replace: Whether an index may occur twice in one batch.

    Examples:
        >>> sampler = vr.samplers.uniform()
        >>> print(sampler.probabilities(sampler.init(4)).round(2))
        [0.25 0.25 0.25 0.25]
    """
    return Uniform(bool(replace))

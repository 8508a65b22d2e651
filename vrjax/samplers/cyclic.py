"""The terms in their stored order."""

import equinox as eqx
from jax import Array

from vrjax.core.count import Count
from vrjax.samplers.base import Draw, EvenSampler, batch_slots, term_count, unweighted


class CyclicState(eqx.Module):
    drawn: Count  # in laps of n
    n: int = eqx.field(static=True)


class Cyclic(EvenSampler):
    unbiased = False
    is_order = True
    random_batches = False

    def init(self, n: int, smoothness: Array | None = None) -> CyclicState:
        return CyclicState(Count.zero(), term_count(n))

    def sample(self, state: CyclicState, key: Array, batch_size: int = 1) -> Draw:
        return unweighted(state.drawn.plus(batch_slots(batch_size), state.n).rest)

    def update(self, state: CyclicState, draw: Draw, norms: Array | None = None) -> CyclicState:
        return CyclicState(state.drawn.plus(len(draw.indices), state.n), state.n)


def cyclic() -> Cyclic:
    """0, 1, ..., n - 1, and round again. `update` moves on to the next batch.

    Paper: <https://doi.org/10.1137/040615961>

    Examples:
        >>> sampler = vr.samplers.cyclic()
        >>> print(sampler.sample(sampler.init(3), jax.random.key(0), 5).indices)
        [0 1 2 0 1]
    """
    return Cyclic()

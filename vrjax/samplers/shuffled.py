"""Random reshuffling."""

import equinox as eqx
from jax import Array

from vrjax.core.arrays import xp
from vrjax.core.count import Count
from vrjax.samplers import bits
from vrjax.samplers.base import Draw, EvenSampler, batch_slots, term_count, unweighted
from vrjax.samplers.permutation import permute


class ShuffledState(eqx.Module):
    drawn: Count  # in laps of n
    first_key: Array
    n: int = eqx.field(static=True)

    def order_key(self, key: Array) -> Array:
        """An order must outlast the key of one draw, so the first draw's key decides every lap."""
        return xp.where((self.drawn.laps == 0) & (self.drawn.rest == 0), bits.key_words(key), self.first_key)


class Shuffled(EvenSampler):
    unbiased = False
    is_order = True

    def init(self, n: int, smoothness: Array | None = None) -> ShuffledState:
        return ShuffledState(Count.zero(), xp.zeros(2, xp.uint32), term_count(n))

    def sample(self, state: ShuffledState, key: Array, batch_size: int = 1) -> Draw:
        order_key = state.order_key(key)
        laps, positions = state.drawn.plus(batch_slots(batch_size), state.n)
        return unweighted(permute(positions, state.n, bits.threefry(order_key, laps)), memo=order_key)

    def update(self, state: ShuffledState, draw: Draw, norms: Array | None = None) -> ShuffledState:
        return ShuffledState(state.drawn.plus(len(draw.indices), state.n), draw.memo, state.n)


def shuffled() -> Shuffled:
    """Every term once in each n draws, in a new random order each time. `update` moves on to the next batch.

    Paper: <https://arxiv.org/abs/2006.05988>

    Examples:
        >>> sampler = vr.samplers.shuffled()
        >>> print(jnp.sort(sampler.sample(sampler.init(4), jax.random.key(0), 4).indices))
        [0 1 2 3]
    """
    return Shuffled()

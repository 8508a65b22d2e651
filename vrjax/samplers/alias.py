"""Walker's alias table: any fixed distribution at O(1) a draw."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.backends.runtime import cache
from vrjax.core.arrays import is_on_host, xp
from vrjax.core.types import NumpyOrJax
from vrjax.samplers import bits
from vrjax.samplers.running import running


class AliasTable(NamedTuple):
    """Slot i gives i if a 32-bit coin is below `keep[i]`, and else `alias[i]`."""

    keep: Array
    alias: Array
    weights: Array  # 1 / (n p), and 0 where p = 0

    def lookup(self, high: Array, low: Array) -> Array:
        """The indices for 64 random bits each."""
        slots, coins = bits.scale_to(self.keep.shape[0], high, low)
        return xp.where(coins < self.keep[slots], slots, self.alias[slots])

    def probabilities(self) -> Array:
        drawn = self.weights > 0
        return xp.where(drawn, 1 / (self.weights.shape[0] * xp.where(drawn, self.weights, 1)), 0)


Match = Callable[[Array, Array, Array], tuple[Array, Array]]


def alias_table(sizes: Array, match: Match | None = None) -> AliasTable:
    """The table for probabilities proportional to `sizes`, or uniform ones if all are zero."""
    return (_table if is_on_host() else cache.jit(_table, static="match"))(sizes, match=match)


def _table(sizes: Array, match: Match | None) -> AliasTable:
    largest = xp.max(sizes)
    sizes = xp.where(largest > 0, sizes / xp.where(largest > 0, largest, 1), 1)
    mass = sizes / xp.mean(sizes)
    whole = xp.floor(mass)
    fraction = xp.ceil((mass - whole) * 2.0**32)
    fraction = xp.where(fraction < 2.0**32, fraction.astype(xp.uint32), np.uint32(2**32 - 1))
    keep, alias = (match or match_slots)((mass >= 1) | (sizes == 1), whole.astype(xp.uint32), fraction)
    return AliasTable(keep, alias, xp.where(mass > 0, 1 / xp.where(mass > 0, mass, 1), 0))


def match_slots(heavy: Array, whole: Array, fraction: Array) -> tuple[Array, Array]:
    """`keep` and `alias` for the masses `whole + fraction / 2^32`, of which the heavy ones are at least about 1.

    The usual construction is sequential. This one lays the light slots' deficits along one line and the heavy
    slots' excesses along another, and matches them by position. A light slot is filled by the heavy one under
    its start; what that overdraws from the heavy slot is filled by the next heavy one.
    """
    n = len(heavy)
    deficits = _running_total(jnp.where(heavy, False, fraction == 0), jnp.where(heavy, 0, -fraction))
    excesses = _running_total(jnp.where(whole > 0, whole - 1, 0), jnp.where(whole > 0, fraction, 0))
    slots = jnp.arange(n, dtype=jnp.int32)
    last_heavy = jnp.max(jnp.where(heavy, slots, 0))

    starts = jax.tree.map(lambda part: jnp.roll(part, 1).at[0].set(0), deficits)
    donors = jnp.minimum(_search(excesses, starts, after_ties=True), last_heavy)

    crossing = _search(deficits, excesses, after_ties=False)
    overdraft = deficits[1][jnp.minimum(crossing, n - 1)] - excesses[1]
    is_cut = (crossing < n) & (overdraft > 0) & (slots < last_heavy) & ((excesses[0] > 0) | (excesses[1] > 0))
    next_heavy = jnp.roll(running(lax.min, jnp.where(heavy, slots, last_heavy)[::-1], n)[::-1], -1)
    keep = jnp.where(heavy, jnp.where(is_cut, -overdraft, 0), fraction)
    return keep, jnp.where(heavy, jnp.where(is_cut, next_heavy, slots), donors)


def _running_total(whole: Array, fraction: Array) -> tuple[Array, Array]:
    """Exact prefix sums of 32.32-bit fixed-point numbers. In float32 they would be off by whole slots."""
    low = running(lax.add, fraction, 0)
    return running(lax.add, whole.astype(jnp.uint32) + (low < fraction).astype(jnp.uint32), 0), low


def _search(totals: tuple[Array, Array], queries: tuple[Array, Array], after_ties: bool) -> Array:
    """`searchsorted` for fixed-point numbers."""
    n = totals[0].shape[0]

    def refine(count: Array, stride: Array) -> tuple[Array, None]:
        high, low = (part[jnp.minimum(count + stride, n) - 1] for part in totals)
        low_before = low <= queries[1] if after_ties else low < queries[1]
        before = (high < queries[0]) | ((high == queries[0]) & low_before)
        return jnp.where(before & (count + stride <= n), count + stride, count), None

    strides: NumpyOrJax = 1 << np.arange(n.bit_length(), dtype=np.int32)[::-1]
    return lax.scan(refine, jnp.zeros(n, jnp.int32), strides)[0]

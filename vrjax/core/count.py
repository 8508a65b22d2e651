"""A counter that outlives int32 without needing JAX's 64-bit mode."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from vrjax.core.arrays import xp

MAX_BASE = 2**30


class Count(NamedTuple):
    """The integer `laps * base + rest`, where `0 <= rest < base`. The owner knows the base."""

    laps: Array
    rest: Array

    @staticmethod
    def zero() -> "Count":
        return Count(xp.zeros((), xp.int32), xp.zeros((), xp.int32))

    def plus(self, amount: ArrayLike, base: int) -> "Count":
        laps, rest = xp.divmod(self.rest + xp.asarray(amount, xp.int32), base)
        return Count(self.laps + laps, rest)

    def reached(self, other: "Count") -> Array:
        return (self.laps > other.laps) | ((self.laps == other.laps) & (self.rest >= other.rest))

    def in_laps(self, base: int, dtype: DTypeLike) -> Array:
        return self.laps.astype(dtype) + self.rest.astype(dtype) / base

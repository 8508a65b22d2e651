"""Where a run stands: its random stream, its steps and its cost."""

import functools
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vrjax.core.arrays import is_on_host, xp
from vrjax.core.count import MAX_BASE, Count
from vrjax.core.modules import Plain, changed
from vrjax.core.threefry import key_words, threefry
from vrjax.core.types import NumpyOrJax


class Clock(Plain):
    """Counts a run's steps and evaluations, and gives each step a random key. It is `state.clock`."""

    stream: Array  # two uint32 words, which any checkpoint format can hold
    steps: Count  # in laps of MAX_BASE
    evaluations: Count  # in laps of n, that is, passes
    overdraft: Array  # what the last `solve` spent beyond its budget, for the next to repay
    n: int = eqx.field(static=True)

    @staticmethod
    def start(n: int, key: Array) -> "Clock":
        """The clock before the first step, for `n` terms."""
        # Hashed, because the steps' keys count up from here, and so do the keys of the seeds 0, 1, 2.
        words = key_words(key)
        if is_on_host():  # the same bits, with nothing to compile
            stream = _hashed(*words.tolist()).copy()
        else:
            stream = jax.random.bits(jax.random.wrap_key_data(words, impl="threefry2x32"), (2,), xp.uint32)
        return Clock(stream, Count.zero(), Count.zero(), xp.zeros((), xp.int32), n)

    @property
    def key(self) -> Array:
        """The key of the coming step. It depends on the count alone, so neither backend nor resuming changes it."""
        return jax.random.wrap_key_data(self.words, impl="threefry2x32")

    @property
    def words(self) -> Array:
        """The same, as two uint32."""
        return self.stream + xp.stack([xp.asarray(count).astype(xp.uint32) for count in self.steps])

    @property
    def count(self) -> Array:
        """The steps taken, as the int32 that schedules expect. Like optax's, it stops at the largest one."""
        return xp.where(self.steps.laps < 2, self.steps.laps * MAX_BASE + self.steps.rest, 2**31 - 1)

    @property
    def passes(self) -> Array:
        """The evaluations of single terms so far, over n."""
        return self.evaluations.in_laps(self.n, float)

    def steps_as(self, dtype: NumpyOrJax) -> Array:
        """The steps taken, as a float."""
        return self.steps.in_laps(MAX_BASE, dtype) * MAX_BASE

    def since(self, earlier: "Clock") -> Array:
        """The evaluations made since then, as far as an int32 can count."""
        laps = xp.clip(self.evaluations.laps - earlier.evaluations.laps, -1, MAX_BASE // self.n)
        return laps * self.n + self.evaluations.rest - earlier.evaluations.rest

    def tick(self, evaluations: ArrayLike, steps: ArrayLike = 1) -> Self:
        """The clock after a step that made this many gradient or prox evaluations of single terms."""
        counts = {"steps": self.steps.plus(steps, MAX_BASE), "evaluations": self.evaluations.plus(evaluations, self.n)}
        return changed(self, **counts, overdraft=xp.zeros_like(self.overdraft))


@functools.lru_cache(256)
def _hashed(*words: int) -> NumpyOrJax:
    key: NumpyOrJax = np.array(words, np.uint32)
    return np.bitwise_xor(*threefry(key, np.zeros(2), np.arange(2)))

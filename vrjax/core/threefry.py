"""A counter-based generator, in 32-bit arithmetic that the kernel repeats exactly."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vrjax.core.arrays import xp

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def key_words(key: Array) -> Array:
    """Two uint32 words from a typed or a raw JAX key."""
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if is_typed else key
    if getattr(words, "dtype", None) != np.uint32 or words.ndim != 1:
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")
    return words if len(words) == 2 else _hashed(key)


@jax.custom_batching.sequential_vmap  # mapped as they are, the rbg generators use the first key for all
def _hashed(key: Array) -> Array:
    return jax.random.bits(key, (2,), jnp.uint32)


def threefry(key: Array, first: ArrayLike, second: ArrayLike = 0) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011) of the counter `(first, second)`.

    It is JAX's own generator. On a CPU, JAX runs it as a loop that costs more than a step; unrolled, it fuses.
    """
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = xp.asarray(first).astype(xp.uint32) + keys[0], xp.asarray(second).astype(xp.uint32) + keys[1]
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + np.uint32(group)
    return a, b


def scale_to(n: int, high: Array, low: Array) -> tuple[Array, Array]:
    """`n * u` for the 64-bit fraction `u = (high, low)`: an index below n, and the next 32 bits as a coin.

    With only 32 bits, some of 1e9 indices would be a quarter more likely than others.
    """
    partial = high * np.uint32(n)
    coin = partial + _high_product(low, n)
    return (_high_product(high, n) + (coin < partial).astype(xp.uint32)).astype(xp.int32), coin


def _high_product(word: Array, n: int) -> Array:
    """`(word * n) >> 32`, from 16-bit halves."""
    word_high, word_low, n_high, n_low = word >> 16, word & 0xFFFF, np.uint32(n >> 16), np.uint32(n & 0xFFFF)
    middle = word_high * n_low + ((word_low * n_low) >> 16)
    return word_high * n_high + (middle >> 16) + ((word_low * n_high + (middle & 0xFFFF)) >> 16)

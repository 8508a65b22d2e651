"""The samplers' random bits, as a pure function of (key, counter)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.threefry import scale_to as scale_to
from vrjax.core.threefry import threefry as threefry

# A step's key gives its indices with the second counter word 0. These values of that word give its other bits.
METHOD_STREAM, COIN_STREAM, COUPLING_STREAM, TREE_STREAM = 1, 2, 3, 4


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


def words_of_seeds(seeds: np.ndarray) -> np.ndarray:
    """`key_words(jax.random.key(seed))` for each."""
    seeds = seeds.astype(np.uint32)
    if jax.default_prng_impl.value == "threefry2x32":  # with nothing to compile
        return np.stack([np.zeros_like(seeds), seeds], axis=1)
    return np.asarray(jax.lax.map(lambda seed: key_words(jax.random.key(seed)), seeds))


def fraction(word: Array) -> Array:
    """A float32 that is uniform strictly between 0 and 1."""
    return ((word >> 9).astype(jnp.float32) + 0.5) * 2.0**-23

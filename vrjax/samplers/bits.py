"""The samplers' random bits, as a pure function of (key, counter)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.threefry import key_words as key_words
from vrjax.core.threefry import scale_to as scale_to
from vrjax.core.threefry import threefry as threefry

# A step's key gives its indices with the second counter word 0. These values of that word give its other bits.
METHOD_STREAM, COIN_STREAM, COUPLING_STREAM, TREE_STREAM = 1, 2, 3, 4
ESTIMATOR_STREAM, EPOCH_STREAM, TRAINING_STREAM = range(2**30, 2**30 + 3)  # beyond those of any tree, and of any split


def words_of_seeds(seeds: np.ndarray) -> np.ndarray:
    """`key_words(jax.random.key(seed))` for each."""
    seeds = seeds.astype(np.uint32)
    if jax.default_prng_impl.value == "threefry2x32":  # with nothing to compile
        return np.stack([np.zeros_like(seeds), seeds], axis=1)
    return np.asarray(jax.lax.map(lambda seed: key_words(jax.random.key(seed)), seeds))


def fraction(word: Array) -> Array:
    """A float32 that is uniform strictly between 0 and 1."""
    return ((word >> 9).astype(jnp.float32) + 0.5) * 2.0**-23

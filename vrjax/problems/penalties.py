"""Penalties and their proximal operators."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def soft_threshold(values: Array, threshold: ArrayLike) -> Array:
    """The prox of `threshold * |.|`."""
    threshold = jnp.asarray(threshold, values.dtype)
    # Selects, not a clip: at a zero threshold the derivative must be 1 even where a value is 0.
    return jnp.where(jnp.abs(values) < threshold, 0, values - jnp.sign(values) * threshold)

"""Draws rows from an array with no second copy of it."""

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.backends.runtime.cpu_programs import by_platform

_WIDEST_BY_COLUMNS = 120


def rows_at(array: Array, indices: Array) -> Array:
    """`array[indices]`.

    A TPU keeps a narrow matrix by columns. Asked for whole rows, its compiler first copies all of the matrix, padded to
    128 columns. Single entries it reads where they are.
    """
    if array.ndim != 2 or not 1 < array.shape[1] <= _WIDEST_BY_COLUMNS:
        return array[indices]
    return by_platform(array, indices, tpu=entry_by_entry, default=lambda array, indices: array[indices])


def entry_by_entry(matrix: Array, indices: Array) -> Array:
    # Column by column: with the columns last, the compiler takes ten times as long over a sweep.
    return jax.vmap(lambda column: matrix[indices, column], out_axes=-1)(jnp.arange(matrix.shape[1]))

"""One array namespace, `xp`, for code that runs both from Python and under JAX's transformations.

It is `jax.numpy`, except inside `on_host()`, where it is NumPy and nothing is compiled. `control` has the loops and
branches that go with it. Such code must not write into an array, and must cast what it stores, since NumPy
widens more freely.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from vrjax.core.types import NumpyOrJax, PyTree

_IS_ON_HOST = ContextVar("is_on_host", default=False)  # each thread has its own
is_on_host = _IS_ON_HOST.get


class _Namespace:
    def __getattribute__(self, name: str) -> object:
        return getattr(np if is_on_host() else jnp, name)


xp: Any = _Namespace()


@contextmanager
def on_host(is_on: bool = True) -> Iterator[None]:
    """As in JAX, arithmetic within gives NaN and infinity in silence."""
    token = _IS_ON_HOST.set(is_on)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _IS_ON_HOST.reset(token)


def matmul(a: Array, b: Array) -> Array:
    """At full precision, which accelerators do not give by default."""
    return a @ b if is_on_host() else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An empty array that JAX adopts without a second copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Aligned, unless it is so small that a copy costs less."""
    return (aligned if math.prod(shape) > 2**13 else np.empty)(shape, dtype)


def in_numpy(tree: PyTree) -> PyTree:
    """With views of its JAX arrays, which on a CPU cost no copy. A random key has none, and stays as it is."""
    return jax.tree.map(
        lambda x: np.asarray(x) if isinstance(x, jax.Array) and isinstance(x.dtype, np.dtype) else x, tree
    )


def squared_norms(rows: Array) -> Array:
    """Along the last axis. NumPy would store the squares."""
    return xp.einsum("...i,...i->...", rows, rows) if is_on_host() else jnp.sum(rows**2, axis=-1)


def sum_of_rows(rows: Array) -> Array:
    """NumPy adds a matrix's rows one by one, which in float32 would lose digits."""
    if not is_on_host() or rows.ndim == 1:
        return xp.sum(rows, axis=0)
    return xp.einsum("ij->j", rows, dtype=float).astype(rows.dtype)


def solve_upper(triangle: Array, right: Array) -> Array:
    """Back substitution. NumPy has none by name, but that is what its LU of an upper triangle comes to."""
    return xp.linalg.solve(triangle, right) if is_on_host() else jax.scipy.linalg.solve_triangular(triangle, right)


def with_entry(array: Array, index: Array, value: Array) -> Array:
    """A copy with one entry set, if the index is within it."""
    if not is_on_host():
        return array.at[index].set(value, mode="drop")
    changed: NumpyOrJax = array.copy()
    changed[index : index + 1] = value
    return changed


def segment_sum(values: Array, segments: Array, count: int) -> Array:
    if not is_on_host():
        return jax.ops.segment_sum(values, segments, count)
    return xp.bincount(segments, values, count).astype(values.dtype)


def segment_min(values: Array, segments: Array, count: int) -> Array:
    if not is_on_host():
        return jax.ops.segment_min(values, segments, count)
    least = xp.full(count, values.max())
    np.minimum.at(least, segments, values)
    return least

"""Checks the data of a `finite_sum`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath

from vrjax.backends.runtime import cache
from vrjax.core import checks
from vrjax.core.trees import PyTree
from vrjax.problems import inputs
from vrjax.problems.reader import Reader
from vrjax.problems.streams import Stream


def checked(data: PyTree) -> PyTree:
    """As JAX arrays of one length. A data frame becomes one matrix."""
    data = jax.tree.map_with_path(lambda path, leaf: array_of(name_of(path), leaf), data)
    lengths = {name_of(path): len(leaf) for path, leaf in jax.tree.leaves_with_path(data)}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The arrays in data must have one length, but these have {lengths}.")
    n = next(iter(lengths.values()), 0)
    if not 0 < n <= inputs.MAX_ROWS:
        raise ValueError(f"data has {n or 'no'} examples; there must be between 1 and {inputs.MAX_ROWS}.")
    return data


def one(data: PyTree) -> PyTree:
    """The shapes of an example."""
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=jax.typeof(leaf).weak_type), data
    )


def name_of(path: KeyPath) -> str:
    return "data" + jax.tree_util.keystr(path)


def reader_of(data: PyTree) -> Reader:
    """For data with a stream in it. Its other arrays are read in the same way."""
    is_wide = jax.enable_x64.value

    def convert(name: str, leaf: PyTree) -> np.ndarray:
        with jax.enable_x64(is_wide), np.errstate(over="ignore"):  # each thread has its own
            _refuse_sparse(name, leaf)
            given = _narrowable(name, leaf)
            return np.ascontiguousarray(given, jax.dtypes.canonicalize_dtype(given.dtype))

    return Reader(Stream(data), "data", convert)


def _refuse_sparse(name: str, leaf: PyTree) -> None:
    if hasattr(type(leaf), "nnz") or (not checks.is_frame(leaf) and hasattr(leaf, "nnz")):
        raise TypeError(f"{name} is sparse. finite_sum takes dense arrays; linear_problem takes sparse rows.")


def _narrowable(name: str, leaf: PyTree) -> np.ndarray:
    """Real numbers, whose integers JAX can hold."""
    given = checks.real_array(name, leaf, " Encode categories as integers from 0, as pandas.factorize does.")
    dtype = jax.dtypes.canonicalize_dtype(given.dtype)
    if given.dtype.kind in "iu" and dtype != given.dtype and not np.array_equal(given.astype(dtype), given):
        raise ValueError(f"{name} has integers too large for {dtype}. Make them floats, or set jax_enable_x64.")
    return given


def array_of(name: str, leaf: PyTree) -> Array:
    _refuse_sparse(name, leaf)
    if np.ndim(leaf) == 0:
        raise ValueError(f"{name} must be an array with one entry an example, got {leaf!r}.")
    if not isinstance(leaf, jax.Array):
        leaf = cache.asarray(_narrowable(name, leaf))
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        checks.require_finite(name, leaf)
    return leaf

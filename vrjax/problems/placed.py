"""Problems from arrays that the user has placed on devices. Their rows stay where they are."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from vrjax.backends.runtime import cache, gpu_programs, meshes
from vrjax.backends.runtime.devices import Devices
from vrjax.core import checks, memory, shards
from vrjax.core.trees import PyTree
from vrjax.core.types import Data, NumpyOrJax
from vrjax.problems import inputs
from vrjax.problems.losses import Loss, Poisson
from vrjax.problems.rows import DenseRows
from vrjax.problems.split_rows import SplitRows


def home(X: Data) -> jax.Device | None:
    """The one device that a dense or sparse JAX matrix is committed to, unless new arrays go there anyway."""
    array = X if isinstance(X, jax.Array) else getattr(X, "data", None) if hasattr(X, "nse") else None
    if not isinstance(array, jax.Array) or checks.is_traced(array) or not array.committed:
        return None
    device, *others = array.sharding.device_set
    is_default = device == jax.local_devices()[0] and jax.default_device.value is None
    return None if others or is_default else device


def committed(tree: PyTree, device: jax.Device | None) -> PyTree:
    def put(leaf: PyTree) -> PyTree:
        return jax.device_put(leaf, device) if isinstance(leaf, jax.Array) and not checks.is_traced(leaf) else leaf

    return tree if device is None else jax.tree.map(put, tree)


def as_rows(X: Array, devices: Devices) -> tuple[SplitRows, Array]:
    """The matrix, which is not copied if its dtype will do, and the squared norm of each of its rows."""
    dtype = _working_dtype(X)
    X = devices.split(X).astype(dtype)
    return SplitRows(DenseRows(X), devices, *X.shape), _checked(devices.split(_squared_norms(X)), X)


def copied_on_chip(X: Array) -> tuple[DenseRows, Array]:
    """The same for a matrix on one chip. The way to the host and back would take far longer than a fit."""
    dtype = _working_dtype(X)
    memory.require_room("X", X.size * dtype.itemsize, 2, inputs.LESS_DATA)
    with jax.ensure_compile_time_eval():
        X = _copy(X, dtype)
        return DenseRows(X), _checked(_squared_norms(X), X)


def _working_dtype(X: Array) -> np.dtype:
    inputs.check_shape(X.shape)
    checks.real_array("X", np.empty(0, X.dtype))
    return inputs.working_dtype(X.dtype)


def _checked(squared_norms: Array, X: Array) -> Array:
    if found := shards.first_not_finite(squared_norms):
        checks.require_finite("X", X)
        raise inputs.norm_overflows(found[0][0], X.dtype)
    return squared_norms


def as_targets(y: NumpyOrJax, loss: Loss, n: int, dtype: DTypeLike, devices: Devices) -> tuple[Array, int | None]:
    if not shards.is_spread(y):
        targets, classes = inputs.as_targets(y, loss, n, dtype)
        return devices.split(targets), classes
    y = _column("y", y, n, devices)
    y = y.astype(dtype) if loss.targets == "real" else y
    checks.require_finite("y", y)
    if isinstance(loss, Poisson) and (found := shards.first(y, lambda block: block < 0)):
        raise inputs.negative_count(found[0][0], found[1])
    if loss.targets == "real":
        return y, None
    labels = shards.distinct(y)
    codes, classes = inputs.as_targets(labels, loss, len(labels), dtype)
    return devices.split(_coded(y, labels, np.asarray(codes))), classes


def as_weights(sample_weight: NumpyOrJax, n: int, dtype: DTypeLike, devices: Devices) -> Array:
    if not shards.is_spread(sample_weight):
        return devices.split(inputs.as_weights(sample_weight, n, dtype))
    weights = _column("sample_weight", sample_weight, n, devices)
    checks.require_finite("sample_weight", weights)
    if found := shards.first(weights, lambda block: block < 0):
        raise checks.negative("sample_weight", found[0][0], found[1])
    if not weights.any():
        raise checks.all_zero("sample_weight")
    return devices.split(_with_mean_one(weights, dtype))


def _column(name: str, array: Array, n: int, devices: Devices) -> Array:
    checks.real_array(name, np.empty(0, array.dtype))
    return devices.split(inputs.one_per_row(name, meshes.with_automatic_axes(array), n))


@partial(cache.jit, static="dtype")
def _copy(X: Array, dtype: DTypeLike) -> Array:
    return jnp.array(X, dtype, copy=True)


def _squared_norms(X: Array) -> Array:
    return cache.program(_sums_of_squares, X.shape, None, gpu_programs.options(X, X.nbytes))(X)


def _sums_of_squares(X: Array) -> Array:
    return jnp.einsum("ij,ij->i", X, X, precision="highest")


@cache.jit
def _coded(y: Array, labels: np.ndarray, codes: np.ndarray) -> Array:
    return jnp.asarray(codes)[jnp.searchsorted(labels, y)]


@partial(cache.jit, static="dtype")
def _with_mean_one(weights: Array, dtype: DTypeLike) -> Array:
    weights = weights.astype(float)  # narrow floats cannot hold a sum
    weights = weights / weights.max()
    return (weights / weights.mean()).astype(dtype)

"""Makes JAX's arrays of many small NumPy ones. `jax.device_put` would take longer than a small problem's solving."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray, Tracer
from jax.sharding import NamedSharding

from vrjax.core import platform, trees
from vrjax.core.trees import PyTree

_IS_SKIPPED = ContextVar("is_skipped", default=False)


class Shortcuts(NamedTuple):
    put: Callable[..., jax.Array]  # what `jax.device_put` ends in
    is_eager: Callable[[], bool]  # whether no transformation is under way


@functools.cache
def shortcuts() -> Shortcuts | None:
    """None if this release of JAX has moved or changed them."""
    try:
        from jax._src.core import trace_state_clean
        from jax._src.interpreters.pxla import batched_device_put

        device, probe = jax.local_devices()[0], np.ones(1, np.float32)
        shape, sharding = ShapedArray(probe.shape, probe.dtype), _on_one(device)
        found = batched_device_put(shape, sharding, [probe], [device], committed=False)
    except (ImportError, AttributeError, TypeError):
        return None
    return Shortcuts(batched_device_put, trace_state_clean) if np.array_equal(found, probe) else None


def _on_one(device: jax.Device) -> jax.sharding.Sharding:
    """Later releases of JAX deprecate the class for a function."""
    return (getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding)(device)


def is_eager() -> bool:
    """Whether it is known that no transformation is under way."""
    return (quick := shortcuts()) is not None and quick.is_eager()


def is_inside_jit() -> bool:
    """There even concrete arguments give traced results."""
    return not is_eager() and isinstance(jax.device_put(0), Tracer)


@contextmanager
def skipped() -> Iterator[None]:
    """For a caller on a CPU that has no use for JAX's arrays."""
    token = _IS_SKIPPED.set(True)
    try:
        yield
    finally:
        _IS_SKIPPED.reset(token)


def beside(tree: PyTree, other: PyTree = None) -> PyTree:
    """The tree with JAX's arrays for NumPy's, on the one device that the other's are committed to, if there is one."""
    if _IS_SKIPPED.get():
        return tree
    home = next((leaf.sharding for leaf in jax.tree.leaves(other) if getattr(leaf, "committed", False)), None)
    home = None if home is None or isinstance(home, NamedSharding) or len(home.device_set) > 1 else home
    [device] = home.device_set if home else [platform.default_device()]
    quick = shortcuts() if device.platform == "cpu" else None
    sharding = _on_one(device) if quick and quick.is_eager() else None

    def placed(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, np.ndarray | np.generic):
            return leaf
        if quick is None or sharding is None:
            return jax.device_put(leaf, home)
        leaf = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
        return quick.put(ShapedArray(leaf.shape, leaf.dtype), sharding, [leaf], [device], committed=home is not None)

    return jax.tree.map(placed, tree)


def moved(tree: PyTree, other: PyTree = None) -> PyTree:
    """Its JAX arrays, to the default device, or the one that the other is committed to."""

    def of_leaf(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, jax.Array):
            return leaf
        if trees.is_key(leaf):
            return jax.random.wrap_key_data(of_leaf(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
        return beside(np.asarray(leaf), other)

    return jax.tree.map(of_leaf, tree)


def gathered_beside(tree: PyTree, other: PyTree) -> PyTree:
    """An array that is committed to another device would take the whole program there."""

    def is_elsewhere(leaf: PyTree) -> bool:
        is_on_one = getattr(leaf, "committed", False) and len(leaf.devices()) == 1
        return is_on_one and leaf.devices() != {platform.device_of(other)}

    return jax.tree.map(lambda leaf: moved(leaf, other) if is_elsewhere(leaf) else leaf, tree) if is_eager() else tree

"""Where the work will run."""

import functools
import os

import jax
import numpy as np

from vrjax.core.trees import PyTree

_LARGE = 2**22  # entries


def default_device() -> jax.Device:
    """The one that new arrays go to, also under `jax.default_device`."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def name() -> str:
    """ "cpu", "gpu" or "tpu": what to shape a program for. Every shape gives the same results everywhere."""
    return default_device().platform


def device_of(tree: PyTree) -> jax.Device:
    """Where work on these arrays belongs: with the largest, unless that is not committed and the user names a device.

    Traced ones are taken to be on the default device.
    """
    placed = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)]
    largest = max(placed, key=lambda array: array.size, default=None)
    if largest is None or not (largest.committed or jax.default_device.value is None):
        return default_device()
    devices = list(largest.sharding.addressable_devices)
    return default_device() if default_device() in devices else min(devices, key=str)


def is_accelerator(tree: PyTree) -> bool:
    """Whether work on these arrays runs on a GPU or a TPU."""
    return device_of(tree).platform != "cpu"


def is_on_several(tree: PyTree) -> bool:
    """Whether any of these arrays lies on more than one device."""
    return any(len(leaf.sharding.device_set) > 1 for leaf in jax.tree.leaves(tree) if hasattr(leaf, "sharding"))


def is_large_on_a_chip(array: PyTree) -> bool:
    """Whether a small program there costs less than a copy on the host, which JAX would keep as long as the array."""
    if not isinstance(array, jax.Array) or isinstance(array, jax.core.Tracer) or array.size < _LARGE:
        return False
    return isinstance(array.dtype, np.dtype) and len(array.devices()) == 1 and is_accelerator(array)


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu" or name() != "cpu"


@functools.cache
def threads() -> int:
    """The cores that this process may use. joblib shares them out among its workers through OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(allowed)) if allowed.isdecimal() and int(allowed) else cores

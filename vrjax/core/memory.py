"""Refuses what cannot fit, before the allocation kills the process."""

import math
import os
from pathlib import Path

import jax

from vrjax.core.trees import PyTree

_ALWAYS_FITS = 2**26  # bytes


def size_in_bytes(tree: PyTree) -> int:
    leaves = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)


def capacity() -> float:
    """The bytes that this process's devices hold together, or infinity if that is unknown."""
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()]
    if all(limits):
        return sum(limits)
    if not hasattr(os, "sysconf"):
        return math.inf
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(installed, int(Path("/sys/fs/cgroup/memory.max").read_text()))  # a container's limit
    except (OSError, ValueError):
        return installed


def occupied() -> int:
    """The bytes of `capacity` that this process has filled, as far as is known. Mapped files do not count."""
    if jax.default_backend() != "cpu":
        return 0
    try:
        resident, mapped = map(int, Path("/proc/self/statm").read_text().split()[1:3])
    except (OSError, ValueError):
        return 0
    return (resident - mapped) * os.sysconf("SC_PAGE_SIZE")


def require_room_to_copy(name: str, size: int, remedy: str) -> None:
    """For data, whose original is usually in memory as well."""
    if size > _ALWAYS_FITS and size > (free := max(capacity() - occupied(), 0)):
        raise ValueError(
            f"A copy of {name} takes {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory are left. {remedy}"
        )


def require_room(what: str, size: int, copies: int, remedy: str) -> None:
    if size > _ALWAYS_FITS and size * copies > capacity() * jax.process_count():
        raise ValueError(
            f"{what} takes {size / 1e9:,.1f} GB, a run holds up to {copies} of them, and there are "
            f"{capacity() * jax.process_count() / 1e9:,.1f} GB of memory. {remedy}"
        )

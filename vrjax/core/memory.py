"""Refuses what cannot fit, before the allocation kills the process."""

import math
import os
from pathlib import Path

import jax

from vrjax.core.trees import PyTree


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


def require_room(what: str, size: int, copies: int, remedy: str) -> None:
    if size > 2**26 and size * copies > capacity() * jax.process_count():
        raise ValueError(
            f"{what} takes {size / 1e9:,.1f} GB, a run holds up to {copies} of them, and there are "
            f"{capacity() * jax.process_count() / 1e9:,.1f} GB of memory. {remedy}"
        )

"""Refuses what cannot fit, before the allocation kills the process."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from vrjax.core import platform
from vrjax.core.trees import PyTree

_ALWAYS_FITS = 2**26  # bytes


def size_in_bytes(tree: PyTree) -> int:
    leaves = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)


def capacity() -> float:
    """The bytes of the device that new arrays go to, or infinity if that is unknown."""
    return _own_capacity(platform.default_device()) or host_capacity()


def capacity_of_each(over: Any) -> float:
    """Those of each of a mesh's `Devices`. CPU devices share their host's."""
    if over is None:
        return capacity()
    local = over.mesh.local_devices
    return _own_capacity(local[0]) or capacity() / len(local)


def host_capacity(root: Path = Path("/")) -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), math.inf, *_container_limits(root))


def _own_capacity(device: jax.Device) -> int:
    return 0 if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit", 0)


def _container_limits(root: Path) -> Iterator[int]:
    """Of this process's control group and of each above it, in either version of Linux's."""
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError, ValueError):
        for _, controllers, path in (
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ):
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        own = Path(groups[controller].lstrip("/"))
        for folder in own, *own.parents:
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int((root / "sys/fs/cgroup" / controller / folder / name).read_text())


def occupied() -> int:
    """The bytes of the host that this process has filled, as far as is known. Mapped files do not count."""
    try:
        resident, mapped = map(int, Path("/proc/self/statm").read_text().split()[1:3])
    except (OSError, ValueError):
        return 0
    return (resident - mapped) * os.sysconf("SC_PAGE_SIZE")


def require_room_to_copy(name: str, size: int, remedy: str) -> None:
    """For data. It is copied on the host, where its original usually is as well, and then put on the device."""
    if size > _ALWAYS_FITS and size > (free := min(capacity(), max(host_capacity() - occupied(), 0))):
        raise ValueError(
            f"A copy of {name} takes {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory are left. {remedy}"
        )


def require_room(what: str, size: int, copies: int, remedy: str, over: Any = None) -> None:
    """On the device, or split `over` some `Devices`."""
    if size > _ALWAYS_FITS:
        _require(what, size, copies, remedy, capacity_of_each(over) * (1 if over is None else over.count))


def require_room_on_host(what: str, size: int, copies: int, remedy: str) -> None:
    if size > _ALWAYS_FITS:
        _require(what, size, copies, remedy, host_capacity())


def _require(what: str, size: int, copies: int, remedy: str, room: float) -> None:
    if size * copies > room:
        raise ValueError(
            f"{what} takes {size / 1e9:,.1f} GB, a run holds up to {copies} of them, and there are only "
            f"{room / 1e9:,.1f} GB of memory. {remedy}"
        )

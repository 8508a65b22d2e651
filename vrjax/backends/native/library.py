"""Finds the compiled kernel and calls it."""

import ctypes
import functools
import os
import struct
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from vrjax.core import platform
from vrjax.core.arrays import empty, is_on_host
from vrjax.core.trees import PyTree

BUILDS = ("baseline", "avx2", "avx512")
_TARGET = "vrjax_kernel"


def _path(build: str) -> Path | None:
    # An editable install has two folders: the sources, and what was built from them.
    candidates = (Path(folder) / f"libkernel_{build}.so" for folder in sys.modules[str(__package__)].__path__)
    return next((path for path in candidates if path.exists()), None)


@functools.cache
def _loaded() -> Any:
    """The widest build that this CPU runs, and that VRJAX_KERNEL allows; or why there is none."""
    widest = os.environ.get("VRJAX_KERNEL", BUILDS[-1])
    if widest not in BUILDS:
        raise ValueError(f"VRJAX_KERNEL must be one of {', '.join(BUILDS)}; got {widest!r}.")
    baseline = _path("baseline")
    if baseline is None:
        return (
            f"the C++ kernel is not built in {Path(__file__).parent} (install vrjax with a C++20 compiler present, "
            "and with `pip install -e` if you run it from its source folder; `pip install -v` shows why a build failed)"
        )
    try:
        level = min(ctypes.CDLL(str(baseline)).vrjax_widest_build(), BUILDS.index(widest))
        library = ctypes.CDLL(str(next(filter(None, map(_path, BUILDS[level::-1])))))
        library.vrjax_call.argtypes = *[ctypes.c_char_p] * 4, ctypes.c_int, ctypes.c_char_p
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(library.vrjax_kernel), platform="cpu")
    except (OSError, AttributeError, jax.errors.JaxRuntimeError) as error:
        return f"the C++ kernel does not load ({error})"
    return library


def load_failure() -> str | None:
    return found if isinstance(found := _loaded(), str) else None


class Like(NamedTuple):
    shape: tuple[int, ...]
    dtype: DTypeLike


def call(
    task: str,
    inputs: dict[str, PyTree],
    outputs: dict[str, PyTree],
    real: DTypeLike | None = None,
    **options: str | int,
) -> dict[str, PyTree]:
    """Run one task on named arrays. `outputs` gives the results' shapes and dtypes; a None is left out.

    On the host it is called directly, with every floating-point array as `real`, since NumPy widens freely.
    """
    inputs = {name: array for name, array in inputs.items() if array is not None}
    outputs = {name: like for name, like in outputs.items() if like is not None}
    words = " ".join(
        [f"task={task}", *(f"{name}={x if isinstance(x, str) else int(x)}" for name, x in options.items())]
    )
    if is_on_host():
        return _directly(words, inputs, outputs, real)
    inputs = {"rank": np.int32(0)} | inputs
    shapes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in outputs.values()]
    results = jax.ffi.ffi_call(_TARGET, shapes, vmap_method="expand_dims")(
        *map(jnp.asarray, inputs.values()), inputs=" ".join(inputs), outputs=" ".join(outputs), options=words
    )
    return dict(zip(outputs, results, strict=True))


def _directly(options: str, inputs: dict[str, PyTree], outputs: dict[str, PyTree], real: Any) -> dict[str, PyTree]:
    arrays = [np.ascontiguousarray(x, real if x.dtype.kind == "f" else None) for x in inputs.values()]
    results = {name: empty(x.shape, real if np.dtype(x.dtype).kind == "f" else x.dtype) for name, x in outputs.items()}
    numbers = [
        k for x in (*arrays, *results.values()) for k in (x.ctypes.data, x.itemsize, x.dtype.kind == "f", x.size)
    ]
    names, message = (" ".join(part).encode() for part in (inputs, outputs)), ctypes.create_string_buffer(256)
    table = struct.pack(f"{len(numbers)}q", *numbers)
    if failure := _loaded().vrjax_call(*names, options.encode(), table, platform.threads(), message):
        raise MemoryError("The kernel ran out of memory.") if failure == 2 else RuntimeError(message.value.decode())
    return results

"""Finds the compiled kernel and calls it."""

import ctypes
import functools
import os
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

BUILDS = ("baseline", "avx2", "avx512")
_TARGET = "vrjax_kernel"


def _path(build: str) -> Path | None:
    # An editable install has two folders: the sources, and what was built from them.
    candidates = (Path(folder) / f"libkernel_{build}.so" for folder in sys.modules[str(__package__)].__path__)
    return next((path for path in candidates if path.exists()), None)


@functools.cache
def load_failure() -> str | None:
    """Register the widest build that this CPU runs, and that VRJAX_KERNEL allows. Says why if that fails."""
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
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(library.vrjax_kernel), platform="cpu")
    except (OSError, jax.errors.JaxRuntimeError) as error:
        return f"the C++ kernel does not load ({error})"
    return None


def call(task: str, inputs: dict[str, Any], outputs: dict[str, Any], **options: str | int) -> dict[str, Array]:
    """Run one task on named arrays. `outputs` gives the results' shapes and dtypes; a None is left out."""
    inputs = {"rank": np.int32(0)} | {name: array for name, array in inputs.items() if array is not None}
    outputs = {name: like for name, like in outputs.items() if like is not None}
    shapes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in outputs.values()]
    results = jax.ffi.ffi_call(_TARGET, shapes, vmap_method="expand_dims")(
        *map(jnp.asarray, inputs.values()),
        task=task,
        inputs=" ".join(inputs),
        outputs=" ".join(outputs),
        **{name: value if isinstance(value, str) else np.int64(value) for name, value in options.items()},
    )
    return dict(zip(outputs, results, strict=True))

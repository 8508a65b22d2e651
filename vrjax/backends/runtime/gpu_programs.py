"""Options that spare a GPU's compiler from timing variants of each kernel.

That tuning takes most of a first call, and a spare copy of the data. It gains nothing for a product with a tall matrix.
"""

import functools
import os

import jax

from vrjax.core import platform
from vrjax.core.trees import PyTree

UNTUNED: dict[str, bool | int] = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}


def untuned(arrays: PyTree) -> dict[str, bool | int]:
    """For an outermost program on these. There are none off a GPU, or where the user has chosen in XLA_FLAGS."""
    is_chosen = any(name in os.environ.get("XLA_FLAGS", "") for name in UNTUNED)
    return dict(UNTUNED) if platform.device_of(arrays).platform == "gpu" and not is_chosen and are_known() else {}


@functools.cache
def are_known() -> bool:
    """XLA refuses an option that it has dropped."""
    try:
        jax.jit(lambda x: x, compiler_options=dict(UNTUNED)).lower(False).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True

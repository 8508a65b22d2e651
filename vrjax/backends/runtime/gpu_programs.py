"""Options for the library's own programs on a GPU, whose compiler times many variants of each kernel."""

import functools
import os

import jax

from vrjax.backends.runtime.cache import Options
from vrjax.core import memory, platform
from vrjax.core.trees import PyTree

_CUBLAS_ALONE = "xla_gpu_enable_triton_gemm", False  # Triton's variants take seconds, and gain little on tall matrices
_UNTUNED = "xla_gpu_autotune_level", 0


def options(arrays: PyTree, size: int = 0) -> Options:
    """For an outermost program beside these arrays, that reads so many bytes. A choice in XLA_FLAGS holds."""
    if platform.device_of(arrays).platform != "gpu":
        return ()
    lacks_room = size > memory.capacity() / 4  # for the copy of its inputs on which a kernel is timed
    wanted = (_CUBLAS_ALONE, _UNTUNED) if lacks_room else (_CUBLAS_ALONE,)
    return tuple(pair for pair in wanted if pair[0] not in os.environ.get("XLA_FLAGS", "") and is_known(*pair))


@functools.cache
def is_known(name: str, value: bool | int) -> bool:
    """XLA refuses an option that it has dropped."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(False).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True

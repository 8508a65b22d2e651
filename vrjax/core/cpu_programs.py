"""Programs that are known, while they are traced, to be for one CPU. They can be smaller to trace and to compile."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

Output = TypeVar("Output")

_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
_IS_FOR_CPU = jax.make_user_context(False)  # part of the key of a nested `jit`, unlike a context of Python's own


@functools.cache
def for_cpu(function: Callable[..., Output]) -> Callable[..., Output]:
    @functools.wraps(function)
    def traced(*arguments: Any, **keywords: Any) -> Output:
        with _IS_FOR_CPU(True):
            return function(*arguments, **keywords)

    return traced


def by_platform(*inputs: Any, default: Callable[..., Output], **branches: Callable[..., Output]) -> Output:
    """`lax.platform_dependent`, which would trace the branches of the other platforms too."""
    if _IS_FOR_CPU.value:
        return branches.get("cpu", default)(*inputs)
    return lax.platform_dependent(*inputs, default=default, **branches)


def as_one_kernel(compute: Callable[[], Output]) -> Output:
    """`compute()`, for arithmetic on scalars alone. XLA would compile a kernel for each of its results."""
    if not _IS_FOR_CPU.value:
        return compute()

    def one_kernel() -> Output:
        with set_xla_metadata(**dict.fromkeys(_ONE_KERNEL)):  # or each `jit` within would stay apart too
            return compute()

    with set_xla_metadata(**_ONE_KERNEL):
        return jax.jit(one_kernel)()

"""Programs that are known, while they are traced, to be for one CPU. They leave the other platforms out."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from vrjax.core.arrays import is_on_host
from vrjax.core.trees import PyTree

Output = TypeVar("Output")

_IS_FOR_CPU = jax.make_user_context(False)  # part of the key of a nested `jit`, unlike a context of Python's own


@functools.cache
def for_cpu(function: Callable[..., Output]) -> Callable[..., Output]:
    @functools.wraps(function)
    def traced(*arguments: PyTree, **keywords: PyTree) -> Output:
        with _IS_FOR_CPU(True):
            return function(*arguments, **keywords)

    return traced


def by_platform(*inputs: PyTree, default: Callable[..., Output], **branches: Callable[..., Output]) -> Output:
    """`lax.platform_dependent`, which would trace the branches of the other platforms too."""
    if is_on_host() or _IS_FOR_CPU.value:
        return branches.get("cpu", default)(*inputs)
    return lax.platform_dependent(*inputs, default=default, **branches)

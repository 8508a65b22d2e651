"""JAX's settings while the library works: on the problem's device, and without the checks meant for user code."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

import jax

from vrjax.backends.runtime import transfers
from vrjax.core import platform
from vrjax.core.trees import PyTree

Function = TypeVar("Function", bound=Callable[..., Any])

_GUARDS = jax.transfer_guard_host_to_device, jax.transfer_guard_device_to_device, jax.transfer_guard_device_to_host


@contextmanager
def unguarded() -> Iterator[None]:
    """The library moves arrays to and from the host on purpose. Only a setting that differs is changed."""
    with ExitStack() as stack:
        for guard in _GUARDS:
            if guard.value not in (None, "allow"):
                stack.enter_context(guard("allow"))
        yield


@contextmanager
def lenient() -> Iterator[None]:
    """It also mixes counts with floats. Where it first traces a user's loss, the user's own rule of promotion holds."""
    is_standard = jax.numpy_dtype_promotion.value == "standard"
    with unguarded(), nullcontext() if is_standard else jax.numpy_dtype_promotion("standard"):
        yield


def for_problem(function: Function) -> Function:
    """For an entry point whose first argument is a problem.

    Arrays that were made under `jax.default_device` are not committed to it. Outside it, JAX would run a program that
    was made for their device on the default one.
    """

    @functools.wraps(function)
    def wrapped(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        device = platform.device_of(arguments[0] if arguments else keywords.get("problem"))
        with lenient(), ExitStack() as stack:
            if device != (default := platform.default_device()):  # inside jit, they are constants that go where it runs
                stack.enter_context(jax.default_device(default if transfers.is_inside_jit() else device))
            return function(*arguments, **keywords)

    return wrapped  # type: ignore[return-value]

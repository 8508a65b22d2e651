"""Takes a small linear problem from its chip to the CPU, which solves it before the chip would have compiled it."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from vrjax.backends.runtime import transfers
from vrjax.core import platform
from vrjax.problems.linear import LinearProblem

MOST_ENTRIES = 2**24  # counted once for each class

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def when_small(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """For a function of a `problem` and a `backend`. Its results go back to the problem's device."""

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Output:
        problem = arguments[0] if arguments else keywords.get("problem")
        if keywords.get("backend") == "jax" or not _pays(problem) or (cpu := _cpu()) is None:
            return function(*arguments, **keywords)
        try:
            with jax.default_device(cpu):
                own = transfers.moved((arguments, keywords))
                found = function(*own[0], **own[1])
        except KeyboardInterrupt as error:
            if hasattr(error, "result"):
                error.result = transfers.moved(error.result, problem)
            raise
        return transfers.moved(found, problem)

    return wrapped


def _pays(problem: object) -> bool:
    if type(problem) is not LinearProblem or not platform.is_accelerator(problem) or not transfers.is_eager():
        return False
    is_on_one = jax.sharding.get_abstract_mesh().empty and not platform.is_on_several(problem)
    return is_on_one and problem.rows.entries * problem.scores_per_term <= MOST_ENTRIES


def _cpu() -> jax.Device | None:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return None

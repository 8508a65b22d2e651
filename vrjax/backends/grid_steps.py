"""Whether the runs of a grid take a step together, or in turn."""

from collections.abc import Callable

from jax.custom_batching import sequential_vmap

from vrjax.core import platform
from vrjax.core.arrays import is_on_host
from vrjax.core.trees import PyTree
from vrjax.methods.parts.base import Method, sampler_of
from vrjax.problems.base import Problem


def stepper(method: Method) -> Callable[[Method, Problem, PyTree], PyTree]:
    """In turn on a TPU, if each run has a tree or a factorisation of its own.

    Mapped over the runs, those take its compiler up to a minute, and it sorts and relays all the trees for each write.
    """
    sampler = sampler_of(method)
    is_apart = method.traits.factorises or getattr(sampler, "adaptive", False)
    is_for_tpu = not is_on_host() and platform.name() == "tpu"
    return sequential_vmap(type(method).step) if is_apart and is_for_tpu else type(method).step

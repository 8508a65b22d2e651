"""The one door to the C++ kernel. It only ever makes the iterates of `step` sooner."""

from typing import Any

import jax
from jax import Array

from vrjax.core.count import Count
from vrjax.methods.base import Method
from vrjax.native import draws, library, steps
from vrjax.native.products import accelerate
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem

__all__ = ["accelerate", "advance", "has_loop", "obstacle"]


def obstacle(problem: Problem, method: Any) -> str | None:
    """Why the kernel cannot run this method on this problem, or None if it can."""
    if type(problem) is not LinearProblem:
        return "the kernel covers only linear problems"
    if type(problem.loss) not in steps.LOSSES:
        return f"the kernel does not know the loss {type(problem.loss).__name__}"
    if type(method) not in steps.LOOPS:
        return f"the kernel has no loop for {method.name}"
    if type(method.sampler) not in draws.KINDS:
        return f"the kernel does not know the sampler {type(method.sampler).__name__}"
    targets = problem.targets
    if isinstance(targets, jax.Array) and not isinstance(targets, jax.core.Tracer):
        platform = next(iter(targets.devices())).platform
        if platform != "cpu":
            return f"the data is on a {platform} device"
    return library.load_failure()


def has_loop(problem: Problem, method: Method) -> bool:
    return type(method) in steps.LOOPS


def advance(problem: Any, method: Method, state: Any, target: Count, running: Array) -> Any:
    """Some steps towards `target` evaluations, ending no later than the first step that reaches it."""
    return steps.LOOPS[type(method)](steps.Leg(problem, method, target, running), state)

"""The one door to the C++ kernel. It only ever makes the iterates of `step` sooner."""

from typing import Any

import jax
from jax import Array

from vrjax.core.count import Count
from vrjax.methods.augmented_lagrangian import AugmentedLagrangian
from vrjax.methods.base import Method
from vrjax.methods.catalyst import Catalyst
from vrjax.methods.gradient_descent import GradientDescent
from vrjax.methods.lbfgs import Lbfgs
from vrjax.methods.nesterov import Nesterov
from vrjax.methods.newton import Newton
from vrjax.methods.pegasos import Pegasos
from vrjax.methods.preconditioned_svrg import PreconditionedSvrg
from vrjax.methods.sag import Sag
from vrjax.methods.shrinking_sdca import ShrinkingSdca
from vrjax.methods.working_set import WorkingSet
from vrjax.native import draws, library, products, steps
from vrjax.native.draws import accelerate_samplers
from vrjax.native.products import accelerate
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem

__all__ = ["accelerate", "accelerate_samplers", "advance", "has_loop", "obstacle"]

# These spend their time in full passes, which an accelerated problem makes in the kernel.
_FULL_PASS_METHODS = (
    GradientDescent,
    Lbfgs,
    Nesterov,
    Newton,
    PreconditionedSvrg,
    WorkingSet,
    ShrinkingSdca,
    AugmentedLagrangian,
)


def obstacle(problem: Problem, method: Any) -> str | None:
    """Why the kernel cannot run this method on this problem, or None if it can."""
    if problem.devices is not None:
        return "the rows are split over devices"
    if type(problem) is not LinearProblem:
        return "the kernel covers only linear problems"
    if type(problem.loss) not in products.LOSSES:
        return f"the kernel does not know the loss {type(problem.loss).__name__}"
    targets = problem.targets
    if isinstance(targets, jax.Array) and not isinstance(targets, jax.core.Tracer):
        platform = next(iter(targets.devices())).platform
        if platform != "cpu":
            return f"the data is on a {platform} device"
    return (None if type(method) in _FULL_PASS_METHODS else _loop_obstacle(problem, method)) or library.load_failure()


def _loop_obstacle(problem: LinearProblem, method: Any) -> str | None:
    if not has_loop(method):
        return f"the kernel has no loop for {method.name}"
    if isinstance(method, Catalyst):
        return _loop_obstacle(problem, method.inner)
    if problem.penalty is not None:
        return f"the kernel does not know the penalty {type(problem.penalty).__name__}"
    if type(method.sampler) not in draws.KINDS:
        return f"the kernel does not know the sampler {type(method.sampler).__name__}"
    if problem.class_count and (isinstance(method, Sag | Pegasos) or method.sampler.adaptive):
        return "with the multinomial loss, the kernel has neither sag, pegasos nor a sampler that learns"
    if isinstance(method, Sag) and method.line_search and method.batch_size > 1:
        return "the kernel has sag's line search only for batch_size=1"
    return None


def has_loop(method: Method) -> bool:
    return type(method) in steps.LOOPS


def advance(problem: Any, method: Method, state: Any, target: Count, running: Array) -> Any:
    """Some steps towards `target` evaluations, ending no later than the first step that reaches it."""
    return steps.LOOPS[type(method)](steps.Leg(problem, method, target, running), state)[0]

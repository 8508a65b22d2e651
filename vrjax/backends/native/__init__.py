"""The one door to the C++ kernel. It only ever makes the iterates of `step` sooner."""

from typing import Any

import jax
from jax import Array

from vrjax.backends.native import draws, lazy_newton, library, steps
from vrjax.backends.native.draws import accelerate_samplers
from vrjax.backends.native.lazy_newton import Goal
from vrjax.backends.native.products import accelerate
from vrjax.core.arrays import is_on_host
from vrjax.core.trees import PyTree
from vrjax.methods.augmented_lagrangian import AugmentedLagrangian
from vrjax.methods.catalyst import Catalyst
from vrjax.methods.gradient_descent import GradientDescent
from vrjax.methods.lazy_newton import LazyNewton
from vrjax.methods.lbfgs import Lbfgs
from vrjax.methods.nesterov import Nesterov
from vrjax.methods.newton import Newton
from vrjax.methods.parts.base import Method, innermost
from vrjax.methods.pegasos import Pegasos
from vrjax.methods.point_saga import PointSaga
from vrjax.methods.preconditioned_svrg import PreconditionedSvrg
from vrjax.methods.sag import Sag
from vrjax.methods.saga import Saga
from vrjax.methods.sdca import Sdca
from vrjax.methods.shrinking_sdca import ShrinkingSdca
from vrjax.methods.working_set import WorkingSet
from vrjax.problems.linear import LinearProblem
from vrjax.problems.losses import BUILT_IN
from vrjax.problems.streamed import StreamedLinearProblem

__all__ = ["Goal", "accelerate", "accelerate_samplers", "advance", "can_host", "has_loop", "obstacle"]

# These spend their time in full passes, which an accelerated problem makes in the kernel.
_FULL_PASS_METHODS = (
    GradientDescent,
    Lbfgs,
    Nesterov,
    Newton,
    LazyNewton,
    PreconditionedSvrg,
    WorkingSet,
    ShrinkingSdca,
    AugmentedLagrangian,
)


def obstacle(problem: Any, method: Any) -> str | None:
    """Why the kernel cannot run this method, or with None any method, on this problem; or None if it can."""
    if problem.devices is not None:
        return "the rows are split over devices"
    if type(problem) not in (LinearProblem, StreamedLinearProblem):
        return "the kernel covers only linear problems"
    if type(problem.loss) not in BUILT_IN:
        return f"the kernel does not know the loss {type(problem.loss).__name__}"
    targets = problem.targets
    if isinstance(targets, jax.Array) and not isinstance(targets, jax.core.Tracer) and not problem.is_streamed:
        platform = next(iter(targets.devices())).platform
        if platform != "cpu":
            return f"the data is on a {platform} device"
    is_covered = method is None or type(method) in _FULL_PASS_METHODS
    return (None if is_covered else _loop_obstacle(problem, method)) or library.load_failure()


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
        return "with the multinomial loss, the kernel does not support sag, pegasos or adaptive samplers"
    if isinstance(method, Sag) and method.line_search and method.batch_size > 1:
        return "the kernel has sag's line search only for batch_size=1"
    return None


def has_loop(method: Method) -> bool:
    is_plain = getattr(method, "is_plain", True)
    return (type(method) in steps.LOOPS and is_plain) or (type(method) is LazyNewton and is_on_host())


def can_host(method: Method) -> bool:
    """Whether all but the steps of this default can run on the host, as the kernel's loop needs."""
    return type(innermost(method)) in (Saga, PointSaga, Sdca)


def advance(problem: Any, method: Method, state: PyTree, goal: Goal, running: Array) -> PyTree:
    """Some steps towards the goal."""
    if type(method) is LazyNewton:
        return lazy_newton.advance(problem, method, state, goal)
    return steps.LOOPS[type(method)](steps.Leg(problem, method, goal.target, running), state)[0]

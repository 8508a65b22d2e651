"""`solve`, the driver's public face."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import jax
import numpy as np
from jax import Array

from vrjax._compat import lbfgs as former_lbfgs
from vrjax.backends import detour
from vrjax.backends.runtime import meshes, modes, transfers, varying
from vrjax.core import checks
from vrjax.core.checks import Scalar
from vrjax.core.trees import PyTree
from vrjax.driver import debug_nans, host_loop
from vrjax.driver.arguments import (
    Backend,
    check_state,
    checked_method,
    checked_params,
    make_job,
    pruned,
    resumed_default,
)
from vrjax.driver.derivatives import Derivative, as_derivative
from vrjax.driver.job import Job
from vrjax.driver.result import Result
from vrjax.methods.parts.base import Method
from vrjax.problems import reader
from vrjax.problems.base import Problem
from vrjax.problems.split import gathered
from vrjax.samplers.bits import key_words


@modes.for_problem
@detour.when_small
@meshes.automatic("problem", "method", "key", "max_passes", "tol", "params", "state")
def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    key: Array | None = None,
    max_passes: Scalar = 1000,
    tol: Scalar | None = None,
    params: PyTree | None = None,
    state: PyTree = None,
    trace: bool = False,
    progress: bool = False,
    backend: Backend = "auto",
    metric: Callable[[PyTree], PyTree] | None = None,
    derivative: Literal["unrolled", "implicit"] | Derivative = "unrolled",
) -> Result:
    """Minimise a problem. It works under `jit`, `vmap` and `grad`.

    Derivatives flow through the result's params, objective and state.

    Ctrl-C raises `KeyboardInterrupt` as usual; the exception's `result` holds the run so far.

    Args:
        problem: What to minimise.
        method: By default `solve` chooses one, and `result.method` says which.
        key: A JAX random key; seed 0 by default.
        max_passes: This call's budget, in units of n gradient or prox evaluations. The run stops at the first
            step that reaches it.
        tol: The relative tolerance. The run stops once the duality gap has fallen to this fraction of the suboptimality
            at the problem's own start, and is also small compared with the objective. Without a gap, the gradient is
            used instead, in the norm of the inverse Hessian. The default is 1e-8 in float64, and otherwise 1e-4. With 0
            the run uses all of `max_passes`.
        params: Start from here.
        state: Resume from an earlier `result.state`, with the same method, or with none if `solve` chose it.
        trace: Record the objective and the gap after each pass.
        progress: Show a progress bar. There is none under `jit` or `vmap`.
        backend: "native" insists on the C++ kernel, "jax" avoids it, and "auto" takes it where it applies. Unless it
            is "jax", a small linear problem on a GPU or TPU is solved on the CPU.
        metric: `metric(params)`, a number or a dict of numbers, such as a held-out loss. It is compiled, and recorded
            in `trace.metric` after each pass. It implies `trace=True`.
        derivative: What `grad` differentiates: `derivatives.of_steps()`, or `derivatives.of_minimum()`, for which
            "implicit" is short. The default, "unrolled", differentiates the steps, but switches to the minimum if the
            run ends before their derivative has converged, as it does after a warm start. The manual's page on
            derivatives gives the exact rule.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem)
        >>> print(result.method.name, result.status, result.params.coef.round(2))
        lazy_newton converged [2.5]
    """
    problem = gathered(problem) if backend == "native" else problem
    is_traced = checks.is_traced((problem, method, key, max_passes, tol, params, state)) or transfers.is_inside_jit()
    state, kind = former_lbfgs.migrated(problem, state), as_derivative(derivative)
    if is_traced and getattr(problem, "is_streamed", False):
        reader.refuse("solve under jit, vmap or grad")
    if (is_default := method is None) and state is None:
        method = checked_method(problem, None, is_traced and kind.needs_steps, None if is_traced else backend)
    elif is_default:
        method, params, state = resumed_default(problem, params, state)
    job = pruned(make_job(problem, method, max_passes, tol, trace, backend, metric))
    kind.check(job)
    if state is not None:
        check_state(job, state, key, params)
    else:
        key = np.zeros(2, np.uint32) if key is None else key_words(key)  # type: ignore[assignment]
        params = None if params is None else checked_params(problem, params)

    with jax.debug_nans(False):  # the loop holds NaN for what it does not know yet
        if is_traced or checks.is_traced(job.metric):
            is_tested = checks.is_traced(job.tol) or job.tol > 0
            budget = None if checks.is_traced(max_passes) else float(max_passes)
            return varying.alone(partial(kind.run, budget, is_tested), _loss, job, key, params, state)
        result = host_loop.run(job, (key, params, state), float(max_passes), progress, is_default)
    if jax.debug_nans.value:
        debug_nans.raise_at_first(job, (key, params, state), result)
    return result


def _loss(job: Job, *start: PyTree) -> Array:
    return job.problem.mean_loss(job.problem.initial_params())

"""`solve`, the driver's public face."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from vrjax import loop, traced
from vrjax.core import checks, meshes, varying
from vrjax.core.checks import Scalar
from vrjax.core.trees import PyTree
from vrjax.driver import compiling, minimum, nans
from vrjax.driver.review import review_one
from vrjax.jobs import Backend, check_state, checked_method, checked_params, first_fuel, make_job, method_of_state
from vrjax.methods.base import Method
from vrjax.methods.shrinking_sdca import ShrinkingSdca, ShrinkingSdcaState
from vrjax.problems.base import Problem
from vrjax.problems.split import gathered
from vrjax.result import Result, Status
from vrjax.samplers.bits import key_words
from vrjax.slices import has_moved, progress_bar, slices, to_host

_COMPILED: set[int] = set()


@meshes.automatic("problem", "method", "key", "max_passes", "tol", "params", "state")
def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    key: Array | None = None,
    max_passes: Scalar = 1000,
    tol: Scalar | None = None,
    params: PyTree | None = None,
    state: Any = None,
    trace: bool = False,
    progress: bool = False,
    backend: Backend = "auto",
    metric: Callable[[PyTree], Any] | None = None,
    derivative: Literal["unrolled", "implicit"] = "unrolled",
) -> Result:
    """Minimise a problem. It works under `jit`, `vmap` and `grad`.

    Derivatives flow through the result's params, objective and state. By default they are those of the steps taken,
    on the JAX path, with the draws and the number of steps fixed, and their memory grows with `max_passes`. A warm
    start that converges, or a preconditioned method at its minimum, gives the minimum's own derivative. The
    methods `working_set` and `shrinking_sdca` borrow that of a run by another method, from the same start.

    Ctrl-C raises `KeyboardInterrupt` as usual; the exception's `result` holds the run so far.

    Args:
        problem: What to minimise.
        method: By default the library chooses, and `result.method` says what.
        key: A JAX random key; seed 0 by default.
        max_passes: This call's budget, in units of n gradient or prox evaluations. The run stops at the first
            step that reaches it.
        tol: Stop when the duality gap, or else the gradient in the norm of the inverse Hessian, is this fraction
            of what it is at the problem's own starting point, and is small beside the objective too. The default
            is 1e-8 in float64, else 1e-4. With 0 the run goes on to `max_passes`.
        params: Start from here.
        state: Resume from an earlier `result.state`, with the same method, or with none if `solve` chose it.
        trace: Record the objective and the gap after each pass.
        progress: Show a progress bar. There is none under `jit` or `vmap`.
        backend: "native" insists on the C++ kernel, "jax" avoids it, and "auto" takes it where it applies.
        metric: `metric(params)`, a number or a dict of numbers, such as a held-out loss. It is compiled, and fills
            `trace.metric` at each entry of the trace, which it turns on.
        derivative: With "implicit", the derivative is that of the minimum, in the penalties, weights and data. It
            costs about one more solve whatever `max_passes` is, and is right if the run has converged. It is NaN
            where the minimum is not unique.
    """
    problem = gathered(problem) if backend == "native" else problem
    # Inside an enclosing jit even concrete arguments give traced results.
    is_traced = checks.is_traced((problem, method, key, max_passes, tol, params, state, jax.device_put(0)))
    if method is None:
        must_unroll = is_traced and derivative == "unrolled"
        method = checked_method(problem, None, must_unroll) if state is None else method_of_state(problem, state)
        if isinstance(state, ShrinkingSdcaState) and not isinstance(method, ShrinkingSdca) and params is None:
            params, state = state.best, None  # a default run may be resumed with a penalty that its dual cannot take
    job = make_job(problem, method, max_passes, tol, trace, backend, metric)
    _check_derivative(derivative, problem)
    if state is not None:
        check_state(job, state, key, params)
    else:
        key = np.zeros(2, np.uint32) if key is None else key_words(key)  # type: ignore[assignment]
        params = None if params is None else checked_params(problem, params)

    with jax.debug_nans(False):  # the loop holds NaN for what it does not know yet
        if is_traced or checks.is_traced(job.metric):
            is_tested = checks.is_traced(job.tol) or job.tol > 0
            if derivative == "implicit":
                return varying.alone(partial(traced.run_to_minimum, is_tested), _loss, job, key, params, state)
            budget = None if checks.is_traced(max_passes) else float(max_passes)
            return varying.alone(partial(traced.run, budget, is_tested), _loss, job, key, params, state)
        result = _run_from_host(job, (key, params, state), float(max_passes), progress)
    if jax.debug_nans.value:
        nans.raise_at_first(job, (key, params, state), result)
    return result


def _loss(job: loop.Job, *start: Any) -> Array:
    return job.problem.mean_loss(job.problem.initial_params())


def _check_derivative(derivative: str, problem: Problem) -> None:
    if derivative not in ("unrolled", "implicit"):
        raise ValueError(f'derivative must be "unrolled" or "implicit", got {derivative!r}.')
    if derivative == "implicit" and (obstacle := minimum.obstacle(problem)):
        raise ValueError(f'derivative="implicit" cannot be taken, since {obstacle}. Use derivative="unrolled".')


def _run_from_host(job: loop.Job, start: tuple[Any, ...], max_passes: float, progress: bool) -> Result:
    problem, runner = job.problem, _Runner(job)
    carry = runner.begin(*start)
    try:
        with progress_bar(job.method.name if progress else None, max_passes) as show, compiling.quiet_blas(job):
            for carry in slices(runner.proceed, carry, first_fuel(job), bool(problem.devices)):  # noqa: B020
                show(carry)
    except KeyboardInterrupt as interrupt:
        interrupt.result = _trimmed(loop.finish(job, carry, interrupted=True))  # type: ignore[attr-defined]
        raise
    is_unmet = np.asarray(carry.status) in (Status.OUT_OF_BUDGET, Status.PRECISION_LIMIT)
    if problem.dtype == np.float32 and 0 < job.tol < 1e-6 and is_unmet:
        remedy = "Raise it, or use float64 data with jax.config.update('jax_enable_x64', True)."
        warnings.warn(f"tol={job.tol:g} was not met, and may be below what float32 can reach. {remedy}", stacklevel=4)
    return _trimmed(loop.finish(job, carry))


class _Runner:
    """Runs one job from the host, and compiles only the programs that it comes to need."""

    def __init__(self, job: loop.Job) -> None:
        lean = job.method.lean(job.problem)
        self.job, self.running = job, job if lean is job.method else replace(job, method=lean, may_decline=True)
        self.steps = compiling.proceed(job)

    def begin(self, *start: Any) -> loop.Carry:
        self._compile_side_by_side(*start)
        return loop.begin(self.running, *start)

    def proceed(self, carry: loop.Carry, fuel: int) -> loop.Carry:
        after = self.steps(self.running, carry, fuel)
        if to_host(after.in_doubt):
            return review_one(self.job, after)
        if self.running.may_decline and not has_moved(carry, after):
            self.running = self.job
            return self.proceed(carry, fuel)
        return after

    def _compile_side_by_side(self, *start: Any) -> None:
        """XLA compiles a program mostly on one core, and a first call needs three. This only fills `jit`'s caches."""
        leaves, structure = jax.tree.flatten((self.running, start))
        layout = structure, *((getattr(leaf, "shape", None), getattr(leaf, "dtype", None)) for leaf in leaves)
        if hash(layout) in _COMPILED or self.job.problem.devices:
            return
        begin = loop.begin.lower(self.running, *start)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(begin.compile)
            carry = loop.begin.eval_shape(self.running, *start)
            pool.submit(loop.finish.lower(self.job, carry).compile)
            self.steps.lower(self.running, carry, 1).compile()
        _COMPILED.add(hash(layout))


def _trimmed(result: Result) -> Result:
    if result.trace is None:
        return result
    used = int(np.sum(~np.isnan(result.trace.passes)))
    return replace(result, trace=jax.tree.map(lambda column: jax.device_put(np.asarray(column)[:used]), result.trace))

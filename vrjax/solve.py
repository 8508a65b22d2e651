"""`solve`, the driver's public face."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from vrjax import loop, traced
from vrjax.core import checks
from vrjax.core.checks import Scalar
from vrjax.core.trees import PyTree
from vrjax.driver import compiling
from vrjax.driver.review import review_one
from vrjax.jobs import Backend, check_state, checked_params, first_fuel, make_job, method_of_state
from vrjax.methods.base import Method
from vrjax.problems.base import Problem
from vrjax.result import Result, Status
from vrjax.samplers.bits import key_words
from vrjax.slices import has_moved, progress_bar, slices, to_host

_COMPILED: set[int] = set()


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
) -> Result:
    """Minimise a problem. It works under `jit`, `vmap` and `grad`.

    Derivatives come from the JAX path, and flow through the result's params, objective and state. They hold the
    draws and the number of steps fixed, and their memory grows with `max_passes`. A preconditioned method that has
    reached the minimum gives the minimum's own derivative.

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
    """
    if state is not None and method is None:
        method = method_of_state(problem, state)
    job = make_job(problem, method, max_passes, tol, trace, backend)
    if state is not None:
        check_state(job, state, key, params)
    else:
        key = np.zeros(2, np.uint32) if key is None else key_words(key)  # type: ignore[assignment]
        params = None if params is None else checked_params(problem, params)

    # Inside an enclosing jit even concrete arguments give traced results.
    if checks.is_traced((job, key, params, state, jax.device_put(0))):
        budget = None if checks.is_traced(max_passes) else float(max_passes)
        return traced.run(budget, checks.is_traced(job.tol) or job.tol > 0, job, key, params, state)

    runner = _Runner(job)
    carry = runner.begin(key, params, state)
    try:
        with progress_bar(job.method.name if progress else None, float(max_passes)) as show, compiling.quiet_blas(job):
            for carry in slices(runner.proceed, carry, first_fuel(job), bool(problem.devices)):  # noqa: B020
                show(carry)
    except KeyboardInterrupt as interrupt:
        interrupt.result = _trimmed(loop.finish(job, carry, interrupted=True))  # type: ignore[attr-defined]
        raise
    is_unmet = np.asarray(carry.status) in (Status.OUT_OF_BUDGET, Status.PRECISION_LIMIT)
    if problem.dtype == np.float32 and 0 < job.tol < 1e-6 and is_unmet:
        remedy = "Raise it, or use float64 data with jax.config.update('jax_enable_x64', True)."
        warnings.warn(f"tol={job.tol:g} was not met, and may be below what float32 can reach. {remedy}", stacklevel=2)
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

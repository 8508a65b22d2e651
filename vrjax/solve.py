"""`solve`, the driver's public face."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from vrjax import loop, traced
from vrjax.core import checks
from vrjax.core.checks import Scalar
from vrjax.core.trees import PyTree
from vrjax.jobs import Backend, check_state, checked_params, first_fuel, make_job
from vrjax.methods.base import Method
from vrjax.problems.base import Problem
from vrjax.result import Result, Status
from vrjax.samplers.bits import key_words
from vrjax.slices import progress_bar, slices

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
    draws and the number of steps fixed, and their memory grows with `max_passes`.

    Ctrl-C raises `KeyboardInterrupt` as usual; the exception's `result` holds the run so far.

    Args:
        problem: What to minimise.
        method: By default the library chooses, and `result.method` says what.
        key: A JAX random key; seed 0 by default.
        max_passes: This call's budget, in units of n gradient or prox evaluations. The run stops at the first
            step that reaches it.
        tol: Stop when the duality gap, or without one the norm of the proximal-gradient mapping, is this
            fraction of what it is at the problem's own starting point, where a gap counts as at least 1% of
            the objective. The default is 1e-8 in float64, else 1e-4. With 0 the run goes on to `max_passes`.
        params: Start from here.
        state: Resume from an earlier `result.state`, with the same method.
        trace: Record the objective and the gap after each pass.
        progress: Show a progress bar. There is none under `jit` or `vmap`.
        backend: "native" insists on the C++ kernel, "jax" avoids it, and "auto" takes it where it applies.
    """
    job = make_job(problem, method, max_passes, tol, trace, backend)
    if state is not None:
        check_state(job, state, key, params)
    else:
        key = np.zeros(2, np.uint32) if key is None else key_words(key)  # type: ignore[assignment]
        params = None if params is None else checked_params(problem, params)

    # Inside an enclosing jit even concrete arguments give traced results.
    if checks.is_traced((job, key, params, state, jax.device_put(0))):
        return traced.run(None if checks.is_traced(max_passes) else float(max_passes), job, key, params, state)

    _compile_side_by_side(job, key, params, state)
    carry = loop.begin(job, key, params, state)
    try:
        with progress_bar(job.method.name if progress else None, float(max_passes)) as show:
            for carry in slices(partial(loop.proceed, job), carry, first_fuel(job), bool(problem.devices)):  # noqa: B020
                show(carry)
    except KeyboardInterrupt as interrupt:
        interrupt.result = _trimmed(loop.finish(job, carry, interrupted=True))  # type: ignore[attr-defined]
        raise
    if problem.dtype == np.float32 and 0 < job.tol < 1e-6 and np.asarray(carry.status) == Status.OUT_OF_BUDGET:
        remedy = "Raise it, or use float64 data with jax.config.update('jax_enable_x64', True)."
        warnings.warn(f"tol={job.tol:g} was not met, and may be below what float32 can reach. {remedy}", stacklevel=2)
    return _trimmed(loop.finish(job, carry))


def _compile_side_by_side(job: loop.Job, *start: Any) -> None:
    """XLA compiles a program mostly on one core, and a first call needs three. This only fills `jit`'s caches."""
    leaves, structure = jax.tree.flatten((job, start))
    layout = structure, *((getattr(leaf, "shape", None), getattr(leaf, "dtype", None)) for leaf in leaves)
    if hash(layout) in _COMPILED or job.problem.devices:
        return
    begin = loop.begin.lower(job, *start)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(begin.compile)
        carry = loop.begin.eval_shape(job, *start)
        pool.submit(loop.finish.lower(job, carry).compile)
        loop.proceed.lower(job, carry, 1).compile()
    _COMPILED.add(hash(layout))


def _trimmed(result: Result) -> Result:
    if result.trace is None:
        return result
    used = int(np.sum(~np.isnan(result.trace.passes)))
    return replace(result, trace=jax.tree.map(lambda column: jax.device_put(np.asarray(column)[:used]), result.trace))

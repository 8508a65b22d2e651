"""The host's side of the loop: it runs a fraction of a second at a time, so that Python can see Ctrl-C."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from vrjax.core import transfers
from vrjax.core.devices import to_host
from vrjax.core.modules import changed
from vrjax.driver import compile_options
from vrjax.driver.job import Carry, Job
from vrjax.driver.progress import progress_bar
from vrjax.driver.result import Result, Status
from vrjax.driver.runners import counters, runner_for
from vrjax.problems.linear import LinearProblem
from vrjax.problems.separation import is_separated

SLICE_SECONDS = 0.1
_SEPARATED = (
    "The data is separable, wholly or in part: some rows are fitted ever better as some coefficients grow, so there is "
    "no minimum. The predictions are near their limits, but those coefficients' sizes mean nothing. Give l2 or l1."
)


def run(job: Job, start: tuple[Any, ...], max_passes: float, progress: bool, is_default: bool) -> Result:
    with progress_bar(job.method.name if progress else None, max_passes) as show:
        result = finished(job, start, is_default, show)
    is_unmet = result.status in (Status.OUT_OF_BUDGET, Status.PRECISION_LIMIT)
    if job.problem.dtype == np.float32 and 0 < job.tol < 1e-6 and is_unmet:
        remedy = "Raise it, or use float64 data with jax.config.update('jax_enable_x64', True)."
        warnings.warn(f"tol={job.tol:g} was not met, and may be below what float32 can reach. {remedy}", stacklevel=4)
    is_done = result.status not in (Status.DIVERGED, Status.WORSENED) and job.tol > 0
    with _keeping(job, lambda _: result):
        if is_done and isinstance(job.problem, LinearProblem) and is_separated(job.problem, result.trained):
            warnings.warn(_SEPARATED, stacklevel=4)
    return _handed_over(job, result)


def finished(
    job: Job, start: tuple[Any, ...], is_default: bool, show: Callable[[Carry], None] = lambda _: None
) -> Result:
    runner = runner_for(job, is_default)
    carry = runner.begin(*start)
    with _keeping(job, lambda is_interrupt: runner.finish(carry, is_interrupt)), compile_options.quiet_blas(job):
        for carry in slices(runner.proceed, carry, runner.first_fuel, bool(job.problem.devices)):  # noqa: B020
            show(carry)
    return runner.finish(carry)


@contextmanager
def _keeping(job: Job, so_far: Callable[[bool], Result]) -> Iterator[None]:
    """Gives Ctrl-C, or a stream's fault, the run so far. After a fault no new test is made, since it would read."""
    try:
        yield
    except (KeyboardInterrupt, OSError, ValueError) as error:
        if (is_interrupt := isinstance(error, KeyboardInterrupt)) or job.problem.is_streamed:
            error.result = _handed_over(job, so_far(is_interrupt))  # type: ignore[union-attr]
            error.add_note("The run so far is this exception's `result`. Go on with solve(..., state=result.state).")
        raise


def _handed_over(job: Job, result: Result) -> Result:
    """With JAX's arrays, and without the end of the trace that was not used."""
    if result.trace is not None:
        used = int(np.sum(~np.isnan(result.trace.passes)))
        result = changed(result, trace=jax.tree.map(lambda column: np.asarray(column)[:used], result.trace))
    own = changed(result, method=None, untrained=None)
    own = transfers.beside(own, job.problem)
    return changed(own, method=result.method, untrained=result.untrained)


def slices(proceed: Callable[[Carry, int], Carry], carry: Carry, fuel: int, on_mesh: bool) -> Iterator[Carry]:
    """The carry after each slice, until every run has stopped."""
    quickest = math.inf
    while True:
        began = time.perf_counter()
        before, carry = counters(carry), proceed(carry, fuel)
        finished = not np.any(to_host(carry.status) == Status.RUNNING)
        seconds = time.perf_counter() - began
        yield carry
        if finished:
            return
        if counters(carry) == before:
            raise ValueError(
                "The method's step makes no progress. It must return a state with clock.tick(evaluations)."
            )
        if on_mesh and jax.process_count() > 1:  # all processes must take the same steps
            from jax.experimental import multihost_utils

            seconds = float(multihost_utils.process_allgather(np.float32(seconds)).max())
        # Each slice copies the state, so a large state needs longer slices.
        quickest = min(quickest, seconds)
        fuel = int(min(max(fuel * max(SLICE_SECONDS, 4 * quickest) / seconds, 1), 8 * fuel, 2**30))

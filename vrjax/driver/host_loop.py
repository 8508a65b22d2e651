"""One run from Python: its warnings, and what is left of it after Ctrl-C."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np

from vrjax.backends.runtime import transfers
from vrjax.core import notices
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.driver.job import Carry, Job
from vrjax.driver.progress import progress_bar
from vrjax.driver.result import Result, Status
from vrjax.driver.runner import runner_for
from vrjax.problems.linear import LinearProblem
from vrjax.problems.separation import is_separated

_SEPARATED = (
    "The data is separable, wholly or in part: the loss keeps falling as some coefficients grow, so there is no "
    "minimum. The predictions are usable, but the sizes of those coefficients mean nothing. Add a penalty with l2= or "
    "l1=."
)


def run(job: Job, start: tuple[PyTree, ...], max_passes: float, progress: bool, is_default: bool) -> Result:
    with progress_bar(job.method.name if progress else None, max_passes) as show:
        result = finished(job, start, is_default, show)
    is_unmet = result.status in (Status.OUT_OF_BUDGET, Status.PRECISION_LIMIT)
    if job.problem.dtype == np.float32 and 0 < job.tol < 1e-6 and is_unmet:
        remedy = "Raise it, or use float64 data with jax.config.update('jax_enable_x64', True)."
        notices.warn(f"tol={job.tol:g} was not met, and may be below what float32 can reach. {remedy}")
    is_done = result.status not in (Status.DIVERGED, Status.WORSENED) and job.tol > 0
    with _keeping(job, lambda _: result):
        if is_done and isinstance(job.problem, LinearProblem) and is_separated(job.problem, result.trained):
            notices.warn(_SEPARATED)
    return _handed_over(job, result)


def finished(
    job: Job, start: tuple[PyTree, ...], is_default: bool, show: Callable[[Carry], None] = lambda _: None
) -> Result:
    runner = runner_for(job, is_default)
    carry = runner.begin(*start)
    with _keeping(job, lambda is_interrupt: runner.finish(carry, interrupted=is_interrupt)):
        for carry in runner.slices(carry):  # noqa: B020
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
    return changed(transfers.beside(changed(result, method=None), job.problem), method=result.method)

"""`path`: a run down a grid of one penalty's weights, each started from the last one's solution."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import jax
import numpy as np
from jax import Array

from vrjax.backends import blas, detour, threads
from vrjax.backends.runtime import meshes, modes, transfers
from vrjax.backends.runtime.devices import to_host
from vrjax.core import arrays, checks
from vrjax.core.checks import Scalar
from vrjax.core.clock import Clock
from vrjax.core.modules import changed, with_field
from vrjax.core.trees import PyTree
from vrjax.core.types import NumpyOrJax
from vrjax.driver import host_loop
from vrjax.driver.arguments import Backend, as_count, checked_method, checked_params, make_job
from vrjax.driver.job import Job
from vrjax.driver.result import Status
from vrjax.methods.parts.base import Method
from vrjax.problems import moments, penalties
from vrjax.problems.base import Problem
from vrjax.problems.split import gathered
from vrjax.samplers.bits import words_of_seeds
from vrjax.sweeps.folds import condensed, folds_of, held_out, problems_of
from vrjax.sweeps.grid import axes_of
from vrjax.sweeps.layout import Layout
from vrjax.sweeps.path_values import default_values
from vrjax.sweeps.results import Sweep
from vrjax.sweeps.sweep import checked_seeds
from vrjax.sweeps.table import Kept, Table, kept_of, stacked

if TYPE_CHECKING:
    from tqdm.auto import tqdm


@modes.for_problem
@detour.when_small
@meshes.unset()
def path(
    problem: Problem,
    weight: Literal["l1", "l2"],
    values: NumpyOrJax = None,
    *,
    method: Method | None = None,
    seed: int = 0,
    max_passes: Scalar = 1000,
    tol: Scalar | None = None,
    params: PyTree | None = None,
    trace: bool = False,
    progress: bool = False,
    backend: Backend = "auto",
    metric: Callable[[PyTree], PyTree] | None = None,
    folds: PyTree = None,
) -> Sweep:
    """`solve` for many weights of one penalty, from the largest down, each started where the last one ended.

    That takes far fewer passes than a `sweep`, whose runs all start cold. The result is a `Sweep` with the axes
    `(weight, "seed")`. The options that are not listed here are `solve`'s, and hold for each value.
    After Ctrl-C or a failed read of a stream, the exception's `path` holds the results for any finished weights.

    Args:
        weight: "l1" or "l2". The problem's own value of it is ignored, and its other penalties stay.
        values: A list of weights, whose order the result keeps; or their number, which is 100 by default. Given a
            number, they are evenly spaced on a log scale. For "l1" they start at the least weight that keeps every
            coefficient at zero (with the hinge loss or another penalty, at a bound on it), and end at 1e-4 of that, or
            at 1e-2 if there are more parameters than terms. For "l2" they go from ten times the trace of the mean
            loss's Hessian to 1e-4 of the least curvature of a centred column.
        seed: The key is `jax.random.key(seed)`.
        params: The start for the largest value.
        folds: Cross-validate, as in `sweep`. All folds take the same weights, and `best()` picks one by `held_out`.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared")
        >>> print(vr.path(problem, "l1", [10.0, 5.0, 2.5]).params.coef.ravel().round(1))
        [0. 1. 2.]
    """
    if weight not in ("l1", "l2"):
        raise ValueError(f'weight must be "l1" or "l2", got {weight!r}.')
    problem, method, params = map(meshes.with_automatic_axes, (problem, method, params))
    if checks.is_traced((problem, method, values, max_passes, tol, params)) or transfers.is_inside_jit():
        raise TypeError("path runs on the host, and cannot be traced. Inside jit, use lax.scan of solve.")
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must come from linear_problem or finite_sum, got {type(problem).__name__}.")
    problem = gathered(problem) if backend == "native" or folds is not None else problem
    if np.ndim(values) == 0:
        count = 100 if values is None else checks.whole_number("values, unless it is a list,", values, at_most=10**6)
        values = default_values(problem, weight, count)
    [axis] = axes_of({f"problem.{weight}": values}, problem, checked_method(problem, method))
    ends = [with_field(problem, (weight,), end.item()) for end in (axis.values.min(), axis.values.max())]
    is_default = method is None
    method = checked_method(ends[weight == "l1"], method, on_host=backend)  # what solves this end solves them all
    for end in ends:
        penalties.split(end.l1, end.l2, end.penalty)
        job = make_job(end, method, max_passes, tol, trace, backend, metric)
    [seed] = checked_seeds([seed])
    start = words_of_seeds(np.array([seed]))[0], None if params is None else checked_params(problem, params)

    splits = None if folds is None else folds_of(folds, problem)
    order = np.argsort(-axis.values, kind="stable")
    parts: list[list[tuple[Kept, float]]] = [[] for _ in range(len(splits) if splits else 1)]

    few = condensed(job.problem, splits) if is_default and moments.pay(job.problem, len(order)) else None

    def along(place: int) -> Iterator[tuple[int, Kept, float]]:
        train, test = few[place] if few else problems_of(job.problem, splits[place] if splits else None, [job.method])
        own, loss_of = replace(job, problem=train, budget=as_count(max_passes, train.n)), test and held_out(test)
        for kept in _outcomes(own, is_default, weight, axis.values[order].astype(problem.dtype), *start):
            yield place, kept, loss_of(kept) if loss_of else np.nan

    def so_far() -> Sweep | None:
        if not (count := min(map(len, parts))):
            return None
        table, cells = Table((count, len(parts), 1), problem), np.argsort(np.argsort(order[:count]))
        for place, own in enumerate(parts):
            kept, losses = zip(*own[:count], strict=True)
            table.put((cells, place, np.zeros_like(cells)), stacked(list(kept)))
            table.held_out[cells, place, 0] = losses
        done = axis._replace(name=weight, values=axis.values[np.sort(order[:count])])
        return Sweep.of(Layout.of_grid(job.method, [done], splits, np.array([seed])), table, problem.untrained)

    at_once = None if len(parts) > 1 and threads.can_share(problem) and not few else 1  # a few rows leave only Python
    counter = _counter(method.name if progress else None, len(order) * len(parts))
    try:
        with counter as bar, jax.debug_nans(False), blas.one_thread() if at_once is None else nullcontext():
            for place, kept, loss in threads.interleaved(map(along, range(len(parts))), at_once):
                parts[place].append((kept, loss))
                bar.update()
    except (KeyboardInterrupt, OSError, ValueError) as error:
        error.path = so_far()  # type: ignore[union-attr]
        raise
    return so_far()  # type: ignore[return-value]


def _counter(label: str | None, total: int) -> "tqdm":
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=label, unit="value", disable=label is None)


def _outcomes(
    job: Job, is_default: bool, weight: str, values: np.ndarray, key: Array, params: PyTree
) -> Iterator[Kept]:
    """A method that tunes itself keeps its state. Any other starts anew, since its step depends on the penalty."""
    start: tuple[PyTree, ...] = key, params, None
    keeps_state = job.method.traits.tunes_itself
    with arrays.on_host():
        clock = Clock.start(job.problem.n, jax.device_get(key)).tick(job.problem.n, 0)
    for value in values.tolist():
        result = host_loop.finished(with_field(job, ("problem", weight), value), start, is_default)
        yield jax.tree.map(to_host, kept_of(job, result, None, False))
        if result.status != Status.DIVERGED:
            start = (None, None, changed(result.state, clock=clock)) if keeps_state else (key, result.trained, None)

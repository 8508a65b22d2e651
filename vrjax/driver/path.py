"""`path`: a run down a grid of one penalty's weights, each started from the last one's solution."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core import checks, kept, meshes, trees
from vrjax.core.checks import Scalar
from vrjax.core.devices import to_host
from vrjax.core.modules import recast, with_field
from vrjax.core.trees import PyTree
from vrjax.driver import compile_options, host_loop, loop
from vrjax.driver.arguments import Backend, checked_method, checked_params, make_job
from vrjax.driver.host_loop import SLICE_SECONDS
from vrjax.driver.job import Carry, Job
from vrjax.driver.path_values import default_values
from vrjax.driver.result import Outcome, Status
from vrjax.driver.review import review
from vrjax.driver.runners import runs_on_host
from vrjax.driver.sweep import checked_seeds
from vrjax.driver.sweep_grid import axes_of
from vrjax.driver.sweep_results import Sweep, trimmed
from vrjax.methods.base import Method
from vrjax.problems import penalties
from vrjax.problems.base import Problem
from vrjax.problems.split import gathered
from vrjax.samplers.bits import key_words

_MOST_AT_ONCE = 8  # values to a call of the program, which therefore serves a path of any length


@meshes.unset()
def path(
    problem: Problem,
    weight: Literal["l1", "l2"],
    values: Any = None,
    *,
    method: Method | None = None,
    seed: int = 0,
    max_passes: Scalar = 1000,
    tol: Scalar | None = None,
    params: PyTree | None = None,
    trace: bool = False,
    progress: bool = False,
    backend: Backend = "auto",
    metric: Callable[[PyTree], Any] | None = None,
) -> Sweep:
    """`solve` for many weights of one penalty, from the largest down, each started where the last one ended.

    That takes far fewer passes than a `sweep`, whose runs all start cold. The result is a `Sweep` with the axes
    `(weight, "seed")`. The options that are not listed here are `solve`'s, and hold for each value.

    Args:
        weight: "l1" or "l2". The problem's own value of it is ignored, and its other penalties stay.
        values: The weights, in the order that the result should have; or how many, by default 100. Those are evenly
            spaced in the logarithm. For "l1" they start at the least that keeps every coefficient at zero (with the
            hinge loss or another penalty, at a bound on it), and for "l2" at the mean loss's largest curvature. They
            end at 1e-4 of that, or for "l1" at 1e-2 if there are more parameters than terms.
        seed: The key is `jax.random.key(seed)`.
        params: The start for the largest value.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared")
        >>> print(vr.path(problem, "l1", [10.0, 5.0, 2.5]).params.coef.ravel().round(1))
        [0. 1. 2.]
    """
    if weight not in ("l1", "l2"):
        raise ValueError(f'weight must be "l1" or "l2", got {weight!r}.')
    problem, method, params = map(meshes.with_automatic_axes, (problem, method, params))
    if checks.is_traced((problem, method, values, max_passes, tol, params, jax.device_put(0))):
        raise TypeError("path runs on the host, and cannot be traced. Inside jit, use lax.scan of solve.")
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must come from linear_problem or finite_sum, got {type(problem).__name__}.")
    problem = gathered(problem) if backend == "native" else problem
    if np.ndim(values) == 0:
        count = 100 if values is None else checks.whole_number("values, unless it is a list,", values, at_most=10**6)
        values = default_values(problem, weight, count)
    [axis] = axes_of({f"problem.{weight}": values}, problem, checked_method(problem, method))
    ends = [with_field(problem, (weight,), end.item()) for end in (axis.values.min(), axis.values.max())]
    method = checked_method(ends[weight == "l1"], method)  # one that can solve this end can solve them all
    for end in ends:
        penalties.split(end.l1, end.l2, end.penalty)
        job = make_job(end, method, max_passes, tol, trace, backend, metric)
    [seed] = checked_seeds([seed])
    start = key_words(jax.random.key(np.uint32(seed))), None if params is None else checked_params(problem, params)

    order, parts = np.argsort(-axis.values, kind="stable"), []
    with _counter(method.name if progress else None, len(order)) as bar, jax.debug_nans(False):
        for part in _outcomes(job, weight, axis.values[order].astype(problem.dtype), *start):
            parts.append(part)
            bar.update(len(part.objective))
    outcome = trimmed(jax.tree.map(lambda *columns: _in_place(columns, order), *parts))
    return Sweep(replace(job, metric=None), [axis._replace(name=weight)], np.array([seed]), outcome)


def _counter(label: str | None, total: int) -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=label, unit="value", disable=label is None)


def _in_place(parts: tuple[np.ndarray, ...], order: np.ndarray) -> np.ndarray:
    whole = np.empty((len(order), 1, *parts[0].shape[1:]), parts[0].dtype)
    for place, row in zip(order, (row for part in parts for row in part), strict=True):
        whole[place, 0] = row
    return whole


def _outcomes(job: Job, weight: str, values: np.ndarray, key: Array, params: PyTree) -> Iterator[Outcome]:
    """Those of a few values at a time, so that Python can see Ctrl-C, and can review a run that is in doubt."""

    def job_at(place: int) -> Job:
        return with_field(job, ("problem", weight), values[place].item())

    if runs_on_host(job):
        yield from _on_host(map(job_at, range(len(values))), key, params)
        return
    compiler = compile_options.Compiler.of(job)
    carry = compiler.jit(loop.begin, kept.layout(params))(job_at(0), key, params, None)
    walk = compiler.jit(_walk, static="weight")
    first, done, count = carry.state, 0, 1
    with compile_options.quiet_blas(job):
        while done < len(values):
            began, ahead = time.perf_counter(), values.take(done + np.arange(_MOST_AT_ONCE + 1), mode="clip")
            made, carry, outcomes = walk(job, weight, ahead, min(count, len(values) - done), key, first, carry)
            made = int(to_host(made))
            yield jax.tree.map(lambda column, made=made: to_host(column)[:made], outcomes)
            done += made
            if to_host(carry.in_doubt):
                carry = kept.jit(review)(job_at(done), carry)
            count = int(np.clip(SLICE_SECONDS * made / (time.perf_counter() - began), 1, _MOST_AT_ONCE))


def _on_host(jobs: Iterator[Job], key: Array, params: PyTree) -> Iterator[Outcome]:
    for job in jobs:
        result = host_loop.finished(job, (key, params, None))
        params = params if result.status == Status.DIVERGED else result.trained
        yield jax.tree.map(lambda leaf: to_host(leaf)[None], recast(result, Outcome))


def _walk(job: Job, weight: str, values: Array, count: int, key: Array, first: Any, carry: Carry) -> Any:
    """Finishes `count` values, unless a run comes to be in doubt. The carry that it returns is the next value's."""

    def job_at(place: Array) -> Job:
        return with_field(job, ("problem", weight), values[place])

    def run(walk: Any) -> Any:
        place, carry, outcomes = walk
        carry = loop.proceed(job_at(place), carry, None)
        found = recast(loop.finish(job, carry), Outcome)
        outcomes = jax.tree.map(lambda column, entry: column.at[place].set(entry), outcomes, found)
        following = lax.cond(carry.in_doubt, lambda: carry, lambda: _warm(job_at(place + 1), key, first, carry))
        return place + jnp.where(carry.in_doubt, 0, 1), following, outcomes

    like = recast(jax.eval_shape(loop.finish, job, carry), Outcome)
    blank = jax.tree.map(lambda leaf: jnp.zeros((_MOST_AT_ONCE, *leaf.shape), leaf.dtype), like)
    return lax.while_loop(lambda walk: (walk[0] < count) & ~walk[1].in_doubt, run, (jnp.int32(0), carry, blank))


def _warm(job: Job, key: Array, first: Any, last: Carry) -> Carry:
    """A method that tunes itself keeps its state. Any other starts anew, since its step depends on the penalty."""
    is_lost = last.status == Status.DIVERGED
    if job.method.traits.tunes_itself:
        return loop.begin(job, None, None, trees.select(is_lost, first, replace(last.state, clock=first.clock)))
    return loop.begin(job, key, trees.select(is_lost, first.params, last.report.params), None)

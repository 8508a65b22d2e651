"""`sweep`: checks its arguments, has the runs made, and puts the results together."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np

from vrjax._compat import defaults
from vrjax._compat.defaults import choose_by_shape
from vrjax.backends.runtime import meshes, modes, transfers
from vrjax.backends.runtime.devices import Devices
from vrjax.core import checks, memory
from vrjax.core.checks import Scalar
from vrjax.core.trees import PyTree
from vrjax.core.types import Data
from vrjax.driver import loop
from vrjax.driver.arguments import Backend, checked_method, length_of_trace, make_job, pruned
from vrjax.driver.default_method import plain_choice
from vrjax.driver.job import Job
from vrjax.driver.progress import progress_bar
from vrjax.methods.parts.base import Method
from vrjax.problems import reader
from vrjax.problems.base import Problem
from vrjax.problems.split import gathered
from vrjax.samplers.bits import words_of_seeds
from vrjax.sweeps import grid as grids
from vrjax.sweeps import rounds, ways
from vrjax.sweeps.cells import Cells, Given, Settings
from vrjax.sweeps.checkpoint import Checkpoint, stored_record
from vrjax.sweeps.folds import Fold, digest, folds_of
from vrjax.sweeps.grid import values_of
from vrjax.sweeps.halving import Halving
from vrjax.sweeps.identity import identify
from vrjax.sweeps.layout import Layout
from vrjax.sweeps.results import Sweep
from vrjax.sweeps.stages import Callback, Stages
from vrjax.sweeps.starts import Starts
from vrjax.sweeps.ways import Runs

MAX_RUNS = 10**6


@modes.for_problem
@meshes.unset()
def sweep(
    problem: Problem,
    method: Method | Mapping[str, Method] | None = None,
    grid: Settings | None = None,
    seeds: int | Sequence[int] = 1,
    *,
    max_passes: Scalar = 1000,
    tol: Scalar | None = None,
    params: PyTree | None = None,
    trace: bool = False,
    progress: bool = False,
    backend: Backend = "auto",
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    metric: Callable[[PyTree], PyTree] | None = None,
    halving: int | None = None,
    folds: PyTree = None,
    callback: Callback | None = None,
    keep_states: bool = False,
) -> Sweep:
    """`solve` for every combination of settings and seeds. The options that are not listed here are `solve`'s.

    Args:
        method: One method, or a dict of them by name, which makes a first axis, "method". A setting applies to those
            that have it, and "step_size" serves as an optax optimiser's "learning_rate" too.
        grid: Names of settings of the method, its parts or the problem, each with a list of values; or a list of
            points, each a dict of settings, which makes one axis, "point". Where two settings have one name, say whose
            it is: "sampler.theta". Values may be parts, such as samplers, and a dict of them gives their labels.
        seeds: A number of seeds, or a list of them. Seed s is `key=jax.random.key(s)`.
        params: One start for all runs; or a function of a seed's key, which gives each seed its own.
        chunk_size: The most runs at once on a device. By default, as many as fit in a quarter of the memory.
        mesh: Share the runs out over its devices. Each holds all the data.
        checkpoint: A folder to save the progress in. Repeating the call resumes from there.
        halving: Stop bad settings early, by successive halving. With `halving=4`, the best quarter of each method's
            settings continues at each rung, to four times the passes. They are ranked by the metric (its "loss", if it
            is a dict), lowest first. Without a metric they are ranked by the held-out loss, and without folds by the
            objective.
        folds: Cross-validate, over an axis "fold" before the seeds'. Give a count, a fold number for each row, a
            scikit-learn splitter, or what its `split` returns.
        callback: `callback(settings, passes, values)` is called for each entry of each run's trace. `values` is a dict
            with the objective and the metric. It implies `trace=True`.
        keep_states: Keep each run's state, so that `solve` can resume from it.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> runs = vr.sweep(problem, vr.saga(), {"l2": [0.5, 5.0]}, seeds=3)
        >>> runs.objective.shape
        (2, 3)
        >>> print(runs.params.coef[:, 0, 0].round(1))
        [2.5 1. ]
    """
    problem, method, params = map(meshes.with_automatic_axes, (problem, method, params))
    problem = gathered(problem) if mesh is not None or backend == "native" or folds is not None else problem
    if getattr(problem, "is_streamed", False):
        reader.refuse("sweep")
    if checks.is_traced((problem, method, grid, max_passes, tol, params)) or transfers.is_inside_jit():
        raise TypeError("sweep runs on the host, and cannot be traced. Inside jit, use jax.vmap of solve.")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of (settings, passes, values), got {type(callback).__name__}.")
    given, seed_values = Given(grid), checked_seeds(seeds)
    methods = _methods(problem, method, given, checkpoint)
    splits = None if folds is None else folds_of(folds, problem)
    fold_count = len(splits) if splits else 1
    if (count := len(methods) * given.count * fold_count * len(seed_values)) > MAX_RUNS:
        raise ValueError(f"The grid has {count:,} runs; the limit is {MAX_RUNS:,}.")
    chunk_size = None if chunk_size is None else checks.whole_number("chunk_size", chunk_size)
    devices = None if mesh is None else Devices.of(mesh)
    if devices and problem.devices:
        raise ValueError("The problem's rows are already split over a mesh, so sweep cannot take a mesh too.")

    cells, starts = Cells(problem, methods, given, backend), Starts.given(problem, params, seed_values)
    jobs = _jobs(cells, max_passes, tol, trace or callback is not None, backend, metric)
    cuts = None if halving is None else Halving.of(halving, cells.groups, jobs[0], float(max_passes), bool(splits))
    if cuts:  # a rung within the first pass adds an entry to the trace
        length = jobs[0].trace_length and length_of_trace(max_passes + len(cuts.rungs))
        jobs = [replace(job, pause=job.budget, trace_length=length) for job in jobs]
    keys = words_of_seeds(seed_values)
    runs = [
        Runs(job, group.swept, keys, starts, bool(keep_states)) for job, group in zip(jobs, cells.groups, strict=True)
    ]
    _require_room(runs[0], count)
    shapes = [
        ways.block_shape(own, group.size, devices, chunk_size) for own, group in zip(runs, cells.groups, strict=True)
    ]
    width, saved = devices.count if devices else 1, None
    if checkpoint is not None:
        described = _described(cells, splits, cuts) | {
            "seeds": seed_values.tolist(),
            "keep_states": keep_states or None,
        }
        variants: dict[str, Job] = {}
        for group, job in zip(cells.groups, jobs, strict=True):
            variants.setdefault(group.variant, job)
        identity = identify(variants, starts, max_passes=float(max_passes), devices=width, **described)
        shapes = (saved := Checkpoint(checkpoint, identity, shapes)).shapes

    sizes = (
        len(rounds.places(len(keys), np.arange(x.size), shape, width))
        for x, shape in zip(cells.groups, shapes, strict=True)
    )
    label = ", ".join(name or method.name for name, method in methods.items()) if progress else None
    bar = progress_bar(label, float(max_passes), sum(sizes) * fold_count if progress else 1)
    with bar as show, jax.debug_nans(False):  # a grid is expected to have runs that diverge
        stages = Stages(cells, runs, seed_values, splits, float(max_passes), callback)
        table = stages.run(rounds.Rounds(devices, chunk_size, saved, show), shapes, cuts)
    return Sweep.of(Layout.of(cells, splits, seed_values), table, problem.untrained, cuts)


def checked_seeds(seeds: int | Sequence[int]) -> np.ndarray:
    if np.ndim(seeds) == 0:
        return np.arange(checks.whole_number("seeds", seeds, at_most=MAX_RUNS))
    values = values_of("seeds", seeds)
    if values.dtype.kind not in "iu" or values.min() < 0 or values.max() >= 2**32:
        raise ValueError(f"seeds must be a count, or a list of integers from 0 to 2^32 - 1; got {seeds}.")
    return values


def _methods(problem: Problem, method: PyTree, given: Given, checkpoint: PyTree) -> dict[str, Method]:
    """By their labels. That of a lone method is empty."""
    if not isinstance(method, Mapping):
        if method is None:
            return {"": _chosen(_hardest(problem, given.values), given.values, checkpoint)}
        return {"": checked_method(problem, method)}
    if not method or not all(isinstance(label, str) and label for label in method):
        raise ValueError(
            f'A dict of methods needs a name for each, as in {{"SAGA": vrjax.saga()}}; got {list(method)}.'
        )
    return {label: checked_method(_hardest(problem, given.values), own) for label, own in method.items()}


def _jobs(
    cells: Cells, max_passes: Scalar, tol: Scalar | None, trace: bool, backend: Backend, metric: PyTree
) -> list[Job]:
    """One for each group, at its first cell. The metric is traced once."""
    jobs: list[Job] = []
    for group in cells.groups:
        own = group.at(cells.problem, 0)
        job = make_job(
            own.problem, own.method, max_passes, tol, trace or metric is not None, backend, None if jobs else metric
        )
        job = replace(job, metric=jobs[0].metric) if jobs else job
        jobs.append(job if ("problem", "l1") in group.swept else pruned(job))
    return jobs


def _require_room(runs: Runs, count: int) -> None:
    job = runs.job
    each = memory.size_in_bytes(job.problem.params_like) + 4 * job.trace_length * job.problem.dtype.itemsize
    if runs.keeps_state or job.pause:
        each += memory.size_in_bytes(loop.first_shapes(job, runs.keys[0], runs.starts.first, None).state)
    remedy = "Use a smaller grid, or no trace. Halving and keep_states also hold each run's state."
    memory.require_room_on_host(f"The table of {count:,} runs' results", count * each, 3, remedy)


def _described(cells: Cells, folds: list[Fold] | None, halving: Halving | None) -> dict[str, object]:
    """For a checkpoint."""
    described: dict[str, object] = {"grid": [[name, values.tolist()] for name, values in cells.shown.items()]}
    described |= {"methods": None if cells.labels == [""] else cells.labels, "points": not cells.given.is_grid or None}
    return described | {"folds": folds and digest(folds), "halving": halving and [halving.factor, halving.rungs]}


def _chosen(problem: Problem, grid: Mapping[str, Data], checkpoint: str | os.PathLike[str] | None) -> Method:
    """`solve`'s choice. Where that tunes itself, a grid of step sizes or a folder may be for the plain method."""
    method = checked_method(problem, None)
    stored = stored_record(checkpoint) if checkpoint else {}
    step_size = getattr(method, "step_size", None)
    if step_size is None or step_size != stored.get("method.step_size"):
        likeliest = choose_by_shape(problem), method
        if stored and (former := defaults.of_folder(problem, stored, likeliest)):
            return former
    return method if all(grids.has(name, problem=problem) for name in grid) else plain_choice(problem)


def _hardest(problem: Problem, grid: Mapping[str, Data]) -> Problem:
    """The problem for which a method is chosen: one that can solve it can solve the whole grid."""
    for name, pick in (("l1", np.max), ("l2", np.min), ("problem.l1", np.max), ("problem.l2", np.min)):
        if isinstance(problem, Problem) and name in grid:
            problem = replace(problem, **{name[-2:]: pick(values_of(name, grid[name]))})  # type: ignore[arg-type]
    return problem

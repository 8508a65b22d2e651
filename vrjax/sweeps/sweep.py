"""`sweep`: checks a grid, has it run, and puts the results together."""

import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np

from vrjax._compat import defaults
from vrjax._compat.defaults import choose_by_shape
from vrjax.backends.runtime import meshes, transfers
from vrjax.backends.runtime.devices import Devices
from vrjax.core import checks
from vrjax.core.checks import Scalar
from vrjax.core.modules import with_fields
from vrjax.core.trees import PyTree
from vrjax.core.types import Data
from vrjax.driver.arguments import Backend, checked_method, make_job, pruned
from vrjax.driver.default_method import plain_choice
from vrjax.driver.job import Job
from vrjax.driver.progress import progress_bar
from vrjax.methods.parts.base import Method
from vrjax.problems import penalties, reader
from vrjax.problems.base import Problem
from vrjax.problems.split import gathered
from vrjax.sweeps.checkpoint import Checkpoint, stored_record
from vrjax.sweeps.grid import axes_of, check_owner, values_of
from vrjax.sweeps.identity import identify
from vrjax.sweeps.results import Sweep, trimmed
from vrjax.sweeps.rounds import Rounds
from vrjax.sweeps.starts import Starts

MAX_RUNS = 10**6


@meshes.unset()
def sweep(
    problem: Problem,
    method: Method | None = None,
    grid: Mapping[str, Data] | None = None,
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
) -> Sweep:
    """`solve` for every combination of settings and seeds. The options that are not listed here are `solve`'s.

    Args:
        grid: Names of numeric settings of the method, its sampler or the problem, each with a list of values.
            Where two have one name, say whose it is: "sampler.theta". Each value of a static field compiles anew.
        seeds: How many, or which. Seed s is `key=jax.random.key(s)`.
        params: One start for all runs; or a function of a seed's key, which gives each seed its own.
        chunk_size: The most runs at once on a device. By default, as many as fit in a quarter of the memory.
        mesh: Share the runs out over its devices. Each holds all the data.
        checkpoint: A folder to save the progress in. The same call goes on from what it finds there.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> runs = vr.sweep(problem, vr.saga(), {"l2": [0.5, 5.0]}, seeds=3)
        >>> runs.objective.shape
        (2, 3)
        >>> print(runs.params.coef[:, 0, 0].round(1))
        [2.5 1. ]
    """
    problem, method, params = map(meshes.with_automatic_axes, (problem, method, params))
    problem = gathered(problem) if mesh is not None or backend == "native" else problem
    if getattr(problem, "is_streamed", False):
        reader.refuse("sweep")
    grid, seed_values = {} if grid is None else grid, checked_seeds(seeds)
    method = _chosen(_hardest(problem, grid), grid, checkpoint) if method is None else checked_method(problem, method)
    method = method.with_fields_for(grid if isinstance(grid, Mapping) else ())
    axes = axes_of(grid, problem, method)
    runs = math.prod(len(axis.values) for axis in axes) * len(seed_values)
    if runs > MAX_RUNS:
        raise ValueError(f"The grid has {runs:,} runs; the limit is {MAX_RUNS:,}.")
    starts = Starts.given(problem, params, seed_values)
    devices = None if mesh is None else Devices.of(mesh)
    if devices and problem.devices:
        raise ValueError("The problem's rows are already split over a mesh, so sweep cannot take a mesh too.")

    firsts = {axis.path: axis.values[0].item() for axis in axes}

    def job_at(settings: dict[PyTree, PyTree]) -> Job:
        changed = with_fields(SimpleNamespace(problem=problem, method=method), firsts | settings)
        for path in settings:
            check_owner(changed, path)
        penalties.split(changed.problem.l1, changed.problem.l2, changed.problem.penalty)
        return make_job(changed.problem, changed.method, max_passes, tol, trace, backend, metric)

    for axis in axes:  # once traced, a value could no longer be refused
        for value in np.unique(axis.values).tolist():
            job_at({axis.path: value})
    for corner in itertools.product(*({axis.values.min().item(), axis.values.max().item()} for axis in axes)):
        job_at({axis.path: value for axis, value in zip(axes, corner, strict=True)})
    static, swept = [axis for axis in axes if axis.is_static], [axis for axis in axes if not axis.is_static]
    jobs = [
        replace(job_at({axis.path: value for axis, value in zip(static, values, strict=True)}), may_be_batched=True)
        for values in itertools.product(*(axis.values.tolist() for axis in static))
    ]
    jobs = jobs if ("problem", "l1") in firsts else list(map(pruned, jobs))
    if checks.is_traced((jobs, starts)) or transfers.is_inside_jit():
        raise TypeError("sweep runs on the host, and cannot be traced. Inside jit, use jax.vmap of solve.")

    rounds = Rounds(swept, seed_values, starts, devices)
    rounds.plan(jobs, runs, chunk_size)
    if checkpoint is not None:
        described = {"grid": [[axis.name, axis.values.tolist()] for axis in axes], "seeds": seed_values.tolist()}
        described |= {"max_passes": float(max_passes), "devices": rounds.width}
        rounds.checkpoint = Checkpoint(checkpoint, identify(jobs[0], starts, **described), rounds.block_shape)
        rounds.block_shape = rounds.checkpoint.block_shape
    bar = progress_bar(method.name if progress else None, float(max_passes), len(jobs) * len(rounds.places()))
    with bar as show, jax.debug_nans(False):  # a grid is expected to have runs that diverge
        outcomes = [rounds.run(job, number, show) for number, job in enumerate(jobs)]

    def arranged(*parts: np.ndarray) -> np.ndarray:
        whole = np.stack(parts).reshape(*(len(axis.values) for axis in static + swept), *parts[0].shape[1:])
        places = sorted(range(len(axes)), key=lambda place: not axes[place].is_static)
        return np.moveaxis(whole, range(len(axes)), places)

    outcome = trimmed(jax.tree.map(arranged, *outcomes))
    return Sweep(replace(jobs[0], metric=None), axes, seed_values, outcome)  # a lambda could not be pickled


def checked_seeds(seeds: int | Sequence[int]) -> np.ndarray:
    if np.ndim(seeds) == 0:
        return np.arange(checks.whole_number("seeds", seeds, at_most=MAX_RUNS))
    values = values_of("seeds", seeds)
    if values.dtype.kind not in "iu" or values.min() < 0 or values.max() >= 2**32:
        raise ValueError(f"seeds must be a count, or a list of integers from 0 to 2^32 - 1; got {seeds}.")
    return values


def _chosen(problem: Problem, grid: Mapping[str, Data], checkpoint: str | os.PathLike[str] | None) -> Method:
    """`solve`'s choice. Where that tunes itself, a grid of step sizes or a folder may be for the plain method."""
    method = checked_method(problem, None)
    stored = stored_record(checkpoint) if checkpoint else {}
    step_size = getattr(method, "step_size", None)
    if step_size is None or step_size != stored.get("method.step_size"):
        likeliest = choose_by_shape(problem), method
        if stored and (former := defaults.of_folder(problem, stored, likeliest)):
            return former
    plain = plain_choice(problem)
    return plain if any(axis.path[0] == "method" for axis in axes_of(grid, problem, plain)) else method


def _hardest(problem: Problem, grid: Mapping[str, Data]) -> Problem:
    """The problem for which a method is chosen: one that can solve it can solve the whole grid."""
    for name, pick in (("l1", np.max), ("l2", np.min), ("problem.l1", np.max), ("problem.l2", np.min)):
        if isinstance(problem, Problem) and isinstance(grid, Mapping) and name in grid:
            problem = replace(problem, **{name[-2:]: pick(values_of(name, grid[name]))})  # type: ignore[arg-type]
    return problem

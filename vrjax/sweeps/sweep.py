"""`sweep`: cuts a grid into blocks, runs them, and puts their results together."""

import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from vrjax import loop, native
from vrjax.core import checks, memory
from vrjax.core.checks import Scalar
from vrjax.core.devices import Devices
from vrjax.core.trees import PyTree
from vrjax.methods.base import Method
from vrjax.problems import penalties
from vrjax.problems.base import Problem
from vrjax.slices import progress_bar, slices, to_host
from vrjax.solve import Backend, checked_method, checked_params, first_fuel, make_job
from vrjax.sweeps import blocks
from vrjax.sweeps.blocks import Block, Outcome
from vrjax.sweeps.checkpoint import Checkpoint, identify
from vrjax.sweeps.grid import Axis, axes_of, check_owner, values_of, with_settings
from vrjax.sweeps.results import Sweep

MAX_RUNS = 10**6
_MOST_RUNS_AT_ONCE = 4096


def sweep(
    problem: Problem,
    method: Method | None = None,
    grid: Mapping[str, Any] | None = None,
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
) -> Sweep:
    """`solve` for every combination of settings and seeds. The options that are not listed here are `solve`'s.

    Args:
        grid: Names of numeric settings of the method, its sampler or the problem, each with a list of values.
            Where two have one name, say whose it is: "sampler.theta". Each `batch_size` compiles anew.
        seeds: How many, or which. Seed s is `key=jax.random.key(s)`.
        chunk_size: The most runs at once on a device. By default, as many as fit in a quarter of the memory.
        mesh: Share the runs out over its devices. Each holds all the data.
        checkpoint: A folder to save the progress in. The same call goes on from what it finds there.
    """
    grid, seed_values = {} if grid is None else grid, _checked_seeds(seeds)
    method = checked_method(_hardest(problem, grid), method)
    axes = axes_of(grid, problem, method)
    runs = math.prod(len(axis.values) for axis in axes) * len(seed_values)
    if runs > MAX_RUNS:
        raise ValueError(f"The grid has {runs:,} runs; the limit is {MAX_RUNS:,}.")
    params = None if params is None else checked_params(problem, params)
    devices = None if mesh is None else Devices.of(mesh)
    if devices and problem.devices:
        raise ValueError("The problem's rows are already split over a mesh, so sweep cannot take a mesh too.")

    def job_at(settings: dict[Any, Any]) -> loop.Job:
        changed = with_settings(_Pair(problem, method), {axis.path: axis.values[0].item() for axis in axes} | settings)
        for path in settings:
            check_owner(changed, path)
        penalties.split(changed.problem.l1, changed.problem.l2, changed.problem.penalty)
        return make_job(changed.problem, changed.method, max_passes, tol, trace, backend)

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
    if checks.is_traced((jobs, params, jax.device_put(0))):
        raise TypeError("sweep runs on the host, and cannot be traced. Inside jit, use jax.vmap of solve.")

    runner = _Runner(swept, seed_values, params, devices)
    runner.plan(jobs, runs, chunk_size)
    if checkpoint is not None:
        described = {"grid": [[axis.name, axis.values.tolist()] for axis in axes], "seeds": seed_values.tolist()}
        described |= {"max_passes": float(max_passes), "trace": bool(trace), "devices": runner.width}
        runner.checkpoint = Checkpoint(checkpoint, identify(jobs[0], params, **described), runner.block_shape)
        runner.block_shape = runner.checkpoint.block_shape
    with progress_bar(method.name if progress else None, float(max_passes), len(jobs) * len(runner.rounds())) as show:
        outcomes = [runner.run(job, number, show) for number, job in enumerate(jobs)]

    def arranged(*parts: np.ndarray) -> np.ndarray:
        whole = np.stack(parts).reshape(*(len(axis.values) for axis in static + swept), *parts[0].shape[1:])
        places = sorted(range(len(axes)), key=lambda place: not axes[place].is_static)
        return np.moveaxis(whole, range(len(axes)), places)

    outcome = jax.tree.map(arranged, *outcomes)
    if trace:
        used = int(np.max(np.sum(~np.isnan(outcome.trace.passes), axis=-1)))
        outcome = outcome._replace(trace=jax.tree.map(lambda column: column[..., :used], outcome.trace))
    return Sweep(jobs[0], axes, seed_values, outcome)


class _Pair:
    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method = problem, method


class _Runner:
    """Runs one job's cells and seeds, a round at a time. A round is one block on each device."""

    def __init__(self, swept: list[Axis], seeds: np.ndarray, params: PyTree, devices: Devices | None) -> None:
        self.paths, self.params, self.devices = tuple(axis.path for axis in swept), params, devices
        self.values = [column.ravel() for column in np.meshgrid(*(axis.values for axis in swept), indexing="ij")]
        self.keys = np.stack([np.zeros_like(seeds), seeds], axis=1).astype(np.uint32)
        self.shape = len(seeds), math.prod(len(axis.values) for axis in swept)
        self.width, self.block_shape = 1 if devices is None else devices.count, self.shape
        self.checkpoint: Checkpoint | None = None

    def plan(self, jobs: list[loop.Job], runs: int, chunk_size: int | None) -> None:
        carry = loop.begin.eval_shape(jobs[0], self.keys[0], self.params, None)
        kept = runs * memory.size_in_bytes((carry.report, carry.trace))
        memory.require_room(f"The table of {runs:,} runs' results", kept, 3, "Use a smaller grid, or no trace.")
        if chunk_size is None:  # a slice holds a carry, its successor and their temporaries
            needed = 3 * memory.size_in_bytes(carry) + _full_pass_bytes(jobs[0].problem)
            fitting = memory.capacity() / 4 / jax.local_device_count() / needed
            chunk_size = int(np.clip(fitting, 1, _MOST_RUNS_AT_ONCE))
        room = min(checks.whole_number("chunk_size", chunk_size), -(-math.prod(self.shape) // self.width))
        # Cells first, since they share their rows. Blocks are evened out, so that little of the last is filling.
        cells = _even_part(self.shape[1], room)
        self.block_shape = _even_part(self.shape[0], room // cells), cells

    def rounds(self) -> list[list[tuple[np.ndarray, np.ndarray]]]:
        """The seeds' and the cells' numbers of each block. Short blocks and rounds repeat their last entry."""
        parts = (
            [np.minimum(first + np.arange(size), total - 1) for first in range(0, total, size)]
            for total, size in zip(self.shape, self.block_shape, strict=True)
        )
        every: list[Any] = list(itertools.product(*parts))
        every += every[-1:] * (-len(every) % self.width)
        return [every[first : first + self.width] for first in range(0, len(every), self.width)]

    def run(self, job: loop.Job, number: int, show: Callable[..., None]) -> Outcome:
        """The outcomes, with the axes (cells, seeds)."""
        rounds, params, whole = self.rounds(), self.params, None
        if self.devices:
            job, params = self.devices.copy_to_all((job, params))
            job = replace(job, use_kernel=job.use_kernel and native.obstacle(job.problem, job.method) is None)
        programs = blocks.programs(job, params, self.paths, self._block(*rounds[0][0]), self.devices)
        for round_, places in enumerate(rounds, number * len(rounds)):
            outcome = self._run_round(programs, job, params, [self._block(*place) for place in places], round_, show)
            if whole is None:
                whole = jax.tree.map(lambda leaf: np.empty((*self.shape, *leaf.shape[3:]), leaf.dtype), outcome)
            for target, found in zip(jax.tree.leaves(whole), jax.tree.leaves(outcome), strict=True):
                for place, part in zip(places, found, strict=True):
                    target[np.ix_(*place)] = part
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), whole)

    def _block(self, seeds: np.ndarray, cells: np.ndarray) -> Any:
        block: Any = self.keys[seeds], cells.astype(np.uint32), tuple(column[cells] for column in self.values)
        return Block(*block)

    def _run_round(
        self, programs: blocks.Programs, job: loop.Job, params: PyTree, own: list[Block], round_: int, show: Callable
    ) -> Outcome:
        block = own[0] if self.devices is None else self.devices.place(jax.tree.map(lambda *x: np.stack(x), *own))
        saved = self.checkpoint
        if saved and saved.is_finished(round_):
            shapes = jax.eval_shape(programs.begin, block, job, params)
            return saved.outcome(round_, jax.eval_shape(programs.finish, (block, shapes), job))
        carry = programs.begin(block, job, params)
        if saved:
            carry = saved.resume(round_, carry)
        fuel, on_mesh = first_fuel(job, math.prod(self.block_shape)), bool(self.devices or job.problem.devices)
        for carry in slices(lambda c, fuel: programs.proceed((block, c), job, fuel), carry, fuel, on_mesh):  # noqa: B020
            show(carry, round_)
            if saved:
                saved.save_if_due(round_, carry)
        show(carry._replace(limit=carry.state.clock.evaluations), round_)  # complete, even if its runs stopped early
        outcome = jax.tree.map(to_host, programs.finish((block, carry), job))
        outcome = outcome if self.devices else jax.tree.map(lambda leaf: leaf[None], outcome)
        if saved:
            saved.finish(round_, outcome)
        return outcome


def _full_pass_bytes(problem: Problem) -> int:
    """What a run needs for each term's scores, loss and derivative, even if its method keeps no table."""
    return 4 * problem.n * problem.scores_per_term * problem.dtype.itemsize


def _even_part(total: int, most: int) -> int:
    return -(-total // -(-total // most))


def _checked_seeds(seeds: Any) -> np.ndarray:
    if np.ndim(seeds) == 0:
        return np.arange(checks.whole_number("seeds", seeds, at_most=MAX_RUNS))
    values = values_of("seeds", seeds)
    if values.dtype.kind not in "iu" or values.min() < 0 or values.max() >= 2**32:
        raise ValueError(f"seeds must be a count, or a list of integers from 0 to 2^32 - 1; got {seeds}.")
    return values


def _hardest(problem: Any, grid: Any) -> Any:
    """The problem for which a method is chosen: one that can solve it can solve the whole grid."""
    for name, pick in (("l1", np.max), ("l2", np.min), ("problem.l1", np.max), ("problem.l2", np.min)):
        if isinstance(problem, Problem) and isinstance(grid, Mapping) and name in grid:
            problem = replace(problem, **{name[-2:]: pick(values_of(name, grid[name]))})  # type: ignore[arg-type]
    return problem

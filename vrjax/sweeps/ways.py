"""The two ways to make a round's runs, side by side or one by itself, and which suits a job."""

import functools
import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from vrjax.backends import native, threads
from vrjax.backends.runtime.devices import Devices, to_host
from vrjax.core import arrays, memory, trees
from vrjax.core.modules import Path, changed, with_fields
from vrjax.core.trees import PyTree
from vrjax.driver import loop, stepwise
from vrjax.driver.job import Carry, Job
from vrjax.driver.runner import Runner, compiled_runner, runner_for, runs_in_numpy
from vrjax.methods.parts.base import has_own_code
from vrjax.problems.assessment import Baseline
from vrjax.sweeps import blocks
from vrjax.sweeps.blocks import Block
from vrjax.sweeps.checkpoint import Shape
from vrjax.sweeps.starts import Starts
from vrjax.sweeps.table import Kept, at, kept_of, stacked

_MOST_RUNS_AT_ONCE = 4096
_MOST_RUNS_IN_NUMPY = 256  # more would take longer than to compile the whole loop

Place = tuple[np.ndarray, np.ndarray]  # the numbers of a block's seeds, and of its cells
Paused = dict[tuple[int, int], Carry]  # by those numbers


class Runs(NamedTuple):
    """What the runs of one group have in common."""

    job: Job
    swept: dict[Path, np.ndarray]
    keys: np.ndarray
    starts: Starts
    keeps_state: bool


def block_shape(runs: Runs, cells: int, devices: Devices | None, chunk_size: int | None) -> Shape:
    """Cells first, since they share their rows. Blocks are evened out, so that little of the last is filling."""
    job, seeds = runs.job, len(runs.keys)
    is_in_numpy = job.pause is None and seeds * cells <= _MOST_RUNS_IN_NUMPY and runs_in_numpy(job, False)
    if devices is None and (is_in_numpy or stepwise.suits(job)):
        return 1, 1
    if chunk_size is None:  # a slice holds a carry, its successor and their temporaries
        carry = loop.first_shapes(job, runs.keys[0], runs.starts.first, None)
        needed = 3 * memory.size_in_bytes(carry) + job.problem.bytes_of_a_pass
        fitting = memory.capacity_of_each(devices or job.problem.devices) / 4 / needed
        is_apart = has_own_code(job.method) and blocks.loses_branches(job, carry.state)
        chunk_size = 1 if is_apart else int(np.clip(fitting, 1, _MOST_RUNS_AT_ONCE))
    room = min(chunk_size, math.ceil(seeds * cells / (devices.count if devices else 1)))
    return even_part(seeds, room // even_part(cells, room)), even_part(cells, room)


def even_part(total: int, most: int) -> int:
    return math.ceil(total / math.ceil(total / most))


class SideBySide:
    """A round is one block on each device. What it gives has the axes (devices, seeds, cells)."""

    can_be_saved, can_share_cores = True, False

    def __init__(self, runs: Runs, first: Place, devices: Devices | None) -> None:
        job, params = replace(runs.job, may_be_batched=True), runs.starts.shared
        self.runs, self.devices, self.on_host = runs, devices, job
        if devices:
            job, params = devices.copy_to_all((job, params))
            job = replace(job, use_kernel=job.use_kernel and native.obstacle(job.problem, job.method) is None)
        self.job, self.params = job, params
        self.programs = blocks.programs(job, params, tuple(runs.swept), self._block(*first), devices, runs.keeps_state)

    def started(self, places: list[Place], paused: Paused) -> tuple[Runner, Carry]:
        runner = self._runner(places)
        if not paused:
            return runner, runner.begin(self.params)
        with arrays.on_host():
            own = [
                [[loop.revived(self.on_host, paused[s, c]) for c in cells] for s in seeds] for seeds, cells in places
            ]
        return runner, self._placed(list(map(self.programs.packed, own)))

    def ended(self, runner: Runner, carry: Carry) -> Kept:
        return self.on_all_axes(runner.finish(carry))

    def shapes(self, places: list[Place]) -> Kept:
        runner = self._runner(places)
        return _with_axes(jax.eval_shape(lambda: runner.finish(runner.begin(self.params))), 0 if self.devices else 1)

    def on_all_axes(self, tree: PyTree) -> PyTree:
        tree = jax.tree.map(lambda leaf: leaf if trees.is_key(leaf) else to_host(leaf), tree)
        return tree if self.devices else at(tree, None)

    def _runner(self, places: list[Place]) -> Runner:
        return self.programs.runner(self.job, self._placed([self._block(*place) for place in places]))

    def _placed(self, parts: list[PyTree]) -> PyTree:
        return self.devices.place(stacked(parts)) if self.devices else parts[0]

    def _block(self, seeds: np.ndarray, cells: np.ndarray) -> Block:
        values = tuple(column[cells] for column in self.runs.swept.values())
        block: PyTree = self.runs.keys[seeds], cells.astype(np.uint32), values, self.runs.starts.of(seeds)
        return Block(*block)


class InTurn:
    """A round is one run, made as `solve` would make it."""

    def __init__(self, runs: Runs) -> None:
        self.runs, job = runs, runs.job
        self.is_in_numpy = job.pause is None and runs_in_numpy(job, False)
        self.can_be_saved = not self.is_in_numpy  # there the state's layout may change during a run
        self.can_share_cores = threads.can_share(job.problem) and not self.is_in_numpy  # whose passes have threads
        self._baselines: dict[tuple, Baseline] = {}
        self._lock = threading.Lock()

    def started(self, places: list[Place], paused: Paused) -> tuple[Runner, Carry]:
        [([seed], [cell])] = places
        runner = self._runner(cell)
        if not paused:
            return runner, runner.begin(*self._start(seed))
        with arrays.on_host():
            return runner, loop.revived(runner.job, paused[seed, cell])

    def ended(self, runner: Runner, carry: Carry) -> Kept:
        return self.on_all_axes(kept_of(runner.job, runner.finish(carry), carry, self.runs.keeps_state))

    def shapes(self, places: list[Place]) -> Kept:
        def ended(job: Job, carry: Carry) -> Kept:
            return kept_of(job, loop.finish(job, carry), carry, self.runs.keeps_state)

        return _with_axes(jax.eval_shape(ended, self.runs.job, loop.first_shapes(self.runs.job, *self._start(0))), 3)

    def on_all_axes(self, tree: PyTree) -> PyTree:
        def as_jax_has_it(leaf: PyTree) -> PyTree:
            return (
                leaf if trees.is_key(leaf) else (own := to_host(leaf)).astype(jax.dtypes.canonicalize_dtype(own.dtype))
            )

        return at(jax.tree.map(as_jax_has_it, tree), (None, None, None))

    def _start(self, seed: int) -> tuple[PyTree, ...]:
        starts = self.runs.starts
        return self.runs.keys[seed], starts.shared if starts.by_seed is None else starts.of(seed), None

    def _runner(self, cell: int) -> Runner:
        values = {path: column[cell].item() for path, column in self.runs.swept.items()}
        job = changed(with_fields(self.runs.job, values), may_be_batched=False)
        if runs_in_numpy(job, False) and not self.is_in_numpy:
            return compiled_runner(job)
        own = tuple(value for path, value in values.items() if path[0] == "problem")
        return runner_for(job, False, functools.partial(self._baseline, own))

    def _baseline(self, settings: tuple, find: Callable[[], Baseline]) -> Baseline:
        """A full pass, which the runs on one problem share."""
        with self._lock:
            if settings not in self._baselines:
                self._baselines[settings] = find()
        return self._baselines[settings]


def _with_axes(shapes: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((1,) * count + leaf.shape, leaf.dtype), shapes)

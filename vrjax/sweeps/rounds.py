"""Cuts a grid into blocks that fit in memory, and runs them."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from vrjax.backends import native
from vrjax.backends.runtime.devices import Devices, to_host
from vrjax.core import checks, memory
from vrjax.core.trees import PyTree
from vrjax.driver import loop
from vrjax.driver.job import Job
from vrjax.driver.result import Outcome
from vrjax.driver.runner import Runner
from vrjax.methods.parts.base import has_own_code
from vrjax.problems.base import Problem
from vrjax.samplers.bits import words_of_seeds
from vrjax.sweeps import blocks
from vrjax.sweeps.blocks import Block, Programs
from vrjax.sweeps.checkpoint import Checkpoint
from vrjax.sweeps.grid import Axis
from vrjax.sweeps.starts import Starts

_MOST_RUNS_AT_ONCE = 4096


class Rounds:
    """Runs one job's cells and seeds, a round at a time. A round is one block on each device."""

    def __init__(self, swept: list[Axis], seeds: np.ndarray, starts: Starts, devices: Devices | None) -> None:
        self.paths, self.starts, self.devices = tuple(axis.path for axis in swept), starts, devices
        self.values = [column.ravel() for column in np.meshgrid(*(axis.values for axis in swept), indexing="ij")]
        self.keys = words_of_seeds(seeds)
        self.shape = len(seeds), math.prod(len(axis.values) for axis in swept)
        self.width, self.block_shape = 1 if devices is None else devices.count, self.shape
        self.checkpoint: Checkpoint | None = None

    def plan(self, jobs: list[Job], runs: int, chunk_size: int | None) -> None:
        carry = loop.first_shapes(jobs[0], self.keys[0], self.starts.first, None)
        kept = runs * memory.size_in_bytes((carry.report, carry.trace))
        memory.require_room_on_host(f"The table of {runs:,} runs' results", kept, 3, "Use a smaller grid, or no trace.")
        if chunk_size is None:  # a slice holds a carry, its successor and their temporaries
            needed = 3 * memory.size_in_bytes(carry) + _full_pass_bytes(jobs[0].problem)
            fitting = memory.capacity_of_each(self.devices or jobs[0].problem.devices) / 4 / needed
            is_apart = has_own_code(jobs[0].method) and blocks.loses_branches(jobs[0], carry.state)
            chunk_size = 1 if is_apart else int(np.clip(fitting, 1, _MOST_RUNS_AT_ONCE))
        room = min(checks.whole_number("chunk_size", chunk_size), -(-math.prod(self.shape) // self.width))
        # Cells first, since they share their rows. Blocks are evened out, so that little of the last is filling.
        cells = _even_part(self.shape[1], room)
        self.block_shape = _even_part(self.shape[0], room // cells), cells

    def places(self) -> list[list[tuple[np.ndarray, np.ndarray]]]:
        """The seeds' and the cells' numbers of each block. Short blocks and rounds repeat their last entry."""
        parts = (
            [np.minimum(first + np.arange(size), total - 1) for first in range(0, total, size)]
            for total, size in zip(self.shape, self.block_shape, strict=True)
        )
        every: list[PyTree] = list(itertools.product(*parts))
        every += every[-1:] * (-len(every) % self.width)
        return [every[first : first + self.width] for first in range(0, len(every), self.width)]

    def run(self, job: Job, number: int, show: Callable[..., None]) -> Outcome:
        """The outcomes, with the axes (cells, seeds)."""
        rounds, params, whole = self.places(), self.starts.shared, None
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

    def _outcome_shapes(self, runner: Runner, params: PyTree) -> Outcome:
        like = jax.eval_shape(lambda: runner.finish(runner.begin(params)))
        return like if self.devices else jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape), x.dtype), like)

    def _block(self, seeds: np.ndarray, cells: np.ndarray) -> Block:
        block: PyTree = self.keys[seeds], cells.astype(np.uint32), tuple(column[cells] for column in self.values)
        return Block(*block)._replace(starts=self.starts.of(seeds))

    def _run_round(
        self,
        programs: Programs,
        job: Job,
        params: PyTree,
        own: list[Block],
        round_: int,
        show: Callable,
    ) -> Outcome:
        block = own[0] if self.devices is None else self.devices.place(jax.tree.map(lambda *x: np.stack(x), *own))
        saved, runner = self.checkpoint, programs.runner(job, block)
        if saved and (found := saved.outcome(round_, partial(self._outcome_shapes, runner, params))) is not None:
            return found
        carry = saved.resume(round_, runner.begin(params)) if saved else runner.begin(params)
        for carry in runner.slices(carry, bool(self.devices)):  # noqa: B020
            show(carry, round_)
            if saved:
                saved.save_if_due(round_, carry)
        show(carry._replace(limit=carry.state.clock.evaluations), round_)  # complete, even if its runs stopped early
        outcome = jax.tree.map(to_host, runner.finish(carry))
        outcome = outcome if self.devices else jax.tree.map(lambda leaf: leaf[None], outcome)
        if saved:
            saved.finish(round_, outcome)
        return outcome


def _full_pass_bytes(problem: Problem) -> int:
    """What a run needs for each term's scores, loss and derivative, even if its method keeps no table."""
    return 4 * problem.n * problem.scores_per_term * problem.dtype.itemsize


def _even_part(total: int, most: int) -> int:
    return -(-total // -(-total // most))

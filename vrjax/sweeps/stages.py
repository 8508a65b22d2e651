"""Runs a sweep's groups on each fold, up to each rung of its halving, and fills its table."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from vrjax.core.trees import PyTree
from vrjax.driver.arguments import as_count
from vrjax.driver.job import Job
from vrjax.problems.base import Problem
from vrjax.sweeps.cells import Cells, Group
from vrjax.sweeps.checkpoint import Shape
from vrjax.sweeps.folds import Fold, held_out, problems_of
from vrjax.sweeps.halving import Halving
from vrjax.sweeps.rounds import Rounds
from vrjax.sweeps.table import Kept, Table, at
from vrjax.sweeps.ways import Paused, Runs

Callback = Callable[[dict[str, object], float, dict[str, float]], object]


class Stages:
    def __init__(
        self,
        cells: Cells,
        runs: list[Runs],
        seeds: np.ndarray,
        folds: list[Fold] | None,
        max_passes: float,
        callback: Callback | None,
    ) -> None:
        """`runs` has an entry for each group, on all the rows."""
        self.problem, self.groups, self.runs, self.seeds = cells.problem, cells.groups, runs, seeds
        self.folds, self.max_passes, self.callback, self.columns = folds, max_passes, callback, cells.columns
        shape = len(cells.labels) * cells.given.count, len(folds) if folds else 1, len(seeds)
        self.table = Table(shape, self.problem)
        self.paused: dict[tuple[int, int], Paused] = {}  # by group and fold
        self.reported = np.zeros(shape, int)  # the entries of each trace that the callback has had

    def run(self, rounds: Rounds, shapes: list[Shape], halving: Halving | None) -> Table:
        running = [np.arange(group.size) for group in self.groups]
        for rung, pause in enumerate([*halving.rungs, self.max_passes] if halving else [None]):
            if halving and rung:
                running = halving.survivors(self.table, self.groups, running)
                self._forget_all_but(running)
            for place, fold in enumerate(self.folds or [None]):  # type: ignore[list-item]
                train, test = problems_of(self.problem, fold, (group.method for group in self.groups))
                for number, cells in enumerate(running):
                    if len(cells):
                        runs = self.runs[number]._replace(job=self._job(number, train, pause))
                        earlier = self.paused.pop((number, place), {})
                        watch = self.callback and partial(self._report, self.groups[number], place)
                        for found in rounds.run(runs, cells, shapes[number], earlier, watch):
                            self._keep(number, place, test, *found)
        return self.table

    def _job(self, number: int, train: Problem, pause: float | None) -> Job:
        own = self.groups[number].at(train, 0)
        own.method.check(own.problem)
        budget, until = (None if x is None else as_count(x, train.n) for x in (self.max_passes, pause))
        return replace(self.runs[number].job, problem=own.problem, budget=budget, pause=until)  # type: ignore[arg-type]

    def _keep(
        self, number: int, place: int, test: Problem | None, seeds: np.ndarray, cells: np.ndarray, kept: Kept
    ) -> None:
        group, paused, kept = self.groups[number], kept.paused, replace(kept, paused=None)
        which, members = group.filled_by(cells)
        self.table.put((members, place, seeds[which]), at(kept, which))
        if test is not None:
            loss_of = held_out(test)  # one for all cells, or a smaller `delta` would always seem better
            losses = np.array([loss_of(at(kept, k)) for k in range(len(cells))])
            self.table.held_out[members, place, seeds[which]] = losses[which]
        if paused is not None:
            own = {run: at(paused, k) for k, run in enumerate(zip(seeds, cells, strict=True))}
            self.paused.setdefault((number, place), {}).update(own)

    def _forget_all_but(self, running: list[np.ndarray]) -> None:
        for (number, place), paused in self.paused.items():
            going_on = set(running[number].tolist())
            self.paused[number, place] = {run: carry for run, carry in paused.items() if run[1] in going_on}

    def _report(self, group: Group, place: int, seeds: np.ndarray, cells: np.ndarray, traces: PyTree) -> None:
        assert self.callback is not None
        lengths = np.sum(~np.isnan(traces.passes), axis=-1)
        for k, member in zip(*group.filled_by(cells), strict=True):
            run = member, place, seeds[k]
            settings = {name: column[member].item() for name, column in self.columns.items()}
            settings |= ({"fold": self.folds[place].name} if self.folds else {}) | {"seed": self.seeds[seeds[k]].item()}
            for entry in range(self.reported[run], lengths[k]):
                own = at(traces, (k, entry))
                metrics = own.metric if isinstance(own.metric, Mapping) else {"metric": own.metric}
                values = {"objective": own.objective, **own.recorded, **({} if own.metric is None else metrics)}
                self.callback(dict(settings), float(own.passes), jax.tree.map(float, values))
            self.reported[run] = lengths[k]

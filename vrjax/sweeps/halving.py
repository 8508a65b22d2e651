"""Successive halving: when the runs pause, and which cells go on."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from vrjax.core import checks
from vrjax.driver.job import Job
from vrjax.driver.result import Status
from vrjax.sweeps.cells import Group
from vrjax.sweeps.table import Table, last_entries


class Halving(NamedTuple):
    factor: int
    rungs: list[float]  # the passes at which cells are dropped
    by: str | None  # "metric", "held_out" or "objective"
    entry: str | None  # of the metric, if that is a dict

    @staticmethod
    def of(factor: int, groups: list[Group], job: Job, max_passes: float, has_folds: bool) -> "Halving":
        if checks.whole_number("halving", factor) < 2:
            raise ValueError(
                f"halving divides the number of settings at each rung, so it must be at least 2; got {factor}."
            )
        by = "metric" if job.metric else "held_out" if has_folds else "objective"
        if by == "objective" and any(path[0] == "problem" for group in groups for path in group.paths.values()):
            raise ValueError(
                "The grid changes the problem, so halving cannot rank its cells by their objectives. "
                "Give metric= or folds=."
            )
        names = list(job.metric.shapes) if job.metric and isinstance(job.metric.shapes, Mapping) else [None]
        if (names[1:] and "loss" not in names) or (job.metric and isinstance(job.metric.shapes, list | tuple)):
            raise ValueError(
                'halving keeps the cells whose metric is lowest. Let metric return one number, or a dict with a "loss".'
            )
        most = max(sum(group.size for group in groups if group.label == label) for label in {x.label for x in groups})
        # The last rung keeps at least `factor` cells, since early ranks are noisy.
        cuts = max(int(math.log(most, factor) + 1e-9) - 1, most > 1)
        rungs = [max_passes / factor**k for k in range(cuts, 0, -1)]
        return Halving(factor, [math.floor(x) or x for x in rungs], by, "loss" if "loss" in names else names[0])

    def survivors(self, table: Table, groups: list[Group], running: list[np.ndarray]) -> list[np.ndarray]:
        """Of each group's own cells. Those of one method compete, by their means over the folds and seeds."""
        scores, kept = self._scores(table), list(running)
        for label in {group.label for group in groups}:
            own = [k for k, group in enumerate(groups) if group.label == label]
            found = np.concatenate([scores[_first_members(groups[k])[running[k]]] for k in own])
            is_kept = np.argsort(np.argsort(found, kind="stable")) < math.ceil(len(found) / self.factor)
            for k, part in zip(own, np.split(is_kept, np.cumsum([len(running[k]) for k in own])), strict=False):
                kept[k] = running[k][part]
        return kept

    def _scores(self, table: Table) -> np.ndarray:
        ended = table.common
        if self.by == "metric":
            values = last_entries(ended.trace, ended.trace.metric[self.entry] if self.entry else ended.trace.metric)
        else:
            values = table.held_out if self.by == "held_out" else ended.objective
        return np.where((ended.status_code == Status.DIVERGED) | np.isnan(values), np.inf, values).mean(axis=(1, 2))


def _first_members(group: Group) -> np.ndarray:
    return group.members[np.unique(group.sources, return_index=True)[1]]

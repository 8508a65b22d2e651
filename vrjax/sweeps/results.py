"""What `sweep` returns."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from vrjax.core.files import write_csv
from vrjax.core.modules import recast, with_fields
from vrjax.core.trees import PyTree
from vrjax.core.types import Data
from vrjax.driver.job import Job
from vrjax.driver.result import AnyTrace, NotKept, Outcome, Result, Status
from vrjax.sweeps.bands import Band, student_band
from vrjax.sweeps.grid import Axis

if TYPE_CHECKING:
    import pandas


class Run(Result):
    """One run of a sweep. Its `settings` are its values on the axes, and its state is not kept."""

    settings: dict[str, float]


class Sweep:
    """The runs of a grid. Each array has the grid's axes in their order, and then the seeds'.

    `results[i, j, seed]` is one run's `Result`, with its `settings`.

    Attributes:
        axes: Each axis's name and values; the last is "seed".
        params, objective, gap, error, passes, trace, converged, backend: As in `Result`, for all runs.
        status: The codes, which compare equal to `Status` values.
        metric: Each run's last entry of `trace.metric`; None unless the sweep was given one.
    """

    def __init__(self, job: Job, axes: list[Axis], seeds: np.ndarray, outcome: Outcome) -> None:
        self._job, self._axes, self._outcome = job, axes, outcome
        self.axes = {axis.name: axis.values for axis in axes} | {"seed": seeds}
        self.objective, self.gap, self.error = (np.asarray(x) for x in (outcome.objective, outcome.gap, outcome.error))
        self.passes, self.status = np.asarray(outcome.passes), np.asarray(outcome.status_code)
        self.trace: AnyTrace | None = outcome.trace
        self.method_name = job.method.name
        self.problem_axes = [axis.name for axis in axes if axis.changes_problem]

    @property
    def params(self) -> PyTree:
        return self._outcome.params_with(self._job.problem.untrained)

    @property
    def metric(self) -> PyTree:
        if self.trace is None:
            return None
        last = np.sum(~np.isnan(self.trace.passes), axis=-1, keepdims=True) - 1
        return jax.tree.map(lambda column: np.take_along_axis(column, last, axis=-1)[..., 0], self.trace.metric)

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    @property
    def backend(self) -> str:
        return self._outcome.backend

    def __getitem__(self, index: int | tuple[int, ...]) -> Run:
        index = index if isinstance(index, tuple) else (index,)
        if len(index) != len(self.axes) or not all(isinstance(i, int | np.integer) for i in index):
            raise IndexError(f"A run has one integer index for each of the axes {list(self.axes)}; got {index}.")
        settings = {name: values[i].item() for (name, values), i in zip(self.axes.items(), index, strict=True)}
        job = with_fields(self._job, {axis.path: settings[axis.name] for axis in self._axes})
        own = jax.tree.map(lambda leaf: leaf[index], self._outcome)
        if own.trace is not None:
            own = replace(own, trace=jax.tree.map(lambda column: column[~np.isnan(own.trace.passes)], own.trace))
        others = {"state": NotKept(), "method": job.method, "untrained": job.problem.untrained, "settings": settings}
        return recast(jax.device_put(own), Run, **others)

    def __iter__(self) -> Iterator[Run]:
        """Every run, in the order of the rows of `to_frame`."""
        return (self[index] for index in np.ndindex(self.status.shape))

    def score(self, metric: Callable[[PyTree], PyTree]) -> np.ndarray:
        """`metric(params)` for each run, and NaN for those that diverged."""
        scores = np.full(self.status.shape, np.nan)
        for index in np.argwhere(self.status != Status.DIVERGED):
            scores[tuple(index)] = float(metric(self[tuple(index)].params))
        return scores

    def best(
        self, metric: Callable[[PyTree], PyTree] | str | None = None, *, highest: bool = False, by_mean: bool = False
    ) -> Run:
        """The run with the lowest objective, or the lowest `metric(params)`, of those that did not diverge.

        `metric` may also be a name in the dict that the sweep's own metric returns, whose last value then counts.
        With `highest`, as for an accuracy, it is the run with the highest.
        Objectives with different penalties are not comparable: to choose a penalty, give a validation metric.
        With `by_mean`, a lucky seed cannot win: the cell is chosen by its mean over seeds, none of which may have
        diverged, and its first seed's run is returned.
        """
        sound = self.status != Status.DIVERGED
        scores = self.score(metric) if callable(metric) else np.where(sound, self._column(metric), np.nan)
        if by_mean:
            scores, sound = scores.mean(axis=-1, keepdims=True), sound.all(axis=-1)
        if np.isnan(scores).all():
            diverged = "Every cell has a seed that diverged" if by_mean else "Every run diverged"
            cause = "The metric is NaN for every run" if sound.any() else diverged
            remedy = "" if sound.any() else " Try shorter steps, or standardise the features."
            raise ValueError(f"{cause}, so there is no best one.{remedy}")
        # Not nanargmin, which can choose a NaN over an infinity.
        return self[tuple(np.argwhere(scores == (np.nanmax if highest else np.nanmin)(scores))[0])]

    def band(self, values: Data | None = None, confidence: float = 0.95) -> Band:
        """The mean over seeds, and Student's confidence interval for it, as `(mean, low, high)`.

        A cell where a seed diverged is NaN.

        Args:
            values: An array that starts with the sweep's axes, such as `trace.objective`; the objective by default.
            confidence: The interval's level. With one seed there is no interval, and its ends are NaN.
        """
        values, axis = np.asarray(self.objective if values is None else values, float), self.status.ndim - 1
        if values.shape[: axis + 1] != self.status.shape:
            raise ValueError(f"values must start with the sweep's shape {self.status.shape}, but has {values.shape}.")
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must be between 0 and 1, got {confidence}.")
        diverged = np.expand_dims(self.status == Status.DIVERGED, tuple(range(axis + 1, values.ndim)))
        return student_band(np.where(diverged, np.nan, values), axis, confidence)

    def to_frame(self) -> "pandas.DataFrame":
        """One row a run: its settings, objective, gap, error, passes, any metric, and status."""
        import pandas

        return pandas.DataFrame(self._columns())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """The same table, as a file."""
        write_csv(path, self._columns())

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {len(values)}" for name, values in self.axes.items())
        counts = (f"{np.sum(self.status == status)} {status}" for status in Status if np.any(self.status == status))
        return f"Sweep({self.method_name} over {axes}; {', '.join(counts)})"

    def _column(self, name: str | None) -> np.ndarray:
        metrics = self.metric if isinstance(self.metric, dict) else {}
        if name is not None and name not in metrics:
            known = (
                f"The sweep's metric has {', '.join(map(repr, metrics))}"
                if metrics
                else "The sweep has no dict of metrics"
            )
            raise ValueError(f"There is no metric named {name!r}. {known}; or pass a function of the params.")
        return self.objective if name is None else metrics[name]

    def _columns(self) -> dict[str, list[object]]:
        columns = dict(zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True))
        columns |= {name: getattr(self, name) for name in ("objective", "gap", "error", "passes")}
        for path, column in jax.tree.leaves_with_path(self.metric):
            columns[f"metric {jax.tree_util.keystr(path, simple=True, separator=' ')}".strip()] = column
        table = {name: column.ravel().tolist() for name, column in columns.items()}
        return table | {"status": [str(Status(code)) for code in self.status.flat]}


def trimmed(outcome: Outcome) -> Outcome:
    """Without the end of the trace that no run has used."""
    if outcome.trace is None:
        return outcome
    used = int(np.max(np.sum(~np.isnan(outcome.trace.passes), axis=-1)))
    return replace(outcome, trace=jax.tree.map(lambda column: column[..., :used], outcome.trace))

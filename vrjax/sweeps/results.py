"""What `sweep` and `path` return."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from vrjax._compat import sweeps
from vrjax.core import checks, notices
from vrjax.core.files import write_csv
from vrjax.core.frozen import Frozen
from vrjax.core.modules import recast
from vrjax.core.trees import PyTree
from vrjax.core.types import Data
from vrjax.driver.result import AnyTrace, NotKept, Outcome, Result, Status
from vrjax.problems.training import with_state
from vrjax.sweeps import ranking
from vrjax.sweeps.bands import Band, student_band
from vrjax.sweeps.halving import Halving
from vrjax.sweeps.layout import Layout
from vrjax.sweeps.table import Table, at, last_entries

if TYPE_CHECKING:
    import pandas

Measure = Callable[[PyTree], PyTree] | str | Data | None


class Run(Result):
    """One run of a sweep. Its `settings` are its values on the axes."""

    settings: dict[str, float]


class Arrays(NamedTuple):
    """Each begins with the result's axes."""

    outcome: Outcome
    least: np.ndarray  # the lowest objective that any run has reached on each run's problem
    held_out: np.ndarray | None = None
    model_state: list[np.ndarray] | None = None
    states: np.ndarray | None = None  # of objects


class Sweep:
    """The runs of a grid. Each array has an axis for the methods if there are several, the grid's axes in their order,
    one for any folds, and then the seeds'.

    `results[i, j, seed]` is one run's `Result`, with its `settings`.

    Attributes:
        axes: Each axis's name and values; the last is "seed".
        params, objective, gap, error, passes, trace, converged, backend: As in `Result`, for all runs.
        status: The codes, which compare equal to `Status` values.
        metric: Each run's last entry of `trace.metric`; None unless the sweep was given one.
        held_out: With folds, each run's mean loss on the rows that it left out, without the penalty.
    """

    def __init__(
        self, layout: Layout, arrays: Arrays, untrained: Frozen | None = None, halving: Halving | None = None
    ) -> None:
        self._layout, self._arrays, self._untrained, self._halving = layout, arrays, untrained, halving
        self.axes, self.held_out, outcome = layout.axes, arrays.held_out, arrays.outcome
        self.objective, self.gap, self.error = (np.asarray(x) for x in (outcome.objective, outcome.gap, outcome.error))
        self.passes, self.status = np.asarray(outcome.passes), np.asarray(outcome.status_code)
        self.trace: AnyTrace | None = outcome.trace
        names = (layout.variants[k].method.name for k in np.unique(layout.variant_of))
        self.method_name, self.problem_axes = ", ".join(dict.fromkeys(names)), layout.problem_settings

    @staticmethod
    def of(layout: Layout, table: Table, untrained: Frozen | None, halving: Halving | None = None) -> "Sweep":
        parts = table.outcome, table.held_out if "fold" in layout.axes else None, table.model_state, table.states
        outcome, *others = jax.tree.map(lambda x: x.reshape(layout.variant_of.shape + x.shape[3:]), parts)
        return Sweep(layout, Arrays(outcome, ranking.least_objectives(layout, outcome), *others), untrained, halving)

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        if former := sweeps.former_parts(state):
            method, axes, seeds, outcome, untrained = former
            layout = Layout.of_grid(method, axes, None, seeds)
            state = vars(Sweep(layout, Arrays(outcome, ranking.least_objectives(layout, outcome)), untrained))
        vars(self).update(state)

    @property
    def params(self) -> PyTree:
        return self._arrays.outcome.params_with(self._untrained_with(self._arrays.model_state))

    @property
    def metric(self) -> PyTree:
        return None if self.trace is None else last_entries(self.trace, self.trace.metric)

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    @property
    def backend(self) -> str:
        return self._arrays.outcome.backend

    def __getitem__(self, index: int | tuple[int, ...]) -> Run:
        index = index if isinstance(index, tuple) else (index,)
        if len(index) != len(self.axes) or not all(isinstance(i, int | np.integer) for i in index):
            raise IndexError(f"A run has one integer index for each of the axes {list(self.axes)}; got {index}.")
        own, model_state = at((self._arrays.outcome, self._arrays.model_state), index)
        states, untrained = self._arrays.states, self._untrained_with(jax.device_put(model_state))
        if own.trace is not None:
            own = replace(own, trace=at(own.trace, ~np.isnan(own.trace.passes)))
        state = NotKept() if states is None else jax.device_put(states[index])
        others = {"method": self._layout.method(index), "settings": self._layout.settings(index)}
        return recast(jax.device_put(own), Run, state=state, untrained=untrained, **others)

    def __iter__(self) -> Iterator[Run]:
        """Every run, in the order of the rows of `to_frame`."""
        return (self[index] for index in np.ndindex(self.status.shape))

    def sel(self, **settings: PyTree) -> "Sweep":
        """The runs with these values on these axes, as in `sel(method="SAGA", l2=[0.1, 1.0])`.

        A single value removes its axis, and a list keeps it. The axis of seeds always stays. In a list of points,
        select by the points' settings.
        """
        layout, arrays = self._layout, self._arrays
        for name, wanted in settings.items():
            index, layout = layout.selection(name, wanted)
            arrays = at(arrays, index)
        return Sweep(layout, arrays, self._untrained, self._halving)

    def score(self, metric: Callable[[PyTree], PyTree]) -> np.ndarray:
        """`metric(params)` for each run, and NaN for those that diverged."""
        scores = np.full(self.status.shape, np.nan)
        for index in np.argwhere(self.status != Status.DIVERGED):
            scores[tuple(index)] = float(metric(self[tuple(index)].params))
        return scores

    def passes_to(self, suboptimality: float, minimum: Data | None = None) -> np.ndarray:
        """The passes at each run's first entry of the trace with `F - min F <= suboptimality * (F_start - min F)`.

        It is infinite for a run that never gets there.

        Args:
            minimum: One number, or one for each run. By default it is the lowest objective that any run on the same
                problem has reached. That run then always counts as solved, so give the true minimum if no run has
                converged.
        """
        if self.trace is None:
            raise ValueError("passes_to reads the trace. Run the sweep with trace=True.")
        share, least = checks.number("suboptimality", suboptimality), self._arrays.least
        if minimum is not None:
            if np.ndim(minimum) == 0 and ranking.problem_numbers(self._layout).any():
                raise ValueError("These runs are on several problems, so one minimum cannot serve them all.")
            least = np.broadcast_to(checks.real_array("minimum", minimum), self.status.shape)
            checks.require_finite("minimum", least)
        with np.errstate(invalid="ignore"):
            excess = np.asarray(self.trace.objective, float) - least[..., None]
            has_arrived = np.isfinite(excess) & (excess <= share * excess[..., :1])
        if minimum is None:  # if every run only rose, the start is the lowest point seen, but no minimum
            has_risen = np.isin(self.status, (Status.DIVERGED, Status.WORSENED))
            has_arrived &= ~(has_risen & (excess[..., 0] == 0))[..., None]
        return np.where(has_arrived, self.trace.passes, np.inf).min(axis=-1)

    def best(
        self, metric: Measure = None, *, highest: bool = False, by_mean: bool = False, by_curve: bool = False
    ) -> Run:
        """The run with the lowest objective or `metric`, of those that neither diverged nor were dropped.

        With folds, the default is the held-out loss. A cell then counts by its mean over the folds and seeds, and
        its first run is returned. There is a warning if the best value of a setting is the least or greatest tried.

        Args:
            metric: A function of the params; a name in the dict that the sweep's own metric returns, or "metric",
                "objective" or "held_out"; or an array with a number for each run, such as `passes_to` gives.
                Objectives with different penalties are not comparable, so choose a penalty by a metric or by folds.
            highest: Take the highest, as for an accuracy.
            by_mean: Choose the cell by its mean over seeds, so that a lucky seed cannot win. None may have diverged,
                and its first seed's run is returned.
            by_curve: Count a run at the best entry of its trace, as early stopping would, even if it was dropped or
                diverged later. The params are still those at its end.
        """
        by_mean = by_mean or "fold" in self.axes
        scores = self._pooled(self._scores(metric, highest, by_curve), by_mean, by_curve)
        index = ranking.lowest(scores, self.status, by_mean)
        self._warn_of_edges("The best run", scores, index)
        return self[index]

    def tuned(self, metric: Measure = None, *, highest: bool = False, by_curve: bool = False) -> dict[str, "Sweep"]:
        """Each method at its best setting, with all its seeds, for a table or for `plot.convergence`.

        The arguments are those of `best`. A cell counts by its mean, and the objective breaks ties. A method that
        diverged in every cell is left out, with a warning.
        """
        values, found = self._scores(metric, highest, by_curve), {}
        labels = self._layout.columns.get("method", np.full(self.status.shape, self.method_name))
        scores, objectives = self._pooled(values, True, by_curve), self._scores("objective", False)
        for label in dict.fromkeys(labels.ravel().tolist()):
            own = self._pooled(values, True, by_curve, labels == label)
            if np.isnan(own).all() and not np.isnan(scores).all():
                notices.warn(f"{label} diverged, or has no score, in every cell, so it is left out.")
                continue
            index = ranking.lowest(own, self.status, True)
            if not np.isnan(tied := self._pooled(objectives, True, False, own == own[index])).all():
                index = ranking.lowest(tied, self.status, True)
            self._warn_of_edges(f"The best setting of {label}", own, index)
            part, layout = self._layout.cell(index)
            found[label] = Sweep(layout, at(self._arrays, part), self._untrained, self._halving)
        return found

    def _warn_of_edges(self, subject: str, scores: np.ndarray, index: tuple[int, ...]) -> None:
        if edges := ranking.edges(self._layout, scores, index):
            notices.warn(f"{subject} is on the grid's edge: {edges}. A better one may lie beyond.")

    def _scores(self, metric: Measure, highest: bool, by_curve: bool = False) -> np.ndarray:
        """What `best` takes the lowest of, for each run."""
        ranked_by = self._halving and (self._halving.entry or self._halving.by)
        if highest and isinstance(metric, str) and metric == ranked_by:
            notices.warn(f"Halving kept the lowest values of {metric!r}, so the highest may have been dropped early.")
        sign = -1 if highest else 1
        if by_curve:
            if self.trace is None or not isinstance(metric, str | None):
                raise ValueError("by_curve reads the trace. Give the sweep metric= or trace=True, and name a column.")
            columns = self._named({"objective": self.trace.objective}, self.trace.metric)
            if metric is None and self.held_out is not None:
                raise ValueError("The held-out loss has no curve. Name a column of the trace.")
            return np.fmin.reduce(sign * np.asarray(_column(columns, metric or "objective"), float), axis=-1)
        return np.where(self.status == Status.DIVERGED, np.nan, sign * self._measured(metric))

    def _pooled(self, values: np.ndarray, by_mean: bool, by_curve: bool, competes: Data = True) -> np.ndarray:
        axes = [*([-2] if "fold" in self.axes else []), *([-1] if by_mean else [])]
        return ranking.pooled(values, (self.status == Status.DROPPED) & (not by_curve), tuple(axes), competes)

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
        with np.errstate(invalid="ignore"):  # `passes_to` may be infinite
            return student_band(np.where(diverged, np.nan, values), axis, confidence)

    def to_frame(self) -> "pandas.DataFrame":
        """One row a run: its settings, objective, gap, error, passes, any held-out loss and metric, and status."""
        import pandas

        return pandas.DataFrame(self._columns())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """The same table, as a file."""
        write_csv(path, self._columns())

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {len(values)}" for name, values in self.axes.items())
        counts = (f"{np.sum(self.status == status)} {status}" for status in Status if np.any(self.status == status))
        return f"Sweep({self.method_name} over {axes}; {', '.join(counts)})"

    def _untrained_with(self, model_state: PyTree) -> Frozen | None:
        return with_state(self._untrained, model_state) if self._untrained and model_state else self._untrained

    def _measured(self, metric: Measure) -> np.ndarray:
        if callable(metric):
            return self.score(metric)
        if isinstance(metric, str | None):
            columns = self._named({"objective": self.objective, "held_out": self.held_out}, self.metric)
            return _column(columns, metric or ("held_out" if "fold" in self._layout.columns else "objective"))
        if np.shape(metric) != self.status.shape:
            raise ValueError(f"metric must have the sweep's shape {self.status.shape}, but has {np.shape(metric)}.")
        return np.asarray(metric, float)

    @staticmethod
    def _named(columns: dict[str, PyTree], metric: PyTree) -> dict[str, PyTree]:
        columns |= metric if isinstance(metric, dict) else {"metric": metric}
        return {name: column for name, column in columns.items() if column is not None}

    def _columns(self) -> dict[str, list[object]]:
        columns = self._layout.columns | {name: getattr(self, name) for name in ("objective", "gap", "error", "passes")}
        columns |= {} if self.held_out is None else {"held_out": self.held_out}
        for path, column in jax.tree.leaves_with_path(self.metric):
            columns[f"metric {jax.tree_util.keystr(path, simple=True, separator=' ')}".strip()] = column
        table = {name: column.ravel().tolist() for name, column in columns.items()}
        return table | {"status": [str(Status(code)) for code in self.status.flat]}


def _column(columns: dict[str, PyTree], name: str) -> np.ndarray:
    if name not in columns:
        known = ", ".join(map(repr, columns))
        raise ValueError(f"There is no metric named {name!r}. The sweep has {known}; or pass a function of the params.")
    return columns[name]

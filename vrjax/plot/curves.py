"""Suboptimality, or a metric, against passes or seconds."""

import math
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vrjax.core import checks, notices
from vrjax.driver.result import Result, Status
from vrjax.plot import figures
from vrjax.plot.styles import style
from vrjax.sweeps.layout import in_words
from vrjax.sweeps.results import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CELLS = 24  # of one sweep; a longer legend would not fit beside the axes


class _Curve(NamedTuple):
    label: str
    x: np.ndarray
    objective: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None
    lowest: float  # of any seed
    problem: tuple  # its swept settings; after `_by_problem`, only those that tell the curves' minima apart
    look: dict[str, Any]


def convergence(
    results: Mapping[str, Result | Sweep] | Result | Sweep,
    optimum: float | None = None,
    *,
    seconds: Mapping[str, float] | float | None = None,
    reference: str | None = None,
    title: str | None = None,
    path: str | os.PathLike[str] | None = None,
    ax: "Axes | None" = None,
    metric: bool | str = False,
) -> "Figure":
    """Draw suboptimality against passes or seconds, on a log scale. A name has the same colour in every plot.

    A sweep gives one curve for each cell of its grid: the mean over seeds, in its 95% confidence band. The band is
    cut off at the lowest seed, since on a log scale it could have no lower edge. A seed that stopped early keeps its
    last value. Points at or below the optimum have no logarithm, and are left out.

    Args:
        results: Runs or sweeps on one problem, made with `trace=True`, by the names that the legend shows. A lone run
            or sweep needs no name. A sweep's `tuned()` gives each of its methods at its best setting.
        optimum: The least value of the objective. By default the lowest that these runs reached, which
            flatters the end of the best curve; the plot then says so. In a sweep over a setting of the problem,
            such as `l2`, each value has its own lowest, and no optimum can be given.
        seconds: Plot against time: the wall time that you measured for each entry of `results`, by the same names.
            A trace holds no times, so each is spread evenly over its entry's passes, and the axis says so. A
            sweep's time is that of the whole sweep, and is spread over its longest run.
        reference: A few words on where `optimum` comes from, shown above the axes.
        title: A title. It is shown as it is, never as TeX.
        path: Save the figure here, in the format that the name ends in.
        ax: Draw on these axes instead of a new figure.
        metric: Draw `trace.metric` itself, on a linear scale, for runs made with `metric=`. Give True or the axis's
            label; or, if the metric is a dict, one of its keys.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> runs = {"SAGA": vr.solve(problem, vr.saga(), trace=True)}
        >>> figure = vr.plot.convergence(runs, path="convergence.png")
        >>> figure.axes[0].get_yscale()
        'log'
    """
    if isinstance(results, Sweep | Result):
        name = results.method.name if isinstance(results, Result) else ""
        results = {name: results}
        seconds = seconds if seconds is None or isinstance(seconds, Mapping) else {name: seconds}
    _check(results, seconds)
    curves = []
    for name, entry in results.items():
        values = _column(name, entry, metric)
        own = list(
            _sweep_curves(name, entry, values) if isinstance(entry, Sweep) else [_run_curve(name, entry, values)]
        )
        curves += _in_seconds(own, seconds[name]) if isinstance(seconds, Mapping) else own
    if metric and (optimum is not None or reference is not None):
        raise ValueError("A metric is drawn as it is, so it takes no optimum or reference.")
    curves = curves if metric else _by_problem(curves, results)
    optima, note = ({}, "") if metric else _optima(curves, optimum, reference)

    ax = figures.new_axes() if ax is None else ax
    ax.set_yscale("linear" if metric else "log")
    for position, curve in enumerate(curves):
        # Colours follow from the names alone, so two names may share one.
        repeats = sum(other.look["color"] == curve.look["color"] for other in curves[:position])
        curve = curve._replace(look=curve.look | {"linestyle": ("-", "--", ":", "-.")[repeats % 4]})
        _draw(ax, curve, optima.get(curve.problem), (position + 1) / (len(curves) + 1))
    if metric:
        _limit_linear_height(ax, curves)
    else:
        _limit_height(ax, max(curve.objective[0] - optima[curve.problem] for curve in curves))
    ax.set_xlim(left=0)
    x_label = "Passes over the data" if seconds is None else "Seconds (total time, spread evenly over the passes)"
    ax.set_xlabel(x_label, fontsize=12)
    y_label = "Metric" if metric is True else metric or "Suboptimality: objective \N{MINUS SIGN} reference"
    ax.set_ylabel(y_label, fontsize=12, **figures.VERBATIM)
    ax.grid(alpha=0.3)
    figures.add_legend(ax, loc="upper left", bbox_to_anchor=(1, 1), fontsize=11 if len(curves) <= 14 else 7)
    notes = [note] if note else []
    if any(curve.band for curve in curves):
        counts = sorted({len(entry.axes["seed"]) for entry in results.values() if isinstance(entry, Sweep)} - {1})
        notes.append(f"Mean of {' or '.join(map(str, counts))} seeds; 95% confidence band, cut off at the lowest seed")
    return figures.finish(ax, notes, title, path)


def _check(results: object, seconds: object) -> None:
    if not isinstance(results, Mapping):
        raise TypeError(f'results must map names to results, as in {{"SAGA": result}}; got {type(results).__name__}.')
    if not results:
        raise ValueError("results is empty, so there is nothing to plot.")
    if seconds is not None and not isinstance(seconds, Mapping):
        raise TypeError(f"seconds must map the names of results to wall times, got {type(seconds).__name__}.")
    for name, entry in results.items():
        what = f"results[{name!r}]" if name else "results"
        if not isinstance(entry, Result | Sweep):
            raise TypeError(f"{what} must come from solve or sweep, got {type(entry).__name__}.")
        if entry.trace is None:
            raise ValueError(f"{what} has no trace. Run it with trace=True.")
        if isinstance(entry, Result) and np.ndim(entry.trace.objective) != 1:
            raise ValueError(f"{what} holds many runs, with shape {np.shape(entry.objective)}. Pass one, or a sweep.")
        if isinstance(entry, Sweep) and (cells := len(_cells(entry))) > MOST_CELLS:
            raise ValueError(
                f"{what} has {cells} cells, and at most {MOST_CELLS} fit as curves. Plot its tuned(), or a heatmap."
            )
        if seconds is not None:
            if name not in seconds:
                raise ValueError(f"seconds has no time for {what}.")
            checks.number(f"The seconds of {what}", seconds[name], positive=True)


def _column(name: str, entry: Result | Sweep, metric: bool | str) -> np.ndarray:
    assert entry.trace is not None
    values = entry.trace.metric if metric else entry.trace.objective
    if values is None:
        raise ValueError(f"{name or 'The sweep'} has no metric. Run it with metric=.")
    if isinstance(values, Mapping) and metric not in values:
        raise ValueError(f"The metric is a dict, so metric= must be one of its keys: {', '.join(map(str, values))}.")
    return np.array(values[metric] if isinstance(values, Mapping) else values, float)


def _run_curve(name: str, result: Result, objective: np.ndarray) -> _Curve:
    assert result.trace is not None
    passes = np.asarray(result.trace.passes, float)
    label, used = f"{name} (diverged)" if result.status == Status.DIVERGED else str(name), ~np.isnan(passes)
    settings = tuple(getattr(result, "settings", {}).items())  # of a sweep's run
    return _Curve(label, passes[used], objective[used], None, _lowest(objective), settings, style(name))


def _sweep_curves(name: str, sweep: Sweep, column: np.ndarray) -> Iterator[_Curve]:
    from matplotlib import colormaps

    seeds = sweep.status.shape[-1]
    passes, objectives = _aligned(sweep, column)
    with np.errstate(invalid="ignore", over="ignore"):
        means, band = objectives.mean(axis=-2), sweep.band(objectives)
    cells = _cells(sweep)
    methods = [method for method, _ in cells]
    for number, ((method, settings), cell) in enumerate(cells.items()):
        words = [str(word) for word in dict.fromkeys((name, method)) if word]
        label = ", ".join(words + [f"{axis}={in_words(value)}" for axis, value in settings]) or sweep.method_name
        if diverged := np.sum(sweep.status[cell] == Status.DIVERGED):
            label += " (diverged)" if diverged == seeds else f" ({diverged} of {seeds} diverged)"
        look = style(method or name or sweep.method_name)
        if methods.count(method) > 1:  # a grid's values have an order, which a colour scale shows
            look["color"] = colormaps["viridis"](0.92 * number / (len(cells) - 1))
        edges = np.maximum(band.low[cell], objectives[cell].min(axis=0)), band.high[cell]
        problem = tuple(sweep._layout.settings((*cell, 0)).items())
        used, has_band = ~np.isnan(passes[cell]), seeds > 1 and not diverged
        shaded = (edges[0][used], edges[1][used]) if has_band else None
        yield _Curve(label, passes[cell][used], means[cell][used], shaded, _lowest(objectives[cell]), problem, look)


def _cells(sweep: Sweep) -> dict[tuple[str, tuple], tuple[int, ...]]:
    """By their methods, and the settings that the legend shows. One that a method lacks adds no curves."""
    layout, cells = sweep._layout, dict[tuple[str, tuple], tuple[int, ...]]()
    constant = {axis for axis, values in sweep.axes.items() if len(values) == 1}
    for cell in np.ndindex(sweep.status.shape[:-1]):
        every, own = layout.settings((*cell, 0)), layout.in_effect((*cell, 0))
        shown = tuple((axis, x) for axis, x in every.items() if axis in {*own, "fold"} - constant)
        cells.setdefault((every.get("method", ""), shown), cell)
    return cells


def _aligned(sweep: Sweep, objectives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell the passes of its longest run, and every seed's objective there.

    Seeds stop at different times, and those of a method with random snapshots are not even recorded at the same passes.
    """
    assert sweep.trace is not None
    passes = np.asarray(sweep.trace.passes, float)
    longest = np.nanmax(passes, axis=-1).argmax(axis=-1)
    common = np.take_along_axis(passes, longest[..., None, None], axis=-2)[..., 0, :]
    for run in np.ndindex(sweep.status.shape):
        used = ~np.isnan(passes[run])
        objectives[run] = np.interp(common[run[:-1]], passes[run][used], objectives[run][used])
    return common, objectives


def _in_seconds(curves: list[_Curve], seconds: float) -> list[_Curve]:
    first, last = min(curve.x[0] for curve in curves), max(curve.x[-1] for curve in curves)  # a resumed run starts late
    return [curve._replace(x=(curve.x - first) * float(seconds) / (last - first or 1)) for curve in curves]


def _lowest(objectives: np.ndarray) -> float:
    return float(np.min(objectives, initial=np.inf, where=np.isfinite(objectives)))


def _by_problem(curves: list[_Curve], results: Mapping[str, Result | Sweep]) -> list[_Curve]:
    """A setting that has one value wherever it is known is taken to have it in the other runs too."""
    swept = (name for entry in results.values() for name in getattr(entry, "problem_axes", ()))
    known = {setting for curve in curves for setting in curve.problem}
    names = [name for name in dict.fromkeys((*swept, "fold")) if sum(own == name for own, _ in known) > 1]
    for curve in curves:
        if unknown := [name for name in names if name not in dict(curve.problem)]:
            notices.warn(f"The {unknown[0]} of {curve.label!r} is not known, so it does not share a sweep's reference.")
    return [c._replace(problem=tuple(sorted(own for own in c.problem if own[0] in names))) for c in curves]


def _optima(curves: list[_Curve], optimum: float | None, reference: str | None) -> tuple[dict[tuple, float], str]:
    """What each problem's curves are measured from, and the words for it."""
    optima = {c.problem: min(other.lowest for other in curves if other.problem == c.problem) for c in curves}
    if len(optima) > 1:
        names = " and ".join(dict.fromkeys(name for problem in optima for name, _ in problem))
        if optimum is not None:
            raise ValueError(f"Each value of {names} has a minimum of its own, so one optimum cannot serve them all.")
        return optima, f"Reference: for each {names}, the lowest objective that these runs reached"
    if optimum is None:
        optimum, reference = min(optima.values()), reference or "the lowest objective that these runs reached"
    if not math.isfinite(optimum):
        raise ValueError(f"optimum must be finite, got {optimum}.")
    note = f"Reference = {float(optimum):.10g}" + (f": {reference}" if reference else "")
    return dict.fromkeys(optima, float(optimum)), note


def _draw(ax: "Axes", curve: _Curve, optimum: float | None, stagger: float) -> None:
    """With no optimum the scale is linear."""
    optimum, floor = (0, -1e150) if optimum is None else (optimum, 0)
    excess = curve.objective - optimum
    # matplotlib cannot place ticks near the largest float, where a diverging run may end.
    excess[~((excess > floor) & (excess < 1e150))] = np.nan
    spacing = max(len(excess) // 7, 1)
    marks = (int(spacing * stagger), spacing)  # staggered, for curves that coincide
    ax.plot(curve.x, excess, label=curve.label, markevery=marks, lw=1.8, ms=5, **curve.look)
    if curve.band:
        low, high = (edge - optimum for edge in curve.band)
        low = np.where(low > floor, low, excess)
        ax.fill_between(curve.x, low, high, where=np.isfinite(excess), color=curve.look["color"], alpha=0.2, lw=0)


def _limit_height(ax: "Axes", start: float) -> None:
    heights = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])
    if not np.isfinite(heights).any():
        ax.set_ylim(1e-16, 1)  # a log axis cannot scale itself to nothing
    elif 0 < 1e3 * start < np.nanmax(heights):  # a diverging run would flatten the others
        ax.set_ylim(np.nanmin(heights) / 3, 1e2 * start)


def _limit_linear_height(ax: "Axes", curves: list[_Curve]) -> None:
    """Runs that end far above their start would flatten the others."""
    start, lowest = max(curve.objective[0] for curve in curves), min(curve.lowest for curve in curves)
    if lowest < start and ax.get_ylim()[1] > start + 20 * max(start - lowest, abs(start)):
        ax.set_ylim(lowest - (start - lowest) / 20, start + (start - lowest) / 2)

"""A heat map of a sweep's grid."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from vrjax.core.types import Data
from vrjax.driver.result import Status
from vrjax.plot import figures
from vrjax.sweeps.layout import in_words
from vrjax.sweeps.results import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_MOST_TICKS = 12  # along an axis. Up to this size, the cells also have room for their numbers.


def heatmap(
    sweep: Sweep,
    values: Data | str | None = None,
    *,
    label: str | None = None,
    log: bool | None = None,
    title: str | None = None,
    path: str | os.PathLike[str] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Colour each cell of a grid by its mean over seeds and folds. A cell where any run diverged is grey, with a cross.

    A cell that halving dropped is ringed, since its value is from fewer passes.

    Args:
        sweep: At most two of its settings may have several values. The first goes across, and the second up.
        values: One number for each run, such as `sweep.passes` or `sweep.score(metric)`, or a name that `best` takes.
            By default `sweep.error`, which, unlike the objective, can be compared across penalties; or with folds,
            `sweep.held_out`.
        label: What the values are, for the colour bar.
        log: Use a log scale of colours, on which values of 0 or less get the lowest. By default, only the error does.
        title: A title. It is shown as it is, never as TeX.
        path: Save the figure here, in the format that the name ends in.
        ax: Draw on these axes instead of a new figure.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> runs = vr.sweep(problem, vr.saga(), {"step_size": [0.01, 0.1], "l2": [0.1, 1.0]}, max_passes=5)
        >>> vr.plot.heatmap(runs, path="grid.png").axes[0].get_xlabel()
        'step_size'
    """
    from matplotlib import colormaps
    from matplotlib.colors import LogNorm, Normalize

    if not isinstance(sweep, Sweep):
        raise TypeError(f"heatmap takes what vrjax.sweep returns, got {type(sweep).__name__}.")
    settings, seeds = [axis for axis in sweep.axes.items() if axis[0] not in ("fold", "seed")], sweep.axes["seed"]
    varied = [axis for axis in settings if len(axis[1]) > 1] or settings[:1]
    if len(varied) > 2:
        raise ValueError(f"A heat map shows at most 2 settings, but the sweep varies {', '.join(dict(varied))}.")
    if values is None and sweep.held_out is not None:
        values, label = sweep.held_out, label or "Held-out loss"
    if isinstance(values, str):
        label = label or values
        values = sweep._measured(values)
    log = values is None if log is None else log
    if values is None:
        values, label = sweep.error, label or "Final relative error"
    if np.shape(values) != sweep.status.shape:
        raise ValueError(f"values must have the sweep's shape {sweep.status.shape}, but has {np.shape(values)}.")
    width = len(varied[0][1]) if varied else 1
    folds = len(sweep.axes.get("fold", [0]))
    means = sweep.band(values).mean.reshape(width, -1, folds).mean(axis=-1).T
    status = sweep.status.reshape(width, -1, folds * len(seeds))
    diverged, dropped = (np.any(status == code, axis=-1).T for code in (Status.DIVERGED, Status.DROPPED))

    scaled = means[np.isfinite(means) & (means > 0 if log else True)]
    low, high = (scaled.min(), scaled.max()) if scaled.size else (1.0, 1.0)
    scale = LogNorm(low, high if high > low else 10 * low) if log else Normalize(low, high if high > low else low + 1)
    ax = figures.new_axes(height=4.5 if len(varied) == 2 else 2.8) if ax is None else ax
    colours = colormaps["viridis"].with_extremes(bad="0.88")
    image = ax.imshow(np.maximum(means, low), colours, scale, origin="lower", aspect="auto", interpolation="nearest")
    if scaled.size:
        ax.figure.colorbar(image, ax=ax, aspect=20 if len(varied) == 2 else 10).set_label(
            label or "", **figures.VERBATIM
        )
    for place, side in enumerate((ax.xaxis, ax.yaxis)):
        _label(side, *(varied[place] if place < len(varied) else ("", np.empty(0))))
    if max(means.shape) <= _MOST_TICKS:
        for row, column in np.argwhere(np.isfinite(means)):
            mean = means[row, column]
            ink = "black" if scale(max(mean, low)) > 0.55 else "white"
            ax.text(column, row, f"{mean:.0e}" if log else f"{mean:.3g}", ha="center", va="center", c=ink, fontsize=8)

    notes = [f"Mean of {len(seeds)} seeds" if len(seeds) > 1 else "One seed"]
    notes[0] += f", over {folds} folds" * (folds > 1)
    size = min(9, 150 / max(means.shape))
    if (dropped := dropped & ~diverged).any():
        _mark(ax, dropped, "dropped", marker="o", mfc="none", color="0.6", ms=3.5 * size, mew=size / 9)
        notes[0] += "; a ring marks where halving stopped early"
    if diverged.any():
        _mark(ax, diverged, "diverged", marker="x", color="#CC3311", ms=size, mew=size / 5)
        notes[0] += "; a cross marks where " + ("a seed" if len(seeds) > 1 else "it") + " diverged"
    return figures.finish(ax, notes, title, path)


def _mark(ax: "Axes", cells: np.ndarray, label: str, **look: Any) -> None:
    rows, columns = np.nonzero(cells)
    ax.plot(columns, rows, linestyle="none", label=label, scalex=False, scaley=False, **look)


def _label(side: "Axis", name: str, values: np.ndarray) -> None:
    places = np.arange(0, len(values), len(values) // (_MOST_TICKS + 1) + 1)
    words = [in_words(value, 3) for value in values[places].tolist()]
    is_crowded = side is side.axes.xaxis and sum(map(len, words)) > 48
    side.set_ticks(places, words, rotation=45 if is_crowded else 0, **figures.VERBATIM)
    side.set_label_text(name, fontsize=12, **figures.VERBATIM)

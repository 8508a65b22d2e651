"""Plots of results. They need no display, and leave matplotlib's global settings alone."""

import math
import os
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from vrjax.result import Result, Status, Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["convergence", "style"]

# Mostly Okabe and Ito's and Paul Tol's colours, which colour-blind readers can tell apart. Markers do the same in grey.
_STYLES = {
    "saga": ("#0072B2", "o"),
    "svrg": ("#E69F00", "s"),
    "svrg++": ("#009E73", "^"),
    "svrg++nus": ("#D55E00", "D"),
    "pointsaga": ("#CC79A7", "v"),
    "svrgnus": ("#56B4E9", "P"),
    "sag": ("#882255", "X"),
    "iag": ("#AA33CC", "<"),
    "sdca": ("#117733", "s"),
    "catalystsdca": ("#999933", "^"),
    "pegasos": ("#8C564B", "h"),
    "gradientdescent": ("#000000", "p"),
    "nesterov": ("#332288", ">"),
    "growingbatch": ("#44AA99", "*"),
    "sgd": ("#777777", "o"),
    "uniform": ("#777777", "o"),
    "averagedsgd": ("#BBAA66", "d"),
    "shuffled": ("#AA4499", "v"),
    "lipschitz": ("#88CCEE", "s"),
    "partiallybiased": ("#6655CC", "^"),
    "oracle": ("#225522", "*"),
    "srg": ("#EE7733", "s"),
    "srg+": ("#994400", "P"),
    "vrb": ("#CC3311", "D"),
    "mabs": ("#33BBEE", "<"),
    "awsgd": ("#009988", ">"),
}
_OTHER_COLOURS = ("#332288", "#56B4E9", "#882255", "#999933", "#000000", "#8C564B", "#777777", "#AA33CC", "#117733")
_OTHER_MARKERS = "PX*<>ph"


def convergence(
    results: Mapping[str, Result],
    optimum: float | None = None,
    *,
    reference: str | None = None,
    title: str | None = None,
    path: str | os.PathLike[str] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw suboptimality against passes, on a log scale. A name has the same colour in every plot.

    Points at or below the optimum have no logarithm, and are left out.

    Args:
        results: Runs on one problem, made with `trace=True`, by the names that the legend shows.
        optimum: The least value of the objective. By default the lowest that these runs reached, which
            flatters the end of the best curve; the plot then says so.
        reference: A few words on where `optimum` comes from, shown above the axes.
        title: A title. It is shown as it is, never as TeX.
        path: Save the figure here, in the format that the name ends in.
        ax: Draw on these axes instead of a new figure.
    """
    traces = _traces(results)
    if optimum is None:
        objectives = np.concatenate([trace.objective for trace in traces.values()])
        optimum = np.min(objectives, initial=np.inf, where=np.isfinite(objectives))
        reference = reference or "the lowest objective that these runs reached"
    if not math.isfinite(optimum):
        raise ValueError(f"optimum must be finite, got {optimum}.")

    ax = _new_axes() if ax is None else ax
    ax.set_yscale("log")
    for position, (name, trace) in enumerate(traces.items()):
        excess = np.asarray(trace.objective, float) - float(optimum)
        excess[~(np.isfinite(excess) & (excess > 0))] = np.nan
        label = f"{name} (diverged)" if results[name].status == Status.DIVERGED else name
        spacing = max(len(excess) // 7, 1)
        marks = (spacing * (position + 1) // (len(traces) + 1), spacing)  # staggered, for curves that coincide
        ax.plot(trace.passes, excess, label=label, markevery=marks, lw=1.8, ms=5, **style(name))

    if not any(np.isfinite(np.asarray(line.get_ydata(), float)).any() for line in ax.lines):
        ax.set_ylim(1e-16, 1)  # a log axis cannot scale itself to nothing
    ax.set_xlim(left=0)
    ax.set_xlabel("Passes over the data", fontsize=12)
    ax.set_ylabel(r"Suboptimality  $F - F_\mathrm{ref}$", fontsize=12)
    ax.grid(alpha=0.3)
    legend = ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=11)
    for text in legend.get_texts():
        text.set_parse_math(False)
    note = rf"$F_\mathrm{{ref}}$ = {float(optimum):.10g}" + (": " + reference.replace("$", r"\$") if reference else "")
    ax.annotate(note, (0, 1), (0, 6), "axes fraction", "offset points", fontsize=10, color="0.25")
    if title is not None:
        ax.set_title(title, loc="left", pad=24, fontsize=12, parse_math=False)

    figure = ax.figure.figure  # the outer one, if the axes are in a subfigure
    if path is not None:
        figure.savefig(path, dpi=150, bbox_inches="tight")
    return figure


def _new_axes() -> "Axes":
    from matplotlib.figure import Figure  # not pyplot, which would look for a display and keep the figure alive

    return Figure(figsize=(7.5, 4.5), layout="constrained").add_subplot()


def _traces(results: Mapping[str, Result]) -> dict[str, Trace]:
    if not isinstance(results, Mapping):
        raise TypeError(f'results must map names to results, as in {{"SAGA": result}}; got {type(results).__name__}.')
    if not results:
        raise ValueError("results is empty, so there is nothing to plot.")
    traces = {}
    for name, result in results.items():
        if not isinstance(result, Result):
            raise TypeError(f"results[{name!r}] must come from solve, got {type(result).__name__}.")
        if result.trace is None:
            raise ValueError(f"results[{name!r}] has no trace. Solve with trace=True.")
        if np.ndim(result.trace.objective) != 1:
            raise ValueError(f"results[{name!r}] holds many runs, with shape {np.shape(result.objective)}. Pass one.")
        traces[name] = result.trace
    return traces


def _name_key(name: object) -> str:
    """What the spellings of a method's name share: "SVRG++" is "svrg_plus_plus"."""
    return "".join(c for c in str(name).lower().replace("_plus", "+") if c not in " -_()")


def style(name: str) -> dict[str, Any]:
    """The `color` and `marker` of a method or sampler, for your own plots. They depend on the name alone."""
    digest = zlib.crc32(_name_key(name).encode())  # hash() differs from one process to the next
    other = _OTHER_COLOURS[digest % len(_OTHER_COLOURS)], _OTHER_MARKERS[digest % len(_OTHER_MARKERS)]
    return dict(zip(("color", "marker"), _STYLES.get(_name_key(name), other), strict=True))

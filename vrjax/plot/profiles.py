"""Dolan and Moré's performance profile of several methods over several problems."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from vrjax.plot import figures
from vrjax.plot.styles import style
from vrjax.sweeps.ranking import problem_numbers
from vrjax.sweeps.results import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def profile(
    sweeps: Iterable[Sweep] | Mapping[str, Sweep] | Sweep,
    suboptimality: float = 1e-6,
    *,
    title: str | None = None,
    path: str | os.PathLike[str] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """For each method, the share of problems that it solves within a factor of the fewest passes that any needs.

    On each problem, a method counts at its best setting, by the mean over seeds of `passes_to(suboptimality)`. A curve
    starts at the share on which it is the quickest, and ends at the share that it solves at all.

    Args:
        sweeps: Sweeps of the same dict of methods, made with `trace=True`. Each value of a problem's setting, such as
            `l2`, counts as a problem of its own, and so does each fold.
        suboptimality: What counts as solved, relative to the start, and measured from the lowest objective of any run.
        title: A title. It is shown as it is, never as TeX.
        path: Save the figure here, in the format that the name ends in.
        ax: Draw on these axes instead of a new figure.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared")
        >>> runs = vr.sweep(problem, {"SAGA": vr.saga(), "SVRG": vr.svrg()}, {"l2": [0.1, 1.0]}, trace=True)
        >>> [line.get_label() for line in vr.plot.profile(runs, 1e-3).axes[0].lines]
        ['SAGA', 'SVRG']
    """
    every = [sweeps] if isinstance(sweeps, Sweep) else list(sweeps.values() if isinstance(sweeps, Mapping) else sweeps)
    methods = _methods(every)
    costs = np.array([row for sweep in every for row in _costs(sweep, methods, suboptimality)])
    with np.errstate(invalid="ignore", divide="ignore"):
        least = costs.min(axis=1, keepdims=True)
        ratios = np.where(np.isinf(costs), np.inf, np.where(costs == least, 1, costs / least))
    end = 1.5 * ratios[np.isfinite(ratios)].max(initial=1.5)

    ax = figures.new_axes() if ax is None else ax
    for name, own in zip(methods, ratios.T, strict=True):
        factors = np.unique([1, *own[np.isfinite(own)], end])
        shares = np.mean(own <= factors[:, None], axis=1)
        ax.step(factors, shares, where="post", label=name, lw=1.8, ms=5, clip_on=False, **style(name))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(0, 1.02))
    ax.set_xlabel("Passes, over the fewest that any method needs", fontsize=12)
    ax.set_ylabel("Share of the problems solved", fontsize=12)
    ax.grid(alpha=0.3)
    figures.add_legend(ax, loc="upper left", bbox_to_anchor=(1, 1), fontsize=11)
    note = f"{len(costs)} problems, to a relative suboptimality of {suboptimality:g}; each method at its best setting"
    return figures.finish(ax, [note, "Reference: on each, the lowest objective that these runs reached"], title, path)


def _methods(sweeps: list[Sweep]) -> list[str]:
    if not sweeps or not all(isinstance(sweep, Sweep) and "method" in sweep.axes for sweep in sweeps):
        raise ValueError('profile takes sweeps of several methods, as from sweep(problem, {"SAGA": ..., "SVRG": ...}).')
    names = [sweep.axes["method"].tolist() for sweep in sweeps]
    if other := next((own for own in names if set(own) != set(names[0])), None):
        raise ValueError(f"Every sweep must have the same methods, but one has {names[0]} and another {other}.")
    return names[0]


def _costs(sweep: Sweep, methods: list[str], suboptimality: float) -> Iterator[list[float]]:
    """For each of its problems, each method's passes."""
    means, problems = sweep.passes_to(suboptimality).mean(axis=-1), problem_numbers(sweep._layout)[..., 0]
    labels = sweep._layout.columns["method"][..., 0]
    for number in np.unique(problems):
        yield [means[(problems == number) & (labels == name)].min() for name in methods]

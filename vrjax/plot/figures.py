"""What every plot shares: its axes, its captions and its file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vrjax.core.files import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# For all text that may be the user's: a name with dollar signs in it is not a formula.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_axes(width: float = 7.5, height: float = 4.5) -> "Axes":
    from matplotlib.figure import Figure  # not pyplot, which would look for a display and keep the figure alive

    return Figure(figsize=(width, height), layout="constrained").add_subplot()


def add_legend(ax: "Axes", **options: Any) -> None:
    # matplotlib would leave out a name that starts with an underscore, so the names go in afterwards.
    lines = [line for line in ax.lines if not str(line.get_label()).startswith(("_child", "_nolegend"))]
    legend = ax.legend(lines, ["name"] * len(lines), frameon=False, **options)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), **VERBATIM)


def finish(ax: "Axes", notes: Sequence[str], title: str | None, path: str | os.PathLike[str] | None) -> "Figure":
    """Put the notes and the title above the axes, and save the figure."""
    note = ax.annotate(
        "\n".join(notes), (0, 1), (0, 6), "axes fraction", "offset points", fontsize=9.5, color="0.25", **VERBATIM
    )
    note.set_in_layout(title is None)  # a title leaves room for it, and then a long note need not squeeze the axes
    if title is not None:
        ax.set_title(title, loc="left", pad=12 + 12 * len(notes), fontsize=12, **VERBATIM)
    figure = ax.figure.figure  # the outer one, if the axes are in a subfigure
    if path is not None:
        shown = [*figure.get_default_bbox_extra_artists(), note]
        with replacing(path) as file:
            figure.savefig(
                file,
                format=Path(path).suffix[1:].lower() or None,
                dpi=150,
                bbox_inches="tight",
                bbox_extra_artists=shown,
            )
    return figure

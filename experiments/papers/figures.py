"""What the reproductions share: their flags, their axes and their files."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import vrjax as vr
from vrjax.sweeps.bands import student_band


def options(description: str | None) -> argparse.Namespace:
    """Read `--quick` and `--out`, and turn on float64."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a tiny run, which only shows that the script works")
    parser.add_argument("--out", type=Path, help="the folder for figures (default: docs/figures; with --quick, build)")
    args = parser.parse_args()
    args.out = args.out or Path("build" if args.quick else "docs/figures")
    args.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    return args


def panels(rows: int, columns: int, height: float = 2.5) -> tuple[Figure, Any]:
    """A figure as wide as a README, and its axes as a 2-d array."""
    figure = Figure(figsize=(9, rows * height + 0.5), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def curve(ax: Any, name: str, x: Any, values: Any, log: bool = True, **line: Any) -> None:
    """The mean of `values`, shaped (seeds, points), with its 95% band. On a log axis the mean is geometric."""
    values = np.atleast_2d(np.asarray(values, float))
    forth, back = (np.log, np.exp) if log else (np.asarray, np.asarray)
    (mean, low, high), style = map(back, student_band(forth(values))), vr.plot.style(name) | line
    ax.plot(x, mean, **{"label": name, "markevery": max(len(mean) // 5, 1), "ms": 4, "lw": 1.4} | style)
    if len(values) > 1:
        ax.fill_between(x, low, high, color=style["color"], alpha=0.2, lw=0)
    ax.set_yscale("log" if log else "linear")
    ax.grid(alpha=0.3)


def against_passes(figure: Figure, axes: Any, quantity: str) -> None:
    for ax in axes[-1]:
        ax.set_xlabel("Passes over the data")
    figure.supylabel(quantity, fontsize=11)


def save(figure: Figure, path: Path) -> None:
    """With one legend for all panels, and few colours, which keeps the file small."""
    from PIL import Image

    entries = {
        label: handle for ax in figure.axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=len(entries) if len(entries) <= 6 else 5,
        frameon=False,
    )
    figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(path, optimize=True)
    print(f"Wrote {path}")

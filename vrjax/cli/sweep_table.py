"""The table that `vrjax sweep` prints, and its verdict on the settings."""

import math
import warnings

import numpy as np

from vrjax.driver.result import Status
from vrjax.sweeps.bands import student_band
from vrjax.sweeps.layout import in_words
from vrjax.sweeps.results import Sweep

_MOST_ROWS = 64


def show(results: Sweep) -> dict[str, Sweep]:
    """Returns each method at its best setting, if the settings can be ranked."""
    _print_cells(results)
    if results.problem_axes and results.held_out is None:
        print("The grid changes the problem, so its objectives cannot be ranked. --folds ranks by a held-out loss.")
        return {}
    is_sound = _by_cell(results, results.status != Status.DIVERGED).all(axis=-1)
    if not (_settings(results) and is_sound.any()):
        return {}
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        tuned = results.tuned()
    for name, cell in tuned.items():
        settings = cell._layout.in_effect((0,) * cell.status.ndim)
        words = ", ".join(f"{axis}={in_words(value)}" for axis, value in settings.items())
        measure, whose = "objective" if results.held_out is None else "held-out loss", f" of {name}"
        if words:
            print(f"Lowest mean {measure}{whose * ('method' in results.axes)}: {words}.")
    for remark in remarks:
        print(remark.message)
    return tuned


def _settings(results: Sweep) -> dict[str, np.ndarray]:
    return {name: values for name, values in results.axes.items() if name not in ("fold", "seed")}


def _by_cell(results: Sweep, values: np.ndarray) -> np.ndarray:
    """With the folds and the seeds along one axis."""
    return values.reshape(*map(len, _settings(results).values()), -1)


def _print_cells(results: Sweep) -> None:
    settings, status = _settings(results), _by_cell(results, results.status)
    shape, has_folds = status.shape[:-1], results.held_out is not None
    # The seeds of one fold are not independent of each other, so the interval is over the folds' means.
    values = np.where(results.status == Status.DIVERGED, np.nan, results.held_out if has_folds else results.objective)  # type: ignore[arg-type]
    band = student_band(np.asarray(values.mean(axis=-1) if has_folds else values, float), len(shape), 0.95)
    error = _by_cell(results, np.where(results.status == Status.DIVERGED, np.nan, results.error)).mean(axis=-1)
    passes = _by_cell(results, results.passes).mean(axis=-1)
    words = [list(map(in_words, own.tolist())) for own in settings.values()]
    widths = [max(9, len(name), *map(len, own)) + 2 for name, own in zip(settings, words, strict=True)]

    def row(names: list[str], *rest: str) -> None:
        left = "".join(word.rjust(width) for word, width in zip(names, widths, strict=True))
        print(left + "{:>8}{:>17}{:>10}{:>10}  {}".format(*rest))

    row(list(settings), "passes", "held-out loss" if has_folds else "objective", "+-", "error", "status")
    for _, cell in zip(range(_MOST_ROWS), np.ndindex(*shape), strict=False):
        counts = zip(*np.unique(status[cell], return_counts=True), strict=True)
        numbers = (band.mean[cell], "#.10g"), (band.high[cell] - band.mean[cell], ".1e"), (error[cell], ".1e")
        row(
            [own[i] for own, i in zip(words, cell, strict=True)],
            f"{passes[cell]:.1f}",
            *("-" if np.isnan(value) else format(value, spec) for value, spec in numbers),
            ", ".join(f"{count} {Status(code)}" for code, count in counts),
        )
    if math.prod(shape) > _MOST_ROWS:
        print(f"... and {math.prod(shape) - _MOST_ROWS} more. --csv writes every run.")
    over = "folds and seeds" if has_folds else "seeds"
    print(f"\nMeans over {over}. +- is the 95% confidence interval; error is what --tol is compared with.")

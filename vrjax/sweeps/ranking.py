"""Which run is best, and against what it is measured."""

import numpy as np

from vrjax.core.types import Data
from vrjax.driver.result import Outcome, Status
from vrjax.sweeps.layout import Layout

_ROUNDING = 1e-6  # runs that have converged to one minimum differ by no more


def problem_numbers(layout: Layout) -> np.ndarray:
    """Runs with one number are on one problem."""
    columns = [layout.columns[name].ravel() for name in (*layout.problem_settings, "fold") if name in layout.columns]
    if not columns:
        return np.zeros(layout.variant_of.shape, int)
    return np.unique(np.stack(columns), axis=1, return_inverse=True)[1].reshape(layout.variant_of.shape)


def least_objectives(layout: Layout, outcome: Outcome) -> np.ndarray:
    """For each run, the lowest of any on its problem, at any time."""
    seen = np.asarray(outcome.objective, float)[..., None] if outcome.trace is None else outcome.trace.objective
    numbers = problem_numbers(layout)
    least = np.full(numbers.max() + 1, np.inf)
    np.minimum.at(least, numbers, np.where(np.isfinite(seen), seen, np.inf).min(axis=-1))
    return least[numbers]


def pooled(values: np.ndarray, is_dropped: np.ndarray, axes: tuple[int, ...], competes: Data = True) -> np.ndarray:
    """The means over these axes, of the runs that compete. Dropped ones do so only if no others can."""
    values = np.where(competes, values, np.nan)
    with np.errstate(invalid="ignore"):
        finished, every = (x.mean(axes, keepdims=True) for x in (np.where(is_dropped, np.nan, values), values))
    return np.broadcast_to(every if np.isnan(finished).all() else finished, values.shape)


def lowest(scores: np.ndarray, status: np.ndarray, by_mean: bool) -> tuple[int, ...]:
    if np.isnan(scores).all():
        is_sound = status != Status.DIVERGED
        if (is_sound.all(axis=-1) if by_mean else is_sound).any():
            raise ValueError("The metric is NaN for every run, or in a fold of each, so there is no best one.")
        cause = "Every cell has a seed that diverged" if by_mean else "Every run diverged"
        raise ValueError(f"{cause}, so there is no best one. Try shorter steps, or standardise the features.")
    return tuple(np.argwhere(scores == np.nanmin(scores))[0])  # nanargmin can choose a NaN over an infinity


def edges(layout: Layout, scores: np.ndarray, index: tuple[int, ...]) -> str:
    """The settings, of three values or more, whose least or greatest is better than all the others."""
    found = []
    for name in layout.variants[layout.variant_of[index]].paths:
        column = layout.columns[name]
        values, own = np.unique(column), column[index]
        is_rival = column != own
        if "method" in layout.columns:
            is_rival &= layout.columns["method"] == layout.columns["method"][index]
        is_tied = (scores[is_rival] <= scores[index] + _ROUNDING * abs(scores[index])).any()
        is_limit = own == 0 or (own == 1 and column.dtype.kind == "i")  # of a weight, or of a count
        is_at_edge = len(values) > 2 and own in (values[0], values[-1]) and not is_limit
        if is_at_edge and np.isfinite(scores[index]) and not is_tied:
            found.append(f"{name}={own:.4g} is the {'least' if own == values[0] else 'greatest'} tried")
    return ", and ".join(found)

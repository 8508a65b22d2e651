"""A quick look at a linear problem's columns, on the host, to see whether they need centring and scaling."""

from typing import Any

import numpy as np

from vrjax.core import checks
from vrjax.problems.linear import LinearProblem
from vrjax.problems.rows import CsrRows

_ROWS, _FEWEST_ENTRIES = 128, 8
_MOST_INFLATION, _MOST_RANGE = 10, 1e3


def are_tidy(problem: LinearProblem) -> bool:
    """Whether no mean or scale sets the rows' norms, and no column is tiny beside them. False if they are traced."""
    if (sample := _sample(problem)) is None:
        return False
    count, places, values = sample
    if not len(values):
        return True
    entries = np.bincount(places)
    means = np.bincount(places, values) / count
    spreads = np.bincount(places, (values - means[places]) ** 2) + (count - entries) * means**2
    sizes = spreads / np.maximum(entries, 1)  # of an entry that is not zero, once centred
    if not sizes.any():
        return True
    typical = np.median(sizes[places])
    # The intercept is a column of ones, which the stochastic methods do not scale either.
    actual = (np.mean(np.asarray(problem.squared_norms), dtype=float) + problem.intercept) * count / len(values)
    smallest = np.min(sizes, where=(entries >= _FEWEST_ENTRIES) & (sizes > 0), initial=typical)
    is_intercept_small = problem.intercept and typical > _MOST_RANGE
    return bool(actual <= _MOST_INFLATION * typical and typical <= _MOST_RANGE * smallest and not is_intercept_small)


def spread_rows_apart(problem: LinearProblem) -> bool:
    """Whether neither a common mean nor a few large columns make the rows nearly collinear. False if traced."""
    if (sample := _sample(problem)) is None:
        return False
    count, places, values = sample
    squares, sums = np.bincount(places, values**2), np.bincount(places, values)
    has_many_columns = squares.sum() ** 2 > problem.n / 4 * np.sum(squares**2)
    return bool(has_many_columns and np.sum(sums**2) < count * squares.sum() / 2)


def _sample(problem: Any) -> tuple[int, np.ndarray, np.ndarray] | None:
    """The number of some rows, and the columns and the values of their non-zeros; None if they are not at hand."""
    if checks.is_traced((problem.rows, problem.squared_norms)) or problem.devices or problem.is_streamed:
        return None
    rows, chosen = problem.rows, np.linspace(0, problem.n - 1, min(problem.n, _ROWS)).astype(int)
    values = np.asarray(rows.values)
    if isinstance(rows, CsrRows):
        offsets = np.asarray(rows.offsets)
        sizes = offsets[chosen + 1] - offsets[chosen]
        positions = np.repeat(offsets[chosen + 1] - np.cumsum(sizes), sizes) + np.arange(sizes.sum())
        places, values = np.asarray(rows.columns)[positions], values[positions]
    else:
        places, values = np.tile(np.arange(rows.shape[1]), len(chosen)), values[chosen].ravel()
    return len(chosen), np.unique(places[values != 0], return_inverse=True)[1], values[values != 0].astype(float)

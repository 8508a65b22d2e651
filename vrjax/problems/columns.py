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
    if checks.is_traced((problem.rows, problem.squared_norms)) or problem.devices:
        return False
    count = min(problem.n, _ROWS)
    places, values = _entries(problem.rows, np.linspace(0, problem.n - 1, count).astype(int))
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
    if checks.is_traced((problem.rows, problem.squared_norms)) or problem.devices:
        return False
    count = min(problem.n, _ROWS)
    places, values = _entries(problem.rows, np.linspace(0, problem.n - 1, count).astype(int))
    squares, sums = np.bincount(places, values**2), np.bincount(places, values)
    has_many_columns = squares.sum() ** 2 > problem.n / 4 * np.sum(squares**2)
    return bool(has_many_columns and np.sum(sums**2) < count * squares.sum() / 2)


def _entries(rows: Any, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the values of these rows' non-zeros."""
    values = np.asarray(rows.values)
    if isinstance(rows, CsrRows):
        offsets = np.asarray(rows.offsets)
        positions = np.concatenate([np.arange(offsets[row], offsets[row + 1]) for row in chosen])
        places, values = np.asarray(rows.columns)[positions], values[positions]
    else:
        places, values = np.tile(np.arange(rows.shape[1]), len(chosen)), values[chosen].ravel()
    return np.unique(places[values != 0], return_inverse=True)[1], values[values != 0].astype(float)

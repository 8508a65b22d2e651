"""Least squares on many rows, as the same objective on a few rows that have the same means and covariance."""

import numpy as np

from vrjax.backends.runtime import transfers
from vrjax.core import arrays, platform
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.problems import host_rows, inputs
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.losses import Squared

_MOST_COLUMNS, _ROWS_A_COLUMN = 1024, 8
_WORK_A_FIT = 10  # in products for each entry of the data, at the speed of a QR factorisation
_ENTRIES_A_BLOCK = 2**15


def pay(problem: Problem, fits: int) -> bool:
    """Whether so many fits would cost more than a factorisation."""
    if type(problem) is not LinearProblem or type(problem.loss) is not Squared or platform.is_accelerator(problem):
        return False
    n, d = problem.rows.shape
    return d <= min(_MOST_COLUMNS, n // _ROWS_A_COLUMN - 1) and n * d**2 <= _WORK_A_FIT * fits * problem.rows.entries


class Moments:
    """Of a problem's rows with their targets. They are found by QR, since a Gram matrix would lose half the digits."""

    def __init__(self, problem: PyTree) -> None:
        self.problem, self.own = problem, arrays.in_numpy(problem)
        self.matrix = host_rows.on_host(self.own.rows).matrix  # type: ignore[attr-defined]
        used = self._of_some_weight(np.arange(problem.n))
        self.origin = np.median(self._block(used[:: len(used) // 64 + 1]), axis=0)  # so a constant becomes exactly 0
        self.origin[0] = 0

    def factor(self, chosen: np.ndarray) -> np.ndarray:
        """A square root of these rows' second moments about the origin, with a first column of ones."""
        chosen, factor = self._of_some_weight(chosen), np.zeros((len(self.origin),) * 2)
        size = max(_ENTRIES_A_BLOCK // len(factor), _ROWS_A_COLUMN * len(factor))
        for first in range(0, len(chosen), size):
            rows = self._block(indices := chosen[first : first + size]) - self.origin
            if self.own.weights is not None:
                rows *= np.sqrt(self.own.weights[indices], dtype=float)[:, None]
            factor = _merged([factor, rows])
        return factor

    def condensed(self, factors: list[np.ndarray]) -> Problem | None:
        """For the rows of all these factors. None if a mean is so large that the new rows would round its spread."""
        factor, dtype = _merged(factors), self.problem.dtype
        mean, factor = self.origin[1:] + factor[0, 1:] / factor[0, 0], factor[1:, 1:] / factor[0, 0]
        spreads = np.linalg.norm(factor, axis=0)
        if not np.all((spreads == 0) | (np.abs(mean) * self.problem.eps**0.25 <= spreads)):
            return None
        few = (mean + np.sqrt(len(factor)) * np.concatenate([factor, -factor])).astype(dtype)
        rows, squared_norms = inputs.as_rows(few[:, :-1].copy())
        own = {"rows": rows, "targets": few[:, -1].copy(), "weights": None, "squared_norms": squared_norms}
        return changed(self.problem, **transfers.beside(own, self.problem))

    def _of_some_weight(self, chosen: np.ndarray) -> np.ndarray:
        return chosen if self.own.weights is None else chosen[self.own.weights[chosen] > 0]

    def _block(self, indices: np.ndarray) -> np.ndarray:
        rows = self.matrix[indices]
        dense = rows if isinstance(rows, np.ndarray) else rows.toarray()
        return np.column_stack([np.ones(len(indices)), dense, self.own.targets[indices]])


def _merged(parts: list[np.ndarray]) -> np.ndarray:
    return np.asarray(np.linalg.qr(np.concatenate(parts), mode="r"))

"""Whether a linear fit with no penalty has no minimum, because some coefficients gain by growing for ever."""

from typing import Any

import numpy as np

from vrjax.core import arrays
from vrjax.core.types import Matrix
from vrjax.problems.linear import LinearProblem
from vrjax.problems.linear_terms import LinearParams
from vrjax.problems.losses import Logistic, Multinomial, Poisson

_SATURATED = 1e-3  # a row's curvature, as a share of the usual
_MOST_COLUMNS, _ROWS_AT_ONCE = 2048, 2**14


@arrays.on_host()
def is_separated(problem: LinearProblem, params: LinearParams) -> bool:
    """Whether some direction moves only the rows that are fitted all but perfectly (Albert and Anderson, 1984).

    With very many columns or a stream, it sees only a separation of all the rows.
    """
    if problem.is_penalised or problem.devices or type(problem.loss) not in (Logistic, Multinomial, Poisson):
        return False
    own: Any = problem.on_host()
    counts = np.asarray(True if own.weights is None else own.weights) > 0
    scores = own.terms().scores(arrays.in_numpy(params)).reshape(problem.n, -1)
    can_rank = own.rows.shape[1] <= _MOST_COLUMNS and not problem.is_streamed
    for is_saturated in _saturated(problem, scores, np.asarray(problem.targets)).T:
        saturated, others = np.flatnonzero(counts & is_saturated), np.flatnonzero(counts & ~is_saturated)
        if not len(others):
            return True
        if len(saturated) and can_rank and _adds_rank(own.rows.matrix, saturated, others, problem.intercept):
            return True
    return False


def _saturated(problem: LinearProblem, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each row and score: whether the loss has all but vanished, and would only fall further on."""
    least = np.log(_SATURATED)
    if isinstance(problem.loss, Logistic):
        return -targets[:, None] * scores < least
    if isinstance(problem.loss, Poisson):
        return (targets[:, None] == 0) & (scores < least + np.log(targets.mean() or 1))
    shares = np.exp(scores - scores.max(axis=1, keepdims=True))
    is_own = targets[:, None] == np.arange(scores.shape[1])
    return np.abs(shares / shares.sum(axis=1, keepdims=True) - is_own) < _SATURATED


def _adds_rank(X: Matrix, added: np.ndarray, base: np.ndarray, intercept: bool) -> bool:
    """Whether the added rows reach beyond the span of the base's."""

    def dense(indices: np.ndarray) -> np.ndarray:
        rows = X[indices]
        return np.asarray(rows if isinstance(rows, np.ndarray) else rows.toarray(), float)

    def gram(indices: np.ndarray) -> np.ndarray:
        blocks = (dense(indices[k : k + _ROWS_AT_ONCE]) - origin for k in range(0, len(indices), _ROWS_AT_ONCE))
        return sum((block.T @ block for block in blocks), np.zeros((X.shape[1],) * 2))

    # With an intercept, spans are affine. Differences from one row also free the rest of the columns' origins.
    origin = dense(base[:1]) * intercept
    for rows in (base[:: max(len(base) // (8 * X.shape[1]), 1)], base):  # a sample usually has full rank
        own = gram(rows)
        scale = np.where(np.diag(own) > 0, np.diag(own), 1) ** -0.5
        values, vectors = np.linalg.eigh(scale[:, None] * own * scale)
        null = scale[:, None] * vectors[:, values < 1e-12 * len(values)]
        if not null.size:
            return False
    extra = gram(added)
    null = null / np.sqrt(np.maximum(np.diag(own + extra) @ null**2, 1e-300))  # so that rounding is small beside 1
    return bool(np.any(np.sum(null * (extra @ null), axis=0) > 1e-9 * len(null)))

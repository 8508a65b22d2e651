"""The folds of a cross-validation, and the loss on the rows that one leaves out."""

import hashlib
import numbers
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vrjax.backends import hosted
from vrjax.backends.runtime import cache
from vrjax.core import arrays, checks
from vrjax.core.trees import PyTree
from vrjax.driver.result import Status
from vrjax.problems import subsets
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.training import with_state
from vrjax.sweeps.table import Kept


class Fold(NamedTuple):
    name: int
    train: np.ndarray
    test: np.ndarray


def folds_of(folds: PyTree, problem: Problem) -> list[Fold]:
    """From a count, a fold number for each row, a scikit-learn splitter, or its pairs of indices."""
    subsets.require_rows(problem)
    targets = np.asarray(problem.targets) if isinstance(problem, LinearProblem) else None
    if isinstance(folds, numbers.Number):
        are_labels = isinstance(problem, LinearProblem) and problem.loss.targets != "real"
        folds = _dealt(checks.whole_number("folds", folds), problem.n, targets if are_labels else None)
    elif hasattr(folds, "split") and not isinstance(folds, str):
        try:
            folds = list(folds.split(np.empty((problem.n, 0)), targets))
        except (TypeError, ValueError) as error:
            error.add_note("For a splitter that needs groups or labels, pass folds=splitter.split(X, y, groups).")
            raise
    folds = folds if hasattr(folds, "__len__") or not hasattr(folds, "__iter__") else list(folds)
    are_pairs = isinstance(folds, list | tuple) and folds and all(isinstance(x, list | tuple) for x in folds)
    found = (
        [Fold(k, *map(np.asarray, pair)) for k, pair in enumerate(folds)] if are_pairs else _numbered(folds, problem.n)
    )
    for fold in found:
        _check(fold, problem)
    return found


def _dealt(count: int, n: int, labels: np.ndarray | None) -> np.ndarray:
    """At random, since a file may be sorted, and with each label shared out evenly."""
    if not 2 <= count <= n:
        raise ValueError(f"folds must be from 2 to the number of rows, {n}; got {count}.")
    order = np.random.RandomState(0).permutation(n)  # whose stream NumPy never changes
    order = order if labels is None else order[np.argsort(labels[order], kind="stable")]
    return np.argsort(order) % count


def _numbered(folds: PyTree, n: int) -> list[Fold]:
    folds = np.asarray(folds)
    if folds.shape != (n,) or folds.dtype.kind not in "iu":
        raise ValueError(
            f"folds must be a count, an integer for each of the {n} rows, or a scikit-learn splitter; "
            f"got {folds.dtype}{list(folds.shape)}."
        )
    # As in scikit-learn's PredefinedSplit, a row of a negative fold is never left out.
    if not len(names := np.unique(folds[folds >= 0])):
        raise ValueError("Every fold number is negative, so no row would be left out.")
    return [Fold(k, np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in names.tolist()]


def _check(fold: Fold, problem: Problem) -> None:
    weights = getattr(problem, "weights", None)
    for rows, role in (fold.train, "to train on"), (fold.test, "left out"):
        if rows.size and (rows.ndim != 1 or rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= problem.n):
            raise ValueError(f"Fold {fold.name}'s rows {role} must be indices from 0 to {problem.n - 1}.")
        if not rows.size or (weights is not None and not np.asarray(weights)[rows].any()):
            raise ValueError(f"Fold {fold.name} has no rows {role}, or none of any weight.")


def digest(folds: list[Fold]) -> str:
    parts = (np.append(rows, -1).astype("<i8").tobytes() for fold in folds for rows in fold[1:])
    return hashlib.sha256(b"".join(parts)).hexdigest()


def held_out(problem: Problem, run: Kept) -> float:
    """A run's mean loss on this problem, without the penalty. For a linear problem on a CPU, it compiles nothing."""
    if run.status_code == Status.DIVERGED:
        return np.nan
    if run.model_state and problem.untrained:
        problem = problem.with_untrained(with_state(problem.untrained, run.model_state))
    if not (isinstance(problem, LinearProblem) and hosted.can_take(problem)):
        program: Callable = cache.jit(type(problem).mean_loss)
        return float(program(problem, run.trained))
    with arrays.on_host():
        own = problem.on_host()
        return float(own.loss_at(own.terms().scores(run.trained)))

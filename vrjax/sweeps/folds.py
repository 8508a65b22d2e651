"""The folds of a cross-validation, their problems, and the loss on the rows that one leaves out."""

import hashlib
import numbers
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from vrjax.backends import blas, hosted, threads
from vrjax.backends.runtime import cache
from vrjax.core import arrays, checks
from vrjax.core.trees import PyTree
from vrjax.driver.result import Status
from vrjax.methods.parts.base import Method
from vrjax.problems import subsets
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.moments import Moments
from vrjax.problems.training import with_state
from vrjax.sweeps.table import Kept

Pair = tuple[Problem, Problem | None]  # to train on, and left out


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
            raise ValueError(f"Fold {fold.name} has no rows {role}, or all their weights are 0.")


def digest(folds: list[Fold]) -> str:
    parts = (np.append(rows, -1).astype("<i8").tobytes() for fold in folds for rows in fold[1:])
    return hashlib.sha256(b"".join(parts)).hexdigest()


def problems_of(problem: Problem, fold: Fold | None, methods: Iterable[Method]) -> Pair:
    if fold is None:
        return problem, None
    may_share = not any(method.traits.reads_columns for method in methods)
    return subsets.subset(problem, fold.train, may_share), subsets.subset(problem, fold.test)


def condensed(problem: Problem, folds: list[Fold] | None) -> list[Pair] | None:
    """The same for each fold of a least-squares problem, on a few rows; or None if that would lose digits."""
    moments, n = Moments(problem), problem.n
    if folds is None:
        return (whole := moments.condensed([moments.factor(np.arange(n))])) and [(whole, None)]  # type: ignore[return-value]

    def is_partition(*parts: np.ndarray) -> bool:
        return bool(np.all(np.bincount(np.concatenate(parts).astype(int), minlength=n) == 1))

    with blas.one_thread():
        tests = threads.results(partial(moments.factor, fold.test) for fold in folds)
        if is_partition(*(fold.test for fold in folds)) and all(is_partition(*fold[1:]) for fold in folds):
            trains = [tests[:k] + tests[k + 1 :] for k in range(len(folds))]
        else:
            trains = [[own] for own in threads.results(partial(moments.factor, fold.train) for fold in folds)]
    pairs: PyTree = [
        (moments.condensed(own), moments.condensed([test])) for own, test in zip(trains, tests, strict=True)
    ]
    return pairs if all(map(all, pairs)) else None


def held_out(problem: Problem) -> Callable[[Kept], float]:
    """A run's mean loss on this problem, without the penalty. For a linear problem on a CPU, it compiles nothing."""

    def compiled(run: Kept) -> PyTree:
        own = problem
        if run.model_state and problem.untrained:
            own = problem.with_untrained(with_state(problem.untrained, run.model_state))
        return cache.jit(type(own).mean_loss)(own, run.trained)

    loss_of: Callable[[Kept], PyTree] = compiled
    if isinstance(problem, LinearProblem) and hosted.can_take(problem):
        with arrays.on_host():
            terms = problem.on_host().terms()
        loss_of = arrays.on_host()(lambda run: np.mean(terms.at("value", terms.scores(run.trained)), dtype=float))
    return lambda run: np.nan if run.status_code == Status.DIVERGED else float(loss_of(run))

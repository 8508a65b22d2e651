"""A 5-fold path and the refit at its best weight, against `LassoCV` and `LogisticRegressionCV` on both cores.

All get the same folds and weights, and fit an intercept. Each solver gets the loosest tolerance, among the powers of
10, at which the mean held-out loss is within 0.1% of the exact one at every weight. It is timed in a new process,
from the arrays, and once more there. Arguments such as "lasso news20" choose some of the rows.
"""

import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from joblib.externals.loky import get_reusable_executor
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import PredefinedSplit

import vrjax as vr
from experiments import data
from experiments.benchmarks import race, timing

FOLDS, ACCURACY, MOST_SECONDS = 5, 1e-3, 60
SETS = "ijcnn1", "covtype_binary_scale", "news20_multiclass"
PEERS = {"lasso": ["sklearn"], "logistic": ["lbfgs", "newton-cg", "newton-cholesky"]}


class Task(NamedTuple):
    X: Any
    y: np.ndarray
    folds: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(model: str, name: str) -> "Task":
        X, y = data.binary_task(name)
        n, is_narrow = len(y) - len(y) % FOLDS, X.shape[1] < 1000  # equal folds, so that one C is one weight in all
        X, y = X[:n].toarray() if is_narrow else X[:n], y[:n].astype(float)
        top = np.abs(X.T @ (y - y.mean())).max() / n
        lasso = top * np.geomspace(1, 1e-3 if is_narrow else 1e-2, 100)
        weights = lasso if model == "lasso" else np.geomspace(1e4, 1e-4, 10) / (n - n // FOLDS)
        return Task(X, y, np.random.default_rng(0).permutation(n) % FOLDS, weights)


def held_out(model: str, solver: str, task: Task, tol: float) -> np.ndarray:
    """At each weight."""
    X, y, folds, weights = task
    if solver == "vrjax":
        loss, weight = ("squared", "l1") if model == "lasso" else ("logistic", "l2")
        problem = vr.linear_problem(X, y, loss, intercept=True)
        path = vr.path(problem, weight, weights, folds=folds, tol=tol)
        best = path.best()
        problem = vr.linear_problem(X, y, loss, intercept=True, **{weight: best.settings[weight]})
        vr.solve(problem, params=best.params, tol=tol)
        return path.held_out.mean(axis=(1, 2))
    options = {"cv": PredefinedSplit(folds), "tol": tol, "max_iter": 10**4, "n_jobs": 2}
    if model == "lasso":
        return LassoCV(alphas=weights, **options).fit(X, y).mse_path_.mean(axis=1) / 2
    Cs, options = 1 / (weights * np.sum(folds > 0)), options | {"l1_ratios": (0,), "use_legacy_attributes": False}
    peer = LogisticRegressionCV(Cs=Cs, solver=solver, scoring="neg_log_loss", **options)
    return -peer.fit(X, y).scores_.mean(axis=(0, 1))


def _prepared(model: str, name: str, solver: str) -> Callable[[float], np.ndarray]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    return partial(held_out, model, solver, Task.of(model, name))


def timed(model: str, name: str, solver: str, tol: float, exact: np.ndarray) -> tuple[float, float, float]:
    """The error, and the seconds of the first call and of the next. The process ends itself if it takes too long."""
    run = partial(_prepared(model, name, solver), tol)
    os.setpgrp()  # so that the peer's workers end with it
    signal.signal(signal.SIGALRM, lambda *_: os.killpg(0, signal.SIGKILL))
    signal.alarm(MOST_SECONDS)
    first, found = timing.with_seconds(run)
    signal.alarm(0)
    error = np.abs(found / exact - 1).max()
    again = timing.seconds(run) if error <= ACCURACY else np.nan
    get_reusable_executor(reuse=True).shutdown(kill_workers=True)  # or the process would wait minutes for them
    return error, first, again


def rows(model: str, name: str) -> Iterator[str]:
    exact = _prepared(model, name, "vrjax")(1e-8)
    for solver in ("vrjax", *PEERS[model]):
        if solver == "newton-cholesky" and name.startswith("news20"):  # its Hessian would take 30 GB
            continue
        for tol in 10.0 ** -np.arange(2, 11):
            try:
                error, first, again = timing.in_new_process(timed, model, name, solver, tol, exact)
            except BrokenProcessPool:
                error, first, again = np.nan, np.inf, np.inf
            if not error > ACCURACY:
                break
        times = f"{first:.2f} | {again:.2f}" if np.isfinite(first) else f"over {MOST_SECONDS} |"
        yield f"| {model} | {name} | {solver} | {tol:.0e} | {error:.0e} | {times} |"


def main() -> None:
    race.free_the_blas(__spec__.name)
    print(f"| model | data | solver | its tolerance | error | first, s | repeated, s |\n|---|---|---|{'--:|' * 4}")
    for model in PEERS:
        for name in (name for name in SETS if f"{model} {name}".startswith(tuple(sys.argv[1:]) or "")):
            for row in rows(model, name):
                print(row, flush=True)


if __name__ == "__main__":
    main()

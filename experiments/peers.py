"""Other libraries' solvers, each as a function from the arrays and a budget of iterations to the coefficients."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn import linear_model

from experiments.data import Optimum

_NEVER = 1e-15  # a tolerance that leaves the stopping to the budget


class Solver(NamedTuple):
    name: str
    is_stochastic: bool
    fit: Callable[[Any, np.ndarray, int], Any]
    sparse_format: str = "csr"  # converted off the clock
    dense_order: str = "C"
    is_dense_only: bool = False


def solvers(task: Optimum, n: int, d: int) -> Iterator[Solver]:
    """Those that are installed and can solve the task. The likely winners come first."""
    yield from _scikit_learn(task, n, d)
    for library, its_solvers in (("cyanure", _cyanure), ("skglm", _skglm), ("tick", _tick)):
        if importlib.util.find_spec(library):
            yield from its_solvers(task)
    if task.loss == "logistic":
        for name in ("saga",) if task.l1 else ("saga", "sag"):
            yield Solver(f"scikit-learn {name.upper()}", True, _fit(_logistic(task, n, solver=name)))


def _fit(make: Callable[..., Any]) -> Callable[[Any, np.ndarray, int], Any]:
    return lambda X, y, budget: make(max_iter=budget).fit(X, y).coef_


def _logistic(task: Optimum, n: int, **options: Any) -> Callable[..., Any]:
    options |= {"C": 1 / (n * (task.l1 + task.l2)), "l1_ratio": float(task.l1 > 0), "tol": _NEVER, "random_state": 0}
    return partial(linear_model.LogisticRegression, fit_intercept=False, **options)


def _scikit_learn(task: Optimum, n: int, d: int) -> Iterator[Solver]:
    if task.loss == "squared":
        lasso = partial(linear_model.Lasso, task.l1, fit_intercept=False, tol=_NEVER, copy_X=False)
        yield Solver("coordinate descent", False, _fit(lasso), "csc", "F")
        yield Solver("coordinate descent, Gram", False, _fit(partial(lasso, precompute=True)), "csc", "F", True)
        return
    if task.l2:
        yield Solver("liblinear dual", True, _fit(_logistic(task, n, solver="liblinear", dual=True)))
        if d <= 2000:
            yield Solver("Newton-Cholesky", False, _fit(_logistic(task, n, solver="newton-cholesky")))
        yield Solver("L-BFGS", False, _fit(_logistic(task, n, solver="lbfgs")))
    yield Solver("liblinear", False, _fit(_logistic(task, n, solver="liblinear")))


def _cyanure(task: Optimum) -> Iterator[Solver]:
    from cyanure.estimators import Classifier, Regression

    model = partial(Classifier, loss="logistic") if task.loss == "logistic" else Regression
    options = {"penalty": "l1" if task.l1 else "l2", "lambda_1": task.l1 + task.l2, "fit_intercept": False}
    options |= {"tol": _NEVER, "verbose": False, "duality_gap_interval": 10**4, "n_threads": 2}
    for name in ("auto", "svrg", "catalyst-miso", "qning-miso", "acc-svrg"):
        yield Solver(f"cyanure {name}", True, _fit(partial(model, solver=name, **options)))


def _skglm(task: Optimum) -> Iterator[Solver]:
    import skglm

    if task.l1:
        model = skglm.SparseLogisticRegression if task.loss == "logistic" else skglm.Lasso
        yield Solver("skglm", False, _fit(partial(model, alpha=task.l1, fit_intercept=False, tol=1e-10)), "csc", "F")


def _tick(task: Optimum) -> Iterator[Solver]:
    def fit(solver: str, X: Any, y: np.ndarray, budget: int) -> Any:
        from tick import linear_model as models

        model = models.LogisticRegression if task.loss == "logistic" else models.LinearRegression
        options = {"penalty": "l1" if task.l1 else "l2", "C": 1 / (task.l1 + task.l2), "record_every": 10**6}
        return (
            model(fit_intercept=False, solver=solver, tol=0, max_iter=budget, random_state=0, **options)
            .fit(X, y)
            .weights
        )

    for name in ("svrg", "sdca") if task.l2 else ("svrg",):
        yield Solver(f"tick {name.upper()}", True, partial(fit, name))

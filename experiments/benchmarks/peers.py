"""Other libraries' solvers, each as a function from the arrays and a budget to the coefficients and the intercept.

A budget is a number of iterations. A solver that shrinks or keeps a working set steers by its tolerance, so it also
runs with the budget k standing for a tolerance of 10^(-k/4).
"""

import importlib.util
import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn import linear_model, svm

from experiments.benchmarks.race_tasks import Task

COMPILING = ("skglm",)  # at a first call
_NEVER = 1e-15  # a tolerance that leaves the stopping to the budget
Fit = Callable[[Any, np.ndarray, int], Any]


class Solver(NamedTuple):
    name: str
    fit: Fit
    sparse_format: str = "csr"  # converted off the clock
    dense_order: str = "C"
    takes: tuple[str, ...] = ("sparse", "dense")

    @property
    def is_by_tolerance(self) -> bool:
        return self.name.endswith("by tol")


def logistic_regression(strength: float, **options: Any) -> Any:
    """scikit-learn's, with this weight on the penalty beside the losses' sum. Before 1.10 it takes the inverse."""
    has_alpha = "alpha" in inspect.signature(linear_model.LogisticRegression).parameters
    return linear_model.LogisticRegression(**({"alpha": strength} if has_alpha else {"C": 1 / strength}), **options)


def solvers(task: Task, n: int, d: int) -> Iterator[Solver]:
    """Those that are installed and can solve the task. The likely winners come first."""
    yield from _scikit_learn(task, n, d)
    libraries = {"liblinear": _liblinear, "skglm": _skglm, "celer": _celer, "cyanure": _cyanure, "tick": _tick}
    for library, its_solvers in libraries.items():
        if importlib.util.find_spec(library):
            yield from its_solvers(task, n, d)
    if task.loss in ("logistic", "multinomial"):
        for name in ("saga",) if task.l1 else ("saga", "sag"):
            yield Solver(f"scikit-learn {name.upper()}", _by_iterations(_logistic(task, n, solver=name)))


def tolerance(budget: int) -> float:
    if budget > 64:
        raise ValueError("no tolerance is tight enough")
    return 10 ** (-budget / 4)


def _fitted(model: Any, X: Any, y: np.ndarray) -> tuple[np.ndarray, Any]:
    model.fit(X, y)
    coef = np.asarray(model.coef_)
    return coef if len(coef) == X.shape[1] else coef.T, getattr(model, "intercept_", 0)


def _by_iterations(make: Callable[..., Any]) -> Fit:
    return lambda X, y, budget: _fitted(make(max_iter=budget), X, y)


def _by_tolerance(make: Callable[..., Any], max_iter: int = 10**5) -> Fit:
    return lambda X, y, budget: _fitted(make(tol=tolerance(budget), max_iter=max_iter), X, y)


def _logistic(task: Task, n: int, **options: Any) -> Callable[..., Any]:
    options |= {"l1_ratio": float(task.l1 > 0), "tol": _NEVER, "random_state": 0, "fit_intercept": task.intercept}
    return partial(logistic_regression, n * (task.l1 + task.l2), **options)


def _scikit_learn(task: Task, n: int, d: int) -> Iterator[Solver]:
    if task.loss == "squared":
        lasso = partial(linear_model.Lasso, task.l1, fit_intercept=task.intercept, tol=_NEVER, copy_X=task.intercept)
        yield Solver("coordinate descent", _by_iterations(lasso), "csc", "F")
        if d <= 2000:
            gram = _by_iterations(partial(lasso, precompute=True))
            yield Solver("coordinate descent, Gram", gram, "csc", "F", ("dense",))
        return
    if task.loss == "hinge":
        machine = partial(svm.LinearSVC, C=1 / (n * task.l2), loss="hinge", fit_intercept=False, random_state=0)
        yield Solver("LinearSVC, by tol", _by_tolerance(machine))
        return
    has_liblinear = task.loss == "logistic" and not task.intercept  # it would penalise one
    if task.l2:
        if has_liblinear:
            yield Solver("liblinear dual", _by_iterations(_logistic(task, n, solver="liblinear", dual=True)))
        if d <= (2000 if task.loss == "logistic" else 200):
            yield Solver("Newton-Cholesky", _by_iterations(_logistic(task, n, solver="newton-cholesky")))
        yield Solver("Newton-CG", _by_iterations(_logistic(task, n, solver="newton-cg")))
        yield Solver("L-BFGS", _by_iterations(_logistic(task, n, solver="lbfgs")))
    if has_liblinear:
        yield Solver("liblinear", _by_iterations(_logistic(task, n, solver="liblinear")))
        if task.l1:
            yield Solver("liblinear, by tol", _by_tolerance(_logistic(task, n, solver="liblinear"), 1000))


def _liblinear(task: Task, n: int, d: int) -> Iterator[Solver]:
    from liblinear.liblinearutil import train

    def fit(kind: int, X: Any, y: np.ndarray, budget: int) -> Any:
        options = f"-s {kind} -c {1 / (n * (task.l1 + task.l2))!r} -e {tolerance(budget)!r} -m 2 -q"
        model, d = train(y, X, options + " -B 1 -R" * task.intercept), X.shape[1]
        found = model.get_labels()[0] * np.ctypeslib.as_array(model.w, (model.nr_feature + task.intercept,))
        return np.pad(found[: model.nr_feature], (0, d - model.nr_feature)), found[-1] * task.intercept

    kind = {"logistic": 6 if task.l1 else 0, "hinge": 3}.get(task.loss)
    if kind is not None:
        yield Solver("multi-core LIBLINEAR, by tol", partial(fit, kind), takes=("sparse",))


def _skglm(task: Task, n: int, d: int) -> Iterator[Solver]:
    import skglm

    if task.l1:
        model = skglm.SparseLogisticRegression if task.loss == "logistic" else skglm.Lasso
        model = partial(model, alpha=task.l1, fit_intercept=task.intercept, tol=1e-10)
        yield Solver("skglm", _by_iterations(model), "csc", "F")
        yield Solver("skglm, by tol", _by_tolerance(model, 100), "csc", "F")


def _celer(task: Task, n: int, d: int) -> Iterator[Solver]:
    import celer

    if task.l1 and task.loss == "squared":
        lasso = partial(celer.Lasso, task.l1, fit_intercept=task.intercept)
        yield Solver("celer, by tol", _by_tolerance(lasso, 100), "csc", "F")
    elif task.l1 and not task.intercept:

        def fit(X: Any, y: np.ndarray, budget: int) -> Any:
            options = {"alphas": [n * task.l1], "tol": tolerance(budget), "max_iter": 30, "use_PN": True}
            return celer.celer_path(X, y, "logreg", **options)[1], 0

        yield Solver("celer, by tol", fit, "csc", "F")


def _cyanure(task: Task, n: int, d: int) -> Iterator[Solver]:
    from cyanure.estimators import Classifier, Regression

    losses = {"logistic": "logistic", "multinomial": "multiclass-logistic"}
    model = Regression if task.loss == "squared" else partial(Classifier, loss=losses.get(task.loss))
    options = {"penalty": "l1" if task.l1 else "l2", "lambda_1": task.l1 + task.l2, "fit_intercept": task.intercept}
    options |= {"tol": _NEVER, "verbose": False, "duality_gap_interval": 10**4, "n_threads": 2}
    for name in () if task.loss == "hinge" else ("auto", "svrg", "catalyst-miso", "qning-miso", "acc-svrg"):
        crashes_on_sparse = task.loss == "multinomial" and name.endswith("svrg")  # in 1.2.2
        takes = ("dense",) if crashes_on_sparse else ("sparse", "dense")
        if d * n <= 10**8 or not crashes_on_sparse:
            yield Solver(f"cyanure {name}", _by_iterations(partial(model, solver=name, **options)), takes=takes)


def _tick(task: Task, n: int, d: int) -> Iterator[Solver]:
    def fit(solver: str, X: Any, y: np.ndarray, budget: int) -> Any:
        from tick import linear_model as models

        model = models.LogisticRegression if task.loss == "logistic" else models.LinearRegression
        options = {"penalty": "l1" if task.l1 else "l2", "C": 1 / (task.l1 + task.l2), "record_every": 10**6}
        model = model(fit_intercept=task.intercept, solver=solver, tol=0, max_iter=budget, random_state=0, **options)
        return model.fit(X, y).weights, model.intercept or 0

    if task.loss in ("logistic", "squared"):
        for name in ("svrg", "sdca") if task.l2 else ("svrg",):
            yield Solver(f"tick {name.upper()}", partial(fit, name))

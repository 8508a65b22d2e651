"""The estimators against scikit-learn's, all with their default tolerances: a first search, and a small fit again."""

import statistics
import warnings
from functools import partial
from typing import Any

import numpy as np
from sklearn.model_selection import GridSearchCV

import vrjax as vr
from experiments.benchmarks import peers, race_tasks, timing
from experiments.benchmarks.race import free_the_blas

SOLVERS = ("vrjax", "lbfgs", "newton-cholesky", "newton-cg", "liblinear")
WEIGHTS = np.geomspace(1e-6, 1e-1, 14)


def estimator(solver: str, l2: float, n: int) -> Any:
    return vr.sklearn.LinearClassifier(l2=l2) if solver == "vrjax" else peers.logistic_regression(n * l2, solver=solver)


def arrays(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    X, y = race_tasks.synthetic(n, d, 2)
    return X.toarray(), y.astype(int)


def search(solver: str) -> float:
    """14 weights and 5 folds."""
    warnings.simplefilter("ignore")
    (X, y), name = arrays(3000, 60), "l2" if solver == "vrjax" else "alpha"
    models = [estimator(solver, l2, len(X) * 4 // 5) for l2 in WEIGHTS]
    name = name if name in models[0].get_params() else "C"
    grid = {name: [getattr(model, name) for model in models]}
    return timing.seconds(lambda: GridSearchCV(models[0], grid, cv=5).fit(X, y).best_score_)


def main() -> None:
    free_the_blas(__spec__.name)
    rounds = [{solver: timing.in_new_process(search, solver) for solver in SOLVERS} for _ in range(3)]
    X, y = arrays(1000, 24)
    fits = timing.best_of({name: partial(estimator(name, 1e-3, len(y)).fit, X, y) for name in SOLVERS}, 20, rest=0.05)
    print("| solver | a first search, s | a repeated fit, ms |\n|---|--:|--:|")
    for solver in SOLVERS:
        print(f"| {solver} | {statistics.median(times[solver] for times in rounds):.2f} | {1e3 * fits[solver]:.2f} |")


if __name__ == "__main__":
    main()

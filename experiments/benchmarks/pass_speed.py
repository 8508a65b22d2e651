"""The time of one pass, drawing included, against scikit-learn's: logistic loss, L2, float64, one thread each."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

import vrjax as vr
from experiments import data
from experiments.benchmarks import timing
from experiments.benchmarks.peers import logistic_regression

L2 = 1e-5


def tasks() -> Iterator[tuple[str, Any, np.ndarray]]:
    for name in ("a9a", "w8a", "ijcnn1", "covtype_binary_scale", "news20_multiclass"):
        yield name, *data.binary_task(name)
    rng = np.random.default_rng(0)
    for n, d in (20000, 1000), (4000, 40):
        X = rng.normal(size=(n, d)) / np.sqrt(d)
        yield f"synthetic dense {n}x{d}", X, np.sign(X @ rng.normal(size=d) + rng.normal(size=n))


def theirs(solver: str, X: Any, y: np.ndarray, passes: int) -> None:
    model = logistic_regression(L2 * len(y), solver=solver, fit_intercept=False, tol=0, max_iter=passes)
    assert model.fit(X, y).n_iter_[0] == passes


def ours(method: vr.Method, problem: Any, passes: int) -> vr.Result:
    return vr.solve(problem, method, max_passes=passes, tol=0, backend="native")


def spread_over(columns: int) -> Any:
    """Synthetic rows of 30 entries each. Their values and labels are the same for any number of columns."""
    rng, n, width = np.random.default_rng(0), 100_000, 30
    values, labels = rng.normal(size=n * width) / np.sqrt(width), rng.random(n) < 0.5
    places = ((np.arange(width) + rng.random((n, width))) * (columns // width)).astype(np.int32)
    return scipy.sparse.csr_array((values, places.ravel(), width * np.arange(n + 1)), (n, columns)), labels


def column_spread() -> None:
    print("\n| method | l1 | ns a step, 1e3 columns | 1e5 columns | ratio |\n|---|--:|--:|--:|--:|")
    spreads = {columns: spread_over(columns) for columns in (10**3, 10**5)}
    proximal = (vr.sgd(), vr.saga(), vr.svrg(), vr.sdca())
    for l1, methods in ((0.0, (*proximal, vr.sag(), vr.point_saga())), (1e-6, proximal)):
        problems = {columns: vr.linear_problem(*task, l1=l1, l2=L2) for columns, task in spreads.items()}
        for method in methods:
            runs = {columns: partial(ours, method, problem) for columns, problem in problems.items()}
            narrow, wide = (1e9 * seconds / problems[10**3].n for seconds in timing.per_unit(runs, 3, 9).values())
            print(f"| {method.name} | {l1:g} | {narrow:.0f} | {wide:.0f} | {wide / narrow:.1f} |", flush=True)


def against_scikit_learn() -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    print("| data | method | vrjax, ns a step | scikit-learn | ratio |\n|---|---|--:|--:|--:|")
    for name, X, y in tasks():
        problem = vr.linear_problem(X, y, l2=L2)
        many = 6 if X.size > 5e6 else 22
        for method in (vr.saga(), vr.sag()):
            runs = {"ours": partial(ours, method, problem), "theirs": partial(theirs, method.name, X, y)}
            mine, peer = (1e9 * seconds / len(y) for seconds in timing.per_unit(runs, 2, many).values())
            print(f"| {name} | {method.name} | {mine:.0f} | {peer:.0f} | {peer / mine:.1f} |", flush=True)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    against_scikit_learn()
    column_spread()


if __name__ == "__main__":
    main()

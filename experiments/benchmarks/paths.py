"""A path of 100 L1 weights on news20, against other libraries' at the same duality gap.

The weights fall to a hundredth of the largest useful one, and there is no intercept. Each solver gets the loosest
tolerance, to within a factor of sqrt(10), at which the gap is under 1e-6 of F(0) at every weight. That gap is worked
out here, in NumPy, in one way for all. Times are warm, and from the arrays. Arguments such as "logistic celer"
choose some of the rows.
"""

import importlib.util
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse
from scipy.special import expit, xlogy
from sklearn.linear_model import lasso_path

import vrjax as vr
from experiments import data
from experiments.benchmarks import race, timing
from experiments.benchmarks.peers import logistic_regression
from experiments.benchmarks.race_tasks import LOSSES

TARGET, MOST_SECONDS = 1e-6, 20
Run = Callable[[float], np.ndarray]  # from a tolerance to a column of coefficients for each weight


def worst_gap(loss: str, X: Any, y: np.ndarray, weights: np.ndarray, coefs: np.ndarray) -> float:
    scores, y = X @ coefs, y[:, None]
    duals = scores - y if loss == "squared" else -y * expit(-y * scores)
    duals *= np.minimum(1, weights * len(y) / np.abs(X.T @ duals).max(axis=0))
    shares = -y * duals
    conjugates = duals * (duals / 2 + y) if loss == "squared" else xlogy(shares, shares) + xlogy(1 - shares, 1 - shares)
    gaps = np.mean(LOSSES[loss](scores, y) + conjugates, axis=0) + weights * np.abs(coefs).sum(axis=0)
    return gaps.max() / LOSSES[loss](0 * y, y).mean()


def solvers(loss: str, X: Any, y: np.ndarray, weights: np.ndarray) -> Iterator[tuple[str, Run, float]]:
    """Each with the first tolerance to try."""
    columns, n = scipy.sparse.csc_matrix(X), len(y)

    def ours(tol: float) -> np.ndarray:
        return vr.path(vr.linear_problem(X, y, loss), "l1", weights, tol=tol).params.coef[:, 0].T

    def in_turn(model: Any, name: str, values: np.ndarray) -> np.ndarray:
        return np.stack([model.set_params(**{name: value}).fit(columns, y).coef_.flatten() for value in values], axis=1)

    def by_skglm(tol: float) -> np.ndarray:
        import skglm

        options = {"fit_intercept": False, "tol": tol, "warm_start": True}
        if loss == "squared":
            return skglm.Lasso(**options).path(columns, y, weights)[1]
        return in_turn(skglm.SparseLogisticRegression(**options), "alpha", weights)

    def by_celer(tol: float) -> np.ndarray:
        from celer import celer_path

        if loss == "squared":
            return celer_path(columns, y, "lasso", alphas=weights, tol=tol, prune=True)[1]
        return celer_path(columns, y, "logreg", alphas=n * weights, tol=tol, use_PN=True, prune=True)[1]

    def by_scikit_learn(tol: float) -> np.ndarray:
        if loss == "squared":
            return lasso_path(columns, y, alphas=weights, tol=tol)[1]
        options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "tol": tol, "random_state": 0}
        return np.stack([logistic_regression(n * weight, **options).fit(X, y).coef_[0] for weight in weights], axis=1)

    yield "vrjax", ours, 1e-5
    for library, run, tol in ("skglm", by_skglm, 1e-8), ("celer", by_celer, 3e-6), ("sklearn", by_scikit_learn, 3e-6):
        if importlib.util.find_spec(library):
            yield library, run, tol


def loosest(run: Run, tol: float, gap_of: Callable[[np.ndarray], float]) -> tuple[float, float, float]:
    """The seconds, the tolerance and the gap. If it is still above the target, the solver was too slow to go on."""

    def attempt(tol: float) -> tuple[float, float, float]:
        found = []
        return timing.seconds(lambda: found.append(run(tol))), tol, gap_of(found[0])

    run(1.0)  # compiles, for those that do
    best = attempt(tol)
    while best[2] <= TARGET / 10**0.5 and (looser := attempt(best[1] * 10**0.5))[2] <= TARGET:
        best = looser
    while best[2] > TARGET and best[0] < MOST_SECONDS and best[1] > 1e-11:
        best = attempt(best[1] / 10**0.5)
    return min(best, attempt(best[1])) if best[0] < MOST_SECONDS / 4 else best


def main() -> None:
    race.free_the_blas(__spec__.name)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    X, y = data.binary_task("news20_multiclass")
    print("| loss | solver | seconds | its tolerance | worst gap |\n|---|---|--:|--:|--:|")
    for loss, slope_at_zero in ("squared", 1), ("logistic", 0.5):
        weights = slope_at_zero * np.abs(X.T @ y).max() / len(y) * np.geomspace(1, 0.01, 100)
        for name, run, tol in solvers(loss, X, y, weights):
            if not f"{loss} {name}".startswith(tuple(sys.argv[1:]) or ""):
                continue
            seconds, tol, gap = loosest(run, tol, partial(worst_gap, loss, X, y, weights))
            print(f"| {loss} | {name} | {seconds:.2f} | {tol:.0e} | {gap:.0e} |", flush=True)


if __name__ == "__main__":
    main()

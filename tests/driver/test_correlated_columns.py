"""Columns so correlated that the Hessian is near the end of the dtype: a fit is right, or does not say converged."""

from itertools import combinations_with_replacement

import jax
import numpy as np
import pytest
import scipy.optimize

import vrjax as vr
from vrjax.curvature import sketch

N = 1500
pytestmark = pytest.mark.usefixtures("one_blas_thread")


def with_spectrum(rng, n, d, least):
    """Singular values that fall evenly from about 1 to this."""
    return rng.normal(size=(n, d)) * np.geomspace(1, least, d) @ np.linalg.qr(rng.normal(size=(d, d)))[0]


def excess(X, y, coef, cut):
    """The relative suboptimality, beside the rounded fit of the singular values above the cut."""
    exact, sizes = X.astype(float), np.linalg.norm(X.astype(float), axis=0)
    best = (np.linalg.lstsq(exact / sizes, y.astype(float), rcond=cut)[0] / sizes).astype(X.dtype)
    start, found, least = (np.mean((exact @ np.asarray(w, float) - y) ** 2) for w in (0 * best, coef, best))
    return (found - least) / (start - least)


def noisy(rng, signal, dtype="float32"):
    return (signal - signal.mean() + 0.3 * rng.normal(size=len(signal))).astype(dtype)


@pytest.mark.slow_cases(r"\[compiled")
@pytest.mark.parametrize("bound", [np.inf, 0.0])
@pytest.mark.parametrize("run", [vr.solve, jax.jit(vr.solve)], ids=["host", "compiled"])
def test_newton_needs_few_steps_on_many_columns_that_are_too_correlated_for_float32(run, bound):
    rng, n, d = np.random.default_rng(0), 900, 270
    X = with_spectrum(rng, n, d, 1e-4).astype("f4")
    y = (X @ rng.normal(size=d) + 0.1 * rng.normal(size=n)).astype("f4")
    highest = np.where(np.arange(d) < 20, bound, np.inf)
    least = scipy.optimize.lsq_linear(X.astype(float), y.astype(float), (-np.inf, highest), method="bvls").cost / n
    box = None if np.isinf(bound) else vr.penalties.Box(upper=highest)
    result = run(vr.linear_problem(X, y, "squared", penalty=box), vr.newton())
    assert result.converged
    assert result.passes < 20
    assert np.mean((X @ np.asarray(result.params.coef, float) - y) ** 2) / 2 == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_many_monomials_are_fitted_in_float32(seed):
    rng = np.random.default_rng(seed)
    t = np.c_[np.ones(N), rng.random((N, 4))]
    X = np.stack([t[:, own].prod(axis=1) for own in combinations_with_replacement(range(5), 7)][:300], 1).astype("f4")
    y = noisy(rng, np.sin(6 * t[:, 1]) * np.cos(5 * t[:, 2]) + t[:, 3])
    result = vr.solve(vr.linear_problem(X, y, "squared"), max_passes=60)
    assert result.converged
    assert excess(X, y, result.params.coef, 1e-7) < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_that_lacks_a_near_duplicate_is_not_converged(seed):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 300)))[0] for rows in (N, 300))
    X, difference = left * np.geomspace(1, 0.02, 300) @ right, rng.normal(size=N)
    X[:, 0] = X[:, 1] + 3e-6 * X.std() * difference
    X, y = (X / X.std()).astype("f4"), noisy(rng, 2.2 * left @ rng.normal(size=300) + 0.3 * difference)
    start = np.r_[0, np.linalg.lstsq(X[:, 1:].astype(float), y)[0]].astype("f4")
    problem = vr.linear_problem(X, y, "squared")
    params = problem.initial_params()._replace(coef=start)
    result = vr.solve(problem, vr.preconditioned_svrg(), params=params, max_passes=300, backend="jax")
    assert excess(X, y, start, 1e-7) > 0.03
    assert not result.converged or excess(X, y, result.params.coef, 1e-7) < 1e-3


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("most_to_factorise", [2048, 0])
def test_a_duration_between_two_timestamps_is_not_overlooked_among_many_columns(seed, most_to_factorise, monkeypatch):
    monkeypatch.setattr(sketch, "_MOST_FOR_WHOLE_ROOT", most_to_factorise)
    rng = np.random.default_rng(seed)
    X, duration = rng.normal(size=(N, 300)), rng.exponential(size=N)
    y = noisy(rng, X[:, 3:].sum(axis=1) / 17 + duration / 2, "float64")
    X[:, 0], X[:, 1] = 1, 1.7e9 + 3e7 * rng.random(N)
    X[:, 2] = X[:, 1] + 0.1 * duration
    result = vr.solve(vr.linear_problem(X, y, "squared"), max_passes=60)
    assert not result.converged or excess(X, y, result.params.coef, 1e-13) < 1e-6


@pytest.mark.parametrize("is_linear", [True, False], ids=["linear", "finite_sum"])
def test_gaussian_bumps_converge_only_once_all_of_their_numerical_rank_is_fitted(is_linear):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        t, centres = rng.uniform(-1, 1, (N, 3)), rng.uniform(-1, 1, (150, 3))
        X = np.exp(-np.sum((t[:, None] - centres) ** 2, axis=2)).astype("f4")
        y = noisy(rng, np.sin(5 * t[:, 0] * t[:, 1]) + np.abs(t[:, 2]))
        if is_linear:
            result = vr.solve(vr.linear_problem(X, y, "squared"), max_passes=60)
        else:
            problem = vr.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2 / 2, (X, y), np.zeros(150, "f4"))
            result = vr.solve(problem, max_passes=300)
        coef = result.params.coef if is_linear else result.params
        assert not result.converged or excess(X, y, coef, 1e-6) < 1e-4, seed

"""Linear problems with many minima, with none, or with labels that cannot be checked."""

import warnings

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import expit

import vrjax as vr

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 3))
NOISY = X @ [1, -2, 1] + 2 * RNG.normal(size=300) > 0
LEVELS = np.eye(4)[np.arange(300) % 4]


@pytest.mark.parametrize(
    ("loss", "y", "weights"),
    [
        ("logistic", expit(X[:, 0]), np.ones(300)),
        ("squared_hinge", np.arange(300.0) % 3, np.ones(300)),
        ("hinge", np.arange(300.0) % 3, np.ones(300)),
        ("poisson", np.arange(300.0) % 3 - 0.1, np.ones(300)),
        ("squared", X[:, 0], np.arange(300.0) - 1),
    ],
)
def test_what_is_refused_outside_jit_is_not_converged_inside(loss, y, weights):
    def fit(y, weights):
        return vr.solve(vr.linear_problem(X, y, loss, l2=0.1, sample_weight=weights))

    with pytest.raises(ValueError, match=r"classes|counts|negative"):
        fit(y, weights)
    assert jax.jit(fit)(y, weights).status == vr.Status.DIVERGED


@pytest.mark.parametrize(
    ("loss", "dtype", "backend"),
    [("logistic", "float64", "auto"), ("multinomial", "float32", "auto"), ("poisson", "float32", "jax")],
)
def test_a_dummy_for_every_level_leaves_the_coefficients_small(loss, dtype, backend):
    rng = np.random.default_rng(1)
    age, first, second = rng.integers(20, 45, 6000), rng.integers(4, size=6000), rng.integers(6, size=6000)
    y = np.digitize(age / 20 + first / 2 + rng.logistic(size=6000), [2] if loss == "logistic" else [1.5, 3])
    order = np.argsort(y)  # so that the sums' rounding does not cancel
    rows = np.c_[age, np.eye(4)[first], np.eye(6)[second]][order].astype(dtype)
    result = vr.solve(vr.linear_problem(rows, y[order], loss, intercept=True), backend=backend)
    full_rank = vr.linear_problem(np.delete(rows, [1, 5], 1).astype(float), y[order], loss, intercept=True)
    assert float(result.objective) == pytest.approx(float(vr.solve(full_rank).objective), rel=1e-5)
    assert result.converged or dtype == "float32"
    assert np.abs(result.params.coef).max() < 10


def warns_of_separation(rows, y, loss, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        vr.solve(vr.linear_problem(rows, y, loss, intercept=True, **settings))
    return any("separable" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("convert", [np.asarray, lambda X: scipy.sparse.csr_array(X.astype("float32"))])
def test_separation_is_named_and_an_outlier_is_not_taken_for_it(convert):
    rows, far = np.c_[X + 50, LEVELS], np.c_[X * np.where(np.arange(300) == 0, 100, 1)[:, None], LEVELS]
    assert warns_of_separation(convert(rows), X[:, 0] > 0, "logistic")
    assert warns_of_separation(convert(rows), NOISY & (LEVELS[:, 2] == 0), "logistic")
    assert not warns_of_separation(convert(rows), X[:, 0] > 0, "logistic", l2=1e-6)
    assert not warns_of_separation(convert(far), np.r_[X[0] @ [1, -2, 1] > 0, NOISY[1:]], "logistic")


def test_a_level_with_no_counts_and_a_class_apart_are_separations_too():
    rows = np.c_[X, LEVELS[:, 1:]]
    assert warns_of_separation(rows, (NOISY + 1) * LEVELS[:, 1:].sum(axis=1), "poisson")
    assert warns_of_separation(rows, np.where(X[:, 0] > 1, 2, NOISY), "multinomial")
    assert not warns_of_separation(rows, np.arange(300) % 3, "multinomial")


@pytest.mark.parametrize(("dtype", "scales"), [("float64", [1, 1, 1]), ("float64", [1e-6, 1, 1e4]), ("float32", 1)])
def test_the_hinge_with_no_penalty_converges_to_a_linear_programs_minimum(dtype, scales):
    margins = np.c_[X, np.ones(300)] * (2 * NOISY - 1)[:, None]
    bounds = [(None, None)] * 4 + [(0, None)] * 300
    right = scipy.optimize.linprog(
        np.r_[[0] * 4, [1 / 300] * 300], -np.c_[margins, np.eye(300)], [-1] * 300, bounds=bounds
    )
    problem = vr.linear_problem(((X + 3) * scales).astype(dtype), NOISY, "hinge", intercept=True)
    result = vr.solve(problem)
    assert result.converged
    assert result.objective - right.fun <= (1e-8 if dtype == "float64" else 1e-4)
    for passes in (3, 9, 20, 40):
        early = vr.solve(problem, max_passes=passes)
        assert not early.gap < early.objective - right.fun - 1e-6


@pytest.mark.parametrize("loss", ["squared_hinge", "hinge"])
def test_wide_columns_off_centre_converge_under_a_weak_l2(loss):
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(200, 400)) + rng.choice([0, 10, 1000], 400)) * (rng.random((200, 400)) < 0.06)
    problem = vr.linear_problem(scipy.sparse.csr_array(rows), rng.random(200) < 0.5, loss, l2=1e-4, intercept=True)
    result = vr.solve(problem)
    assert result.converged or (loss == "hinge" and result.gap < 1e-4 * result.objective)  # the objective is 3e-8

"""The stopping test where it is easily fooled: optimal starts, outliers, constraints and odd scales."""

import jax
import numpy as np
import pytest
import scipy.optimize

import vrjax as vr
from tests.references import naive
from vrjax.penalties import Box, GroupLasso, NonNegative

pytestmark = pytest.mark.xdist_group("stopping")

RANDOM = np.random.default_rng(0)
X, COEF, NOISE = RANDOM.normal(size=(200, 5)), np.arange(1.0, 6), RANDOM.normal(size=200)
Y, SIGNS = X @ COEF + NOISE + 3, np.sign(X @ COEF + 3 * NOISE)
BOTH_DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@BOTH_DTYPES
@pytest.mark.parametrize("share", [0.99, 0.9999, 1, 2])
def test_the_top_of_a_lasso_path_converges(share, dtype):
    slopes = X.T @ (Y - Y.mean()) / len(Y)
    top, column = np.abs(slopes).max(), np.abs(slopes).argmax()
    result = vr.solve(vr.linear_problem(X.astype(dtype), Y, "squared", share * top, intercept=True), max_passes=20)
    best = Y.var() / 2 - (max(1 - share, 0) * top) ** 2 / (2 * X[:, column].var())
    assert result.converged
    assert float(result.objective) == pytest.approx(best, rel=2e-6 if dtype == np.float32 else 1e-10)


@BOTH_DTYPES
def test_a_start_that_is_optimal_converges_without_a_gap(dtype):
    problem = vr.linear_problem(X.astype(dtype), Y, "squared", intercept=True, penalty=GroupLasso(100.0))
    result = vr.solve(problem, vr.gradient_descent(), max_passes=20)
    assert (result.converged, result.passes) == (True, 0)
    assert float(result.params.intercept) == pytest.approx(Y.mean(), rel=1e-6)


def test_the_size_of_an_outlier_does_not_matter_to_huber():
    def fit(outlier):
        problem = vr.linear_problem(X, np.r_[outlier, Y[1:]], "huber", l2=1e-3, intercept=True)
        return vr.solve(problem, vr.saga(), tol=1e-7, max_passes=100)

    mild, wild = fit(100.0), fit(1e8)
    assert wild.converged
    np.testing.assert_allclose(wild.params.flat(), mild.params.flat(), atol=1e-3)


def test_huber_starts_at_the_weighted_median():
    weights = np.where(Y > 5, 1 + np.arange(200) % 3, 0)
    problem = vr.linear_problem(X, Y, "huber", intercept=True, sample_weight=weights)
    low, high = np.quantile(np.repeat(Y, weights), [0.49, 0.51])
    assert low <= problem.initial_params().intercept <= high


@pytest.mark.parametrize(
    ("scales", "lower"), [([1e-3] * 5, [0] * 5), ([1e-6, 1, 1, 1, 1], [2.5e5, 0, 0, 0, 0])], ids=["small", "far"]
)
def test_a_bound_that_does_not_bind_does_not_stop_a_run_early(scales, lower):
    model = naive.Model(X, SIGNS, "logistic")
    result = vr.solve(vr.linear_problem((X * scales).astype(np.float32), SIGNS, penalty=Box(lower)))
    assert result.converged
    np.testing.assert_allclose(result.params.coef * np.array(scales), naive.minimiser(model), rtol=1e-2)


def test_a_box_that_is_narrow_beside_the_gradients_converges():
    result = vr.solve(vr.linear_problem(1e3 * X.astype(np.float32), 1e3 * Y, "squared", penalty=Box(0, 2.5)))
    assert result.converged
    np.testing.assert_allclose(result.params.coef, scipy.optimize.lsq_linear(X, Y, (0, 2.5)).x, atol=1e-3)


@pytest.mark.parametrize("penalty", [None, NonNegative(), GroupLasso(1e-12)], ids=["none", "box", "groups"])
def test_a_gradient_below_the_rounding_of_the_params_is_still_seen(penalty):
    def loss(x, target):
        return 1e-9 * ((x - target) ** 2).sum()

    problem = vr.finite_sum(loss, np.full(4, 2, np.float32), np.ones(1, np.float32), penalty=penalty)
    result = vr.solve(problem, vr.gradient_descent())
    assert result.converged
    np.testing.assert_allclose(result.params, 2, rtol=1e-3)


def test_a_class_of_weight_zero_is_as_good_as_dropped():
    classes = np.digitize(Y, [0, 6])
    kept, options = classes > 0, {"loss": "multinomial", "l2": 0.1, "intercept": True}
    weighted = vr.solve(vr.linear_problem(X, classes, sample_weight=kept, **options), max_passes=200)
    # With two classes the columns of coef are opposite, so the model is logistic, with half the penalty.
    model = naive.Model(X[kept], 2.0 * classes[kept] - 3, "logistic", l2=0.05, intercept=True)
    assert weighted.converged
    assert -1e-12 <= weighted.objective - model.objective(naive.minimiser(model)) <= weighted.gap + 1e-12


@pytest.mark.slow
def test_a_solution_on_its_bound_follows_it_also_when_no_step_is_taken():
    def total(lower):
        problem = vr.linear_problem(X, -X @ COEF, "squared", penalty=Box(lower))
        return vr.solve(problem, max_passes=4).params.coef.sum()

    assert jax.grad(total)(0.0) == pytest.approx(len(COEF))

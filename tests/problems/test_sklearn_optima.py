"""Multinomial, weighted and intercept fits against scikit-learn's optimum."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import ElasticNet

import vrjax as vr
from experiments.benchmarks.peers import logistic_regression

pytestmark = pytest.mark.quick

N, D, L2 = 60, 7, 0.05
RNG = np.random.default_rng(0)
X = RNG.normal(0.3, 1, (N, D)) * (RNG.random((N, D)) < 0.5)
SCORES = X @ RNG.normal(size=(D, 3)) + RNG.normal(size=(N, 3)) + [1, 0, -0.5]
TARGETS = {
    "squared": SCORES[:, 0],
    "logistic": np.where(SCORES[:, 0] > 0, 5, 2),
    "multinomial": np.array([9, -1, 4])[SCORES.argmax(axis=1)],
}
WEIGHTS = {"equal": np.ones(N), "uneven": RNG.exponential(3, N) * (RNG.random(N) < 0.9)}
LAYOUTS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}


def fit(rows, y, loss, weights, l1=0.0, intercept=True):
    result = vr.solve(vr.linear_problem(rows, y, loss, l1, L2, intercept, weights), tol=1e-14)
    assert result.converged
    return result


def reference(rows, y, loss, weights, l1=0.0, intercept=True):
    if loss == "squared":
        peer = ElasticNet(l1 + L2, l1_ratio=l1 / (l1 + L2), fit_intercept=intercept, tol=1e-13)
    else:
        peer = logistic_regression(L2 * weights.sum(), fit_intercept=intercept, solver="newton-cg", tol=1e-11)
    peer.fit(rows, y, sample_weight=weights)
    return np.squeeze(peer.coef_.T), np.squeeze(peer.intercept_)


def assert_same_fit(params, expected, atol=1e-6):
    np.testing.assert_allclose(params.coef, expected[0], atol=atol)
    difference = np.asarray(params.intercept) - expected[1]
    # A constant added to every class's intercept changes nothing.
    np.testing.assert_allclose(difference - difference.mean() if difference.ndim else difference, 0, atol=atol)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("loss", "l1"), [("squared", 0.1), ("logistic", 0.0), ("multinomial", 0.0)])
def test_weighted_fits_with_an_intercept(loss, l1, layout, weights):
    arguments = TARGETS[loss], loss, WEIGHTS[weights], l1
    assert_same_fit(fit(LAYOUTS[layout](X), *arguments).params, reference(X, *arguments))


def test_plain_multinomial_in_float32():
    y = TARGETS["multinomial"]
    result = vr.solve(vr.linear_problem(X.astype(np.float32), y, "multinomial", l2=L2), tol=0, max_passes=100)
    assert result.params.coef.dtype == np.float32
    assert_same_fit(result.params, reference(X, y, "multinomial", np.ones(N), intercept=False), atol=1e-5)


@pytest.mark.parametrize("loss", TARGETS)
def test_integer_weights_equal_repeated_rows(loss):
    counts = np.resize([0, 3, 1, 0, 2, 0], N)  # they sum to N, so the two fits share a compiled program
    rows, y = np.repeat(X, counts, axis=0), np.repeat(TARGETS[loss], counts)
    weighted, repeated = fit(X, TARGETS[loss], loss, counts, 0.02), fit(rows, y, loss, np.ones(N), 0.02)
    assert_same_fit(weighted.params, repeated.params)
    unweighted = vr.linear_problem(rows, y, loss, 0.02, L2, intercept=True)
    assert float(weighted.objective) == pytest.approx(float(unweighted.objective(repeated.params)), rel=1e-12)

"""Proximal Newton, and the rules that choose a default method."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from sklearn.datasets import load_diabetes, load_wine
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression

import vrjax as vr
from experiments.benchmarks.peers import logistic_regression
from vrjax.backends import native
from vrjax.curvature import quadratic
from vrjax.driver.default_method import choose_method

pytestmark = pytest.mark.quick


def make_data(d=21, density=0.6, n=300):
    rng = np.random.default_rng(d)
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < density * rng.random((n, 1)) * 2)
    X[7], X[:, 2], X[:, 4] = 0, 0, X[:, 3]
    return X, np.sign(X @ rng.normal(size=d) + rng.normal(size=n) + 1), rng.integers(0, 3, n)


def both_backends(problem):
    return [problem] + ([] if native.obstacle(problem, vr.newton()) else [native.accelerate(problem)])


@pytest.mark.parametrize(
    ("d", "density", "sparse", "dtype"),
    [(21, 0.6, False, np.float64), (63, 0.2, True, np.float64), (150, 0.05, True, np.float32)],
)
def test_the_hessian_equals_numpys(d, density, sparse, dtype):
    X, y, weights = make_data(d, density)
    rows = scipy.sparse.csr_array(X.astype(dtype)) if sparse else X.astype(dtype)
    scores = 4 * np.random.default_rng(0).normal(size=len(y)).astype(dtype)
    curvatures = weights / weights.sum() * np.maximum(1 / (2 * np.cosh(scores / 2)) ** 2, 0.01 / 4)
    A = np.column_stack([X, np.ones(len(y))])
    for problem in both_backends(vr.linear_problem(rows, y, intercept=True, sample_weight=weights)):
        found = jax.jit(lambda problem: problem.hessian(scores, dtype(0.01)))(problem)
        np.testing.assert_allclose(found, A.T * curvatures @ A, atol=10 * np.finfo(dtype).eps)


def test_the_multinomial_hessian_equals_numpys():
    X, _, weights = make_data(6)
    scores = np.random.default_rng(0).normal(size=(len(X), 3))
    shares, A = scipy.special.softmax(scores, axis=1), np.column_stack([X, np.ones(len(X))])
    expected = sum(
        weight / weights.sum() * np.kron(np.outer(a, a), np.diag(p + 0.01 / 2) - np.outer(p, p))
        for weight, a, p in zip(weights, A, shares, strict=True)
    )
    problem = vr.linear_problem(scipy.sparse.csr_array(X), np.arange(len(X)) % 3, "multinomial", 0, 0, True, weights)
    np.testing.assert_allclose(jax.jit(lambda problem: problem.hessian(scores, 0.01))(problem), expected, atol=1e-14)


def test_the_subproblem_within_a_box_meets_its_optimality_conditions():
    minimise = jax.jit(quadratic.minimise)
    for seed in range(24):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(20 if seed % 2 else 80, 37)) + 2 * rng.normal(size=37)
        lower = rng.choice([-np.inf, -0.2, 0, 0.05], 37)
        upper = np.maximum(lower, rng.choice([-0.1, 0, 0.3, np.inf], 37))
        hessian, point = A.T @ A + 1e-9 * np.eye(37), np.clip(rng.normal(size=37), lower, upper)
        slope, l1 = A.T @ (A @ point - rng.normal(size=len(A))), np.full(37, [0, 0.01, 1][seed % 3])
        found = np.asarray(minimise(quadratic.Quadratic(hessian, slope, point, l1, (lower, upper))))
        moved = found - slope - hessian @ (found - point)
        fixed_point = np.clip(np.sign(moved) * np.maximum(np.abs(moved) - l1, 0), lower, upper)
        np.testing.assert_allclose(found, fixed_point, atol=1e-7, err_msg=seed)


def test_the_subproblem_meets_its_optimality_conditions():
    minimise = jax.jit(quadratic.minimum)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(20 if seed % 2 else 80, 37)) + 2 * rng.normal(size=37)
        hessian, point = A.T @ A + 1e-9 * np.eye(37), rng.normal(size=37)
        thresholds = np.append(np.full(36, 10.0 ** (seed % 4 - 2)), 0)
        model = quadratic.Quadratic(hessian, A.T @ (A @ point - rng.normal(size=len(A))), point, thresholds)
        for problem in both_backends(vr.linear_problem([[1.0]], [1])):
            found = np.asarray(minimise(problem, model))
            slope = model.slope + hessian @ (found - point)
            excess = np.where(found == 0, np.abs(slope) - thresholds, np.abs(slope + thresholds * np.sign(found)))
            assert excess.max() < 1e-7, seed


@pytest.mark.parametrize(
    ("loss", "dtype"), [("logistic", np.float64), ("smooth_hinge", np.float64), ("huber", np.float32)]
)
def test_the_kernel_makes_the_same_iterates(loss, dtype):
    X, y, weights = make_data()
    for l1, l2 in ((0, 1e-3), (1e-2, 1e-3)):
        problem = vr.linear_problem(scipy.sparse.csr_array(X.astype(dtype)), y, loss, l1, l2, True, weights)
        ours, plain = (vr.solve(problem, vr.newton(), max_passes=6, tol=0, backend=b) for b in ("auto", "jax"))
        np.testing.assert_allclose(ours.params.coef, plain.params.coef, atol=1e-8 if dtype == np.float64 else 1e-3)
        assert vr.solve(problem, vr.newton(), max_passes=60).converged


def test_badly_scaled_columns_reach_scikit_learns_optimum():
    X, y, _ = make_data()
    X = np.delete(X, 4, axis=1) * np.geomspace(1e-2, 1e4, 20)
    result = vr.solve(vr.linear_problem(X, y, l2=1e-3, intercept=True), tol=1e-13, max_passes=40)
    theirs = logistic_regression(1e-3 * len(y), solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(result.params.coef, theirs.coef_[0], rtol=1e-5, atol=1e-10)

    result = vr.solve(vr.linear_problem(X, y, "squared", l1=0.02, intercept=True), max_passes=8)
    theirs = Lasso(0.02, tol=1e-9).fit(X, y)
    assert result.converged
    np.testing.assert_allclose(result.params.coef, theirs.coef_, rtol=1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 2e-2)])
def test_the_default_solves_raw_multiclass_and_non_negative_fits(dtype, tolerance):
    X, y = load_wine(return_X_y=True)
    result = vr.solve(
        vr.linear_problem(X.astype(dtype), y, "multinomial", l2=1 / len(y), intercept=True), max_passes=40
    )
    assert result.converged
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(result.params.coef, theirs.coef_.T, atol=tolerance)

    X, y = load_diabetes(return_X_y=True, scaled=False)
    problem = vr.linear_problem(X.astype(dtype), y, "squared", intercept=True, penalty=vr.penalties.NonNegative())
    result = vr.solve(problem, params=-np.ones(10), max_passes=40)
    assert result.converged
    np.testing.assert_allclose(result.params.coef, LinearRegression(positive=True).fit(X, y).coef_, rtol=tolerance)


@pytest.mark.slow
def test_a_bound_can_be_differentiated():
    X, y, _ = make_data()

    def optimum(upper):
        problem = vr.linear_problem(X, y, l2=1e-2, penalty=vr.penalties.Box(-0.3, upper))
        return vr.solve(problem, max_passes=20, tol=0).params.coef @ np.arange(21.0)

    np.testing.assert_allclose(jax.grad(optimum)(0.2), (optimum(0.2 + 1e-6) - optimum(0.2 - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.slow
def test_the_default_solve_can_be_differentiated():
    X, y, _ = make_data()

    def optimum(l1):
        result = vr.solve(vr.linear_problem(X, y, l1=l1, l2=1e-2), max_passes=20, tol=0)
        return result.objective, result.params.coef

    slope, coef = jax.grad(optimum, has_aux=True)(0.01)
    assert slope == pytest.approx(np.abs(coef).sum(), rel=1e-8)  # the envelope theorem


@pytest.mark.parametrize(
    ("d", "skewed", "options", "name", "sampler"),
    [
        (30, False, {"l2": 1.0}, "newton", None),
        (300, False, {"l2": 1.0}, "point_saga", "Shuffled"),
        (300, False, {"loss": "squared", "l2": 1e-8}, "newton", None),
        (1000, False, {"l2": 1e-8}, "working_set", None),
        (5000, True, {"l2": 1e3, "intercept": True}, "point_saga", "Lipschitz"),
        (5000, False, {"l1": 1e-3}, "working_set", None),
        (5000, False, {"loss": "poisson", "l2": 1e3}, "working_set", None),
        (30, False, {"loss": "hinge", "l2": 0.1}, "shrinking_sdca", None),
        (30, False, {"loss": "hinge", "l2": 1e-5}, "augmented_lagrangian(newton)", None),
        (5000, False, {"loss": "hinge", "l1": 1e-3, "intercept": True}, "augmented_lagrangian(working_set)", None),
        (30, False, {"loss": "hinge", "penalty": vr.penalties.GroupLasso(0.1)}, "sgd", "Uniform"),
        (30, False, {"loss": "multinomial"}, "newton", None),
        (5000, False, {"loss": "multinomial"}, "lbfgs", None),
        (30, False, {"penalty": vr.penalties.NonNegative()}, "newton", None),
        (30, False, {"penalty": vr.penalties.GroupLasso(0.1)}, "lbfgs", None),
    ],
)
def test_the_rules_of_the_default(d, skewed, options, name, sampler):
    X = np.ones((100, d))
    X[0] *= 10 if skewed else 1
    problem = vr.linear_problem(X, np.arange(100) % 2, **options)
    method = choose_method(problem)
    method.check(problem)
    assert method.name == name
    assert sampler is None or type(getattr(method, "inner", method).sampler).__name__ == sampler


def test_wide_sparse_rows_get_full_gradients_where_a_step_would_touch_every_coefficient():
    X, y = scipy.sparse.eye_array(100, 5000), np.arange(100) % 2
    assert choose_method(vr.linear_problem(X, y, "multinomial", l2=0.1, penalty=vr.penalties.Box())).name == "lbfgs"
    assert choose_method(vr.linear_problem(X, y, "multinomial", l2=0.1)).name == "saga"
    assert choose_method(vr.linear_problem(X, y, l2=0.1)).name == "point_saga"

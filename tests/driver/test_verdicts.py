"""How a run ends: at the limit of its precision, above its start, or far below a start that says nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import LassoLars

import vrjax as vr
from tests.references import naive
from vrjax.penalties import Box, GroupLasso, NonNegative

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(200, 5))
Y = X @ np.arange(1.0, 6) + RANDOM.normal(size=200)
SIGNS = np.sign(Y + 3 * RANDOM.normal(size=200))


def squared_error(coef, row):
    return (row[0] @ coef - row[1]) ** 2 / 2


@pytest.mark.parametrize("method", [None, vr.saga()], ids=["default", "saga"])
@pytest.mark.parametrize("is_linear", [True, False], ids=["linear", "finite_sum"])
def test_float32_stops_early_and_says_why(is_linear, method):
    data = X.astype(np.float32), Y.astype(np.float32)
    problem = vr.finite_sum(squared_error, data, np.zeros(5, np.float32), l2=0.1)
    if is_linear:
        problem = vr.linear_problem(*data, "squared", l2=0.1, intercept=False)
    with pytest.warns(UserWarning, match="float32"):
        result = vr.solve(problem, method, tol=1e-16)
    assert result.status is vr.Status.PRECISION_LIMIT
    assert result.passes < 150
    assert "Rounding errors" in result.status.message
    np.testing.assert_allclose(result.params[0] if is_linear else result.params, ridge(0.1), rtol=1e-3)


def ridge(l2):
    return np.linalg.solve(X.T @ X / len(X) + l2 * np.eye(5), X.T @ Y / len(X))


def test_each_run_of_a_sweep_gets_its_own_verdict():
    problem = vr.linear_problem(X.astype(np.float32), Y, "squared")
    steps = [0.02, 1e-12, 10.0]
    results = vr.sweep(problem, vr.saga(), {"step_size": steps}, max_passes=100)
    alone = [vr.solve(problem, vr.saga(step), max_passes=100) for step in steps]
    assert list(results.status[:, 0]) == [vr.Status.CONVERGED, vr.Status.OUT_OF_BUDGET, vr.Status.DIVERGED]
    assert [(run.status, run.passes) for run in results] == [(run.status, run.passes) for run in alone]


def test_a_run_that_ends_above_its_start_says_so():
    problem = vr.linear_problem(X, Y, "squared", l2=0.1)
    warm = vr.solve(problem, vr.sgd(0.02), params=ridge(0.1), max_passes=3, tol=0)
    assert warm.objective > problem.objective(ridge(0.1))
    assert warm.status is vr.Status.WORSENED
    noise = vr.linear_problem(X, RANDOM.normal(size=200), "squared", l2=0.1)
    cold = vr.solve(noise, vr.sgd(0.1), max_passes=3)
    assert 1 < cold.objective / noise.objective(np.zeros(5)) < 2
    assert cold.status is vr.Status.WORSENED


def test_no_message_speaks_of_a_setting_that_the_user_may_not_have_made():
    assert not [status for status in vr.Status if "step_size" in status.message]


def test_a_tiny_penalty_does_not_let_a_dense_answer_pass():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(40, 600)).astype(np.float32)
    y = A[:, :4] @ [2, 1, -1, 1.5]
    best = LassoLars(2e-5, fit_intercept=False).fit(A.astype(float), y).coef_
    problem, model = vr.linear_problem(A, y, "squared", l1=2e-5), naive.Model(A.astype(float), y, "squared", l1=2e-5)
    dense = np.linalg.lstsq(A.astype(float), y - 40 * 2e-5 * np.linalg.pinv(A).T @ np.sign(np.linalg.pinv(A) @ y))[0]
    assert 2 * model.objective(best) < model.objective(dense) < 1e-4 * model.objective(np.zeros(600))
    assert not vr.solve(problem, vr.saga(), params=dense, max_passes=0).converged
    assert vr.solve(problem, vr.saga(), params=best, max_passes=0, tol=1e-2).error < 1


def test_a_start_that_is_astronomically_high_does_not_ease_the_test():
    counts = np.random.default_rng(0).poisson(3.0, 100).astype(np.float32)
    result = vr.solve(vr.finite_sum(lambda z, count: jnp.exp(z) - count * z, counts, np.float32(40)))
    assert result.converged
    assert float(result.params) == pytest.approx(np.log(counts.mean()), rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_objective_whose_minimum_is_zero_converges(dtype):
    exact = vr.solve(vr.linear_problem(X.astype(dtype), 1e6 * X @ np.arange(1.0, 6), "squared"))
    np.testing.assert_allclose(exact.params.coef, 1e6 * np.arange(1.0, 6), rtol=1e-5)
    separable = vr.solve(vr.linear_problem(X.astype(dtype), np.sign(X[:, 0])))
    assert exact.converged
    assert separable.converged
    assert separable.objective < 1e-8


@pytest.mark.parametrize("l2", [0.0, 0.05])
@pytest.mark.parametrize("l1", [0.0, 0.02])
@pytest.mark.parametrize("kind", ["box", "open box", "groups"])
def test_the_gap_of_a_box_or_of_groups_bounds_the_excess_and_closes(kind, l1, l2):
    penalty = {"box": Box(-0.1, 0.4), "open box": Box(upper=0.4), "groups": GroupLasso(0.1, [0, 0, 1, 1, 2])}[kind]
    problem = vr.linear_problem(X, SIGNS, l1=l1, l2=l2, intercept=True, penalty=penalty)
    result = vr.solve(problem, vr.nesterov(), tol=0, max_passes=400)
    gap, objective = jax.jit(lambda params: (problem.duality_gap(params), problem.objective(params))), result.objective
    for size in (1, 0.1, 0.01):
        nearby = (
            np.clip(result.params.coef + size * np.sin(np.arange(1.0, 6)), -0.1, 0.4),
            result.params.intercept + size,
        )
        bound, there = gap(nearby)
        assert 0 < there - objective <= bound < np.inf
    assert result.gap < 1e-7 or (kind, l1, l2) == ("open box", 0, 0)  # there no dual point near by is feasible


def test_non_negative_least_squares_converges_to_scipys():
    A = (X + 100) * [1e3, 1, 1e-2, 1, 1]
    result = vr.solve(vr.linear_problem(A, Y + 40, "squared", penalty=NonNegative()))
    assert result.converged
    np.testing.assert_allclose(result.params.coef, scipy.optimize.nnls(A, Y + 40)[0], rtol=1e-6)


@jax.custom_vjp
def opaque_square(residual):
    return residual**2 / 2


opaque_square.defvjp(
    lambda residual: (opaque_square(residual), residual), lambda residual, weight: (weight * residual,)
)


@pytest.mark.parametrize("method", [None, vr.svrg(0.05)], ids=["default", "svrg"])
def test_a_loss_with_no_second_derivative_is_solved(method):
    problem = vr.finite_sum(lambda coef, row: opaque_square(row[0] @ coef - row[1]), (X, Y), np.zeros(5))
    result = vr.solve(problem, method)
    assert result.converged
    np.testing.assert_allclose(result.params, ridge(0), rtol=1e-6)


def test_a_loss_with_no_curvature_comes_near_and_is_not_called_converged_early():
    problem = vr.finite_sum(lambda coef, row: jnp.abs(row[0] @ coef - row[1]), (X * [1e4, 1, 1, 1, 1], Y), np.zeros(5))
    slack = np.eye(len(X))
    bounds = [(None, None)] * 5 + [(0, None)] * 400
    best = scipy.optimize.linprog(
        np.r_[np.zeros(5), np.ones(400) / 200], None, None, np.c_[X, slack, -slack], Y, bounds
    ).fun
    result = vr.solve(problem)
    assert result.objective - best < (1e-7 if result.converged else 1e-3)

"""Settings under which a method could settle beside the minimum."""

import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import vrjax as vr

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(100, 3))
Y = X @ [1, -1, 0.5] + RANDOM.normal(size=100)
RIDGE = np.linalg.solve(X.T @ X / 100 + 0.1 * np.eye(3), X.T @ Y / 100)
LIPSCHITZ = vr.samplers.lipschitz()


def squares(w, example):
    return (example[0] @ w - example[1]) ** 2 / 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lipschitz_draws_the_terms_that_are_straight_at_the_start(dtype):
    loss, data = optax.huber_loss, (X.astype(dtype), Y.astype(dtype))
    problem = vr.finite_sum(lambda w, example: loss(example[0] @ w, example[1]), data, np.zeros(3, dtype), l2=0.1)
    best = minimize(lambda w: float(loss(X @ w, Y).mean()) + 0.05 * w @ w, np.zeros(3), tol=1e-10).x
    np.testing.assert_allclose(vr.solve(problem, vr.saga(0.002, LIPSCHITZ), max_passes=4000).params, best, atol=2e-3)


def test_terms_that_are_all_but_straight_take_the_mean_curvature():
    found = vr.finite_sum(lambda w, e: optax.log_cosh(e[0] @ w, 4 * e[1]), (X, Y), np.zeros(3)).smoothness
    own = 1.1 * np.sum(X**2, axis=1) / np.cosh(4 * Y) ** 2
    np.testing.assert_allclose(found[own < 1e-6], own.mean())
    np.testing.assert_allclose(found[own > 1e-3], own[own > 1e-3])


def test_small_rows_and_empty_ones_keep_their_own_curvature():
    rows = X * np.r_[0, 1e-6, 1e-3, np.ones(97)][:, None]
    found = vr.finite_sum(squares, (rows, Y), np.zeros(3)).smoothness
    np.testing.assert_allclose(found, 1.1 * np.sum(rows**2, axis=1), rtol=1e-9)


@pytest.mark.parametrize("weight", [0, 1e-9])
@pytest.mark.parametrize("make", [vr.saga, vr.sag, vr.sdca, vr.point_saga])
def test_a_resumed_run_draws_the_rows_whose_weights_have_come_back(make, weight):
    def problem(first):
        return vr.linear_problem(X, Y, "squared", l2=0.1, sample_weight=np.where(np.arange(100) < 20, first, 1.0))

    before = vr.solve(problem(weight), make(sampler=LIPSCHITZ))
    after = vr.solve(problem(1), before.method, state=before.state, tol=1e-13)
    np.testing.assert_allclose(after.params.coef, RIDGE, atol=1e-5)
    same = vr.solve(problem(weight), before.method, state=before.state, tol=0, max_passes=1)
    np.testing.assert_array_equal(same.state.sampler.weights, before.state.sampler.weights)


def test_miso_refuses_a_schedule():
    with pytest.raises(ValueError, match="miso takes no schedule"):
        vr.solve(vr.linear_problem(X, Y, "squared", l2=0.1), vr.miso(optax.cosine_decay_schedule(0.3, 3000)))


def test_point_saga_takes_a_step_of_zero_through_a_prox():
    def prox(w, example, size):
        row, y = example
        return w - size * row * (row @ w - y) / (1 + size * row @ row)

    method = vr.point_saga(optax.warmup_cosine_decay_schedule(0, 0.05, 50, 6000), prox=prox)
    result = vr.solve(vr.finite_sum(squares, (X, Y), np.zeros(3), l2=0.1), method, tol=0, max_passes=70)
    np.testing.assert_allclose(result.params, RIDGE, atol=1e-6)

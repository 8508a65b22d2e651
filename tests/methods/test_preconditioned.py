"""The methods that tune themselves from the curvature, and the default that chooses among them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import vrjax as vr
from tests.references import untidy
from tests.references.untidy import Case, Layout
from vrjax.core import memory
from vrjax.curvature import sketch
from vrjax.curvature.flat import Flat
from vrjax.driver.default_method import choose_method
from vrjax.methods.lbfgs import Lbfgs

RANDOM, KEY = np.random.default_rng(0), np.zeros(2, np.uint32)
X = RANDOM.normal(size=(2000, 4)) @ RANDOM.normal(size=(4, 4))
Y = X @ [1, -2, 0.05, 0] + RANDOM.normal(size=2000)
HESSIAN, PULL = X.T @ X / len(X), X.T @ Y / len(X)


def squared_error(coef, row):
    return (row[0] @ coef - row[1]) ** 2 / 2


def least_squares(rows=X, **options):
    return vr.finite_sum(squared_error, (rows, Y[: len(rows)]), np.zeros(rows.shape[1], rows.dtype), **options)


def test_the_preconditioner_whitens_a_hessian_that_float32_cannot_hold():
    rows = np.c_[(X[:500] + 3000) * [1e4, 1, 1e-3, 1], np.ones(500)].astype(np.float32)
    problem = least_squares(rows)
    found = jax.jit(lambda problem: sketch.sketch(Flat(problem, problem.params), KEY, 5, 500))(problem)
    root = np.asarray(jax.vmap(found.inverse(np.ones(5, bool)).from_white)(np.eye(5, dtype=np.float32)), float)
    np.testing.assert_allclose(np.linalg.svd(rows.astype(float) @ root.T / 500**0.5)[1], 1, atol=0.05)


def test_an_epoch_equals_numpys():
    """With all rows in the Hessian and one sweep through them in order, nothing is random."""
    rows, method = X[:40], vr.preconditioned_svrg(0.3, vr.samplers.cyclic(), 10, epoch_length=5)
    problem, hessian = least_squares(rows, l2=0.1), rows.T @ rows / 40 + 0.1 * np.eye(4)
    full = -rows.T @ Y[:40] / 40
    iterates = [-0.3 * np.linalg.solve(hessian, full)]
    for batch in np.split(rows, 4):
        x = iterates[-1]
        iterates.append(x - 0.3 * np.linalg.solve(hessian, batch.T @ batch @ x / 10 + full + 0.1 * x))
    state, info = jax.jit(method.step)(problem, method.init(problem, KEY))
    np.testing.assert_allclose(state.params, np.average(iterates, axis=0, weights=range(5)), rtol=1e-9)
    assert info.evaluations == 40 + 2 * 40 + 40  # the Hessian, the steps, and the next snapshot


@pytest.mark.slow_cases(r"\[(Shuffled|Lipschitz)")
@pytest.mark.parametrize("sampler", [vr.samplers.shuffled(), vr.samplers.lipschitz(0.5), vr.samplers.vrb()], ids=repr)
def test_it_takes_any_sampler(sampler):
    result = vr.solve(least_squares(), vr.preconditioned_svrg(sampler=sampler), max_passes=100)
    assert result.converged
    np.testing.assert_allclose(result.params, np.linalg.solve(HESSIAN, PULL), rtol=1e-6)


def test_it_takes_a_pytree_at_low_rank_in_float32():
    def loss(model, row):
        return (row[0][:3] @ model["first"] + row[0][3] * model["last"] - row[1]) ** 2 / 2

    start = {"first": np.zeros(3, np.float32), "last": np.float32(0), "name": "split"}
    problem = vr.finite_sum(loss, jax.tree.map(np.float32, (X, Y)), start)
    result = vr.solve(problem, vr.preconditioned_svrg(rank=2))
    assert result.converged
    found = np.append(result.params["first"], result.params["last"])
    np.testing.assert_allclose(found, np.linalg.solve(HESSIAN, PULL), atol=2e-3)


class Ball(vr.penalties.Penalty):
    def value(self, params):
        return jnp.where(jnp.linalg.norm(params) > 1 + 1e-12, jnp.inf, 0.0)

    def prox(self, params, step_size):
        return params / jnp.maximum(jnp.linalg.norm(params), 1)


def test_the_default_takes_a_penalty_of_which_only_the_prox_is_known():
    def ridge(l2):
        return np.linalg.solve(HESSIAN + l2 * np.eye(4), PULL)

    result = vr.solve(least_squares(penalty=Ball()))
    assert result.converged
    expected = ridge(scipy.optimize.brentq(lambda l2: np.linalg.norm(ridge(l2)) - 1, 0, 100, xtol=1e-14))
    np.testing.assert_allclose(result.params, expected, atol=1e-6)


def test_the_default_crosses_a_narrow_box():
    """A step of any fair length takes every entry to a bound."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, 4))
    data = rows, rows @ [2, -1, 0.5, 3] + rng.normal(size=300)
    result = vr.solve(vr.finite_sum(squared_error, data, np.full(4, 0.305), penalty=vr.penalties.Box(0.3, 0.31)))
    assert result.converged
    np.testing.assert_array_equal(result.params, [0.31, 0.3, 0.31, 0.31])


@pytest.mark.parametrize("bound", [1, np.inf])
def test_rounding_along_an_exact_dependence_of_the_columns_is_not_taken_for_curvature(bound):
    """The verdict may still refuse a right answer, for a fall that rounding shows far along that direction."""
    converged = 0
    for seed in range(20, 40):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(200, 8))
        rows[:, 0], rows[:, 1], rows[:, 5] = 1, rows[:, 2] + 1e-4 * rows[:, 1], rows[:, 3] + rows[:, 4]
        data = rows, np.sign(rows @ rng.normal(size=8) + rng.logistic(size=200))
        box = vr.penalties.Box(-bound, bound)
        result = vr.solve(
            vr.finite_sum(lambda w, x: jax.nn.softplus(-x[1] * (x[0] @ w)), data, np.zeros(8), penalty=box)
        )
        converged += bool(result.converged)
        assert result.objective == pytest.approx(float(vr.solve(vr.linear_problem(*data, penalty=box)).objective))
    assert converged >= 18


@pytest.mark.parametrize("seed", [22, 32])
def test_the_default_shortens_a_step_that_climbs_only_because_groups_stop_at_zero(seed, one_blas_thread):
    rng, d = np.random.default_rng(seed), 270
    tidy = rng.normal(size=(400, d)) + rng.normal(size=(400, 1))
    rows = (tidy + 10 ** rng.uniform(-1, 3, d) * (rng.random(d) < 0.5)) * 10 ** rng.uniform(-3, 3, d)
    data, lasso = (rows, tidy @ rng.normal(size=d) / 10 + rng.normal(size=400)), vr.penalties.GroupLasso
    problem = vr.finite_sum(lambda w, row: squared_error(w.ravel(), row), data, np.zeros((90, 3)), penalty=lasso(0.02))
    result = vr.solve(problem)
    assert result.converged
    assert (
        vr.linear_problem(*data, "squared", penalty=lasso(0.02, np.arange(d) // 3)).duality_gap(result.params.ravel())
        < 1e-3
    )


def test_a_step_that_is_far_too_long_is_undone_and_cut():
    result = vr.solve(least_squares(), vr.preconditioned_svrg(1e4), trace=True, max_passes=500)
    assert result.converged
    assert np.all(np.diff(result.trace.objective) <= 1e-12)


@pytest.mark.parametrize("n", [300, 3000], ids=["lbfgs", "preconditioned_svrg"])
def test_the_default_fits_counts_in_the_millions(n):
    rows = np.c_[X[:, :2] / 4, np.ones(len(X))][np.arange(n) % len(X)]
    counts = np.random.default_rng(0).poisson(np.exp(rows @ [0.5, -0.3, 14])).astype(float)
    result = vr.solve(
        vr.finite_sum(lambda w, row: jnp.exp(row[0] @ w) - row[1] * (row[0] @ w), (rows, counts), np.zeros(3))
    )
    assert result.converged
    np.testing.assert_allclose(result.params, [0.5, -0.3, 14], atol=1e-3)


@pytest.mark.slow
def test_a_sweep_and_vmap_equal_single_runs():
    case = Case(Layout("finite_sum", "logistic", "l1", "float64", 2000, 4), 1)
    problem, method, weights = case.problem(), vr.preconditioned_svrg(), [1e-3, 0.05]
    results = vr.sweep(problem, method, {"l1": weights}, seeds=2)
    assert results.converged.all()
    for cell, l1 in enumerate(weights):
        alone = vr.solve(replace(problem, l1=l1), method, key=jax.random.key(1))
        np.testing.assert_allclose(results.params[cell, 1], alone.params, rtol=1e-6)
        case.l1 = l1
        assert untidy.judge(case, alone, problem) == (True, True)


@pytest.mark.slow_cases(r"\[(preconditioned|lbfgs)")
@pytest.mark.parametrize("method", [Lbfgs(), vr.preconditioned_svrg()], ids=lambda method: method.name)
def test_the_derivative_of_a_solution_is_the_minimums(method):
    def total(weights):
        return vr.solve(least_squares(l1=weights[0], l2=weights[1]), method, max_passes=60, tol=0).params.sum()

    weights = np.array([0.3, 0.1])
    coef = np.asarray(vr.solve(least_squares(l1=0.3, l2=0.1), vr.nesterov(), tol=1e-12).params)
    used = coef != 0
    assert 0 < used.sum() < 4
    changes = -np.linalg.solve((HESSIAN + 0.1 * np.eye(4))[used][:, used], np.c_[np.sign(coef), coef][used])
    np.testing.assert_allclose(jax.jit(jax.grad(total))(weights), changes.sum(axis=0), rtol=1e-6)


@pytest.mark.slow
def test_the_default_ends_no_higher_than_optaxs_lbfgs_on_a_factorisation():
    rng = np.random.default_rng(0)
    users, items = rng.integers(60, size=3000), rng.integers(50, size=3000)
    ratings = (
        3 + np.sum(rng.normal(size=(60, 2))[users] * rng.normal(size=(50, 2))[items], 1) + rng.normal(size=3000) / 3
    )
    start = rng.normal(size=(60, 3)) / 10, rng.normal(size=(50, 3)) / 10
    problem = vr.finite_sum(lambda f, r: (f[0][r[0]] @ f[1][r[1]] - r[2]) ** 2, (users, items, ratings), start, l2=1e-4)
    optimiser = optax.lbfgs()

    def step(_, carry):
        value, gradient = jax.value_and_grad(problem.objective)(carry[0])
        updates, state = optimiser.update(
            gradient, carry[1], carry[0], value=value, grad=gradient, value_fn=problem.objective
        )
        return optax.apply_updates(carry[0], updates), state

    theirs = jax.lax.fori_loop(0, 300, step, (problem.params, optimiser.init(problem.params)))[0]
    assert vr.solve(problem).objective <= 1.001 * problem.objective(theirs) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("d", [50, 2000])
def test_memory_beyond_the_data_hardly_grows_with_the_rows(d):
    def beyond_the_data(n):
        shapes = jax.ShapeDtypeStruct((n, d), float), jax.ShapeDtypeStruct((n,), float)
        run = jax.jit(lambda data: vr.solve(vr.finite_sum(squared_error, data, np.zeros(d)), tol=0))
        used = run.lower(shapes).compile().memory_analysis()
        return used.temp_size_in_bytes + used.output_size_in_bytes

    assert beyond_the_data(10 * 2**20) - beyond_the_data(2**20) < 8 * 10 * 2**20


def test_the_default_keeps_no_table_and_estimates_no_smoothness(monkeypatch):
    monkeypatch.setattr(type(least_squares()), "smoothness", property(lambda _: pytest.fail("it was estimated")))
    for rows in (X, X[:100]):
        problem = least_squares(rows[:, :3])
        state = jax.eval_shape(choose_method(problem).init, problem, KEY)
        assert memory.size_in_bytes(state) < 1500

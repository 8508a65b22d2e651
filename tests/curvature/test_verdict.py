"""The verdict refuses a wrong point whatever preconditioner it is handed, and a halted run's status names the cause."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import QuantileRegressor

import vrjax as vr
from experiments.benchmarks import families
from experiments.benchmarks.models import Model
from vrjax.backends import hosted
from vrjax.curvature import sketch, verdict
from vrjax.curvature.flat import Flat
from vrjax.curvature.preconditioner import Preconditioner
from vrjax.curvature.trials import Lines, Obstacle
from vrjax.methods.lbfgs import Lbfgs

BOTH_DTYPES = pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])


def absurd(floor):
    return lambda flat, *_, **__: Preconditioner(
        floor.astype(flat.problem.dtype), np.zeros((1, flat.size, 1), flat.problem.dtype)
    )


class Still(Lbfgs):
    """It takes no step, so the verdict is on the point that it is given, and in the end by the most lenient rule."""

    def step(self, problem, state):
        return replace(state, clock=state.clock.tick(problem.n)), vr.Info(0, problem.n)


def at_start(problem, enough=1e-7, is_halted=True):
    """The verdict's finding there."""
    scales = verdict.Scales(1e-16, 1e-8, enough, np.True_, np.bool(is_halted))
    return hosted.evaluated(
        lambda own: verdict.examine(Flat(own, own.initial_params()), np.zeros(2, np.uint32), scales), problem
    )


def is_accepted(problem, params, tol=None):
    return vr.solve(problem, Still(), params=params, max_passes=9, tol=tol).converged


@BOTH_DTYPES
@pytest.mark.parametrize("name", ["random_intercepts", "poisson_effects_on_raw_columns", "weibull_survival"])
@pytest.mark.parametrize("kind", ["blind to the error", "blind to all", "tiny", "scattered"])
def test_a_point_made_wrong_is_refused_under_an_absurd_preconditioner(name, kind, x64, monkeypatch):
    """The other params are at their best, given those that are held wrong, so only the latter's gradient shows it."""
    model, rng = families.drawn(name, 0, 0.3), np.random.default_rng(0)
    with jax.enable_x64(x64):
        problem = model.problem()
        best = vr.solve(problem)
        point, unravel = jax.flatten_util.ravel_pytree(best.params)
        is_held = np.arange(len(point)) >= max(len(point) // 2, 5)

        def held_wrong(x, row):
            return model.loss(unravel(jnp.where(is_held, point + 0.5, x)), row)

        wrong = unravel(jnp.where(is_held, point + 0.5, vr.solve(vr.finite_sum(held_wrong, model.data, point)).params))
        assert problem.objective(wrong) > best.objective + 1e-3
        assert is_accepted(problem, best.params, 1e-6 if x64 else 1e-3)
        floors = {
            "blind to the error": np.where(is_held, 1e36, 1),
            "blind to all": np.full(len(point), 1e36),
            "tiny": np.full(len(point), 1e-30),
            "scattered": 10 ** rng.uniform(-15, 30, len(point)),
        }
        monkeypatch.setattr(sketch, "approximate_hessian", absurd(floors[kind]))
        assert not is_accepted(problem, wrong)


@BOTH_DTYPES
def test_a_solver_that_its_preconditioner_has_blinded_is_not_called_converged(x64, monkeypatch):
    model = families.drawn("random_intercepts", 0, 0.3)
    floor = np.where(np.arange(2005) < 5, 1, 1e36)
    monkeypatch.setattr(sketch, "approximate_hessian", absurd(floor))
    with jax.enable_x64(x64):
        assert vr.solve(model.problem()).status is vr.Status.STALLED


@BOTH_DTYPES
@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_a_quantile_regression_on_raw_columns_gets_its_answer_at_a_kink(quantile, x64):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X = np.c_[np.ones(len(y)), X[:, :5]]

    def pinball(residuals):
        return abs(residuals) / 2 + (quantile - 0.5) * residuals

    best = QuantileRegressor(quantile=quantile, alpha=0, fit_intercept=False).fit(X, y).coef_
    with jax.enable_x64(x64):
        result = vr.solve(
            vr.finite_sum(lambda w, row: pinball(row[1] - row[0] @ w), (X, y), np.zeros(6)), max_passes=3000
        )
    assert result.status is vr.Status.KINK
    assert "float64" not in result.status.message
    found, least = (pinball(y - X @ np.asarray(coef, float)).mean() for coef in (result.params, best))
    assert found == pytest.approx(least, rel=1e-9 if x64 else 1e-4)


@BOTH_DTYPES
def test_a_minimum_at_the_edge_of_the_domain_is_named_and_the_advice_finds_it(x64):
    rng = np.random.default_rng(0)
    X = np.eye(3)[rng.integers(3, size=600)]
    y = 1.0 * rng.poisson(X @ [0, 6, 2])

    def loss(rates, row):
        return row[0] @ rates - row[1] * jnp.log(row[0] @ rates)

    with jax.enable_x64(x64):
        assert vr.solve(vr.finite_sum(loss, (X, y), np.ones(3))).status is vr.Status.DOMAIN_EDGE
        bounded = vr.solve(vr.finite_sum(loss, (X, y), np.ones(3), penalty=vr.penalties.Box(1e-9)))
    assert bounded.converged
    np.testing.assert_allclose(bounded.params, X.T @ y / X.sum(axis=0), atol=2e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_saddle_between_two_like_parameters_is_found_with_any_key(dtype):
    for sign in 1, -1:
        problem = vr.finite_sum(lambda w, y: (w[0] * w[1] - y) ** 2, np.full(24, sign, dtype), np.zeros(2, dtype))
        assert {vr.solve(problem, key=jax.random.key(seed)).status for seed in range(8)} == {vr.Status.SADDLE_POINT}


@pytest.mark.parametrize("users", [5, 150], ids=["whole", "low rank"])
@pytest.mark.parametrize("l2", [0, 1e-4])
def test_a_factorisation_that_starts_at_zero_is_at_a_saddle_point(users, l2):
    rng = np.random.default_rng(0)
    data = rng.integers(users, size=2000), rng.integers(8, size=2000), 3 + rng.normal(size=2000)
    start = np.zeros((users, 2)), np.zeros((8, 2))
    problem = vr.finite_sum(lambda f, row: (f[0][row[0]] @ f[1][row[1]] - row[2]) ** 2, data, start, l2=l2)
    assert vr.solve(problem).status is vr.Status.SADDLE_POINT


@pytest.mark.parametrize(("x64", "bank"), [(False, 1), (True, 1), (True, 100)])
@pytest.mark.parametrize("start", [0.5, 1.0, 2.0])
def test_an_inflection_in_a_curved_valley_is_not_called_converged(start, bank, x64):
    """At 0 the gradient vanishes and the Hessian has no negative eigenvalue. The minimum is at (-3, 9)."""

    def loss(p, offset):
        return offset + p[0] ** 3 + p[0] ** 4 / 4 + bank * (p[1] - p[0] ** 2) ** 2

    with jax.enable_x64(x64):
        result = vr.solve(vr.finite_sum(loss, np.ones(4), np.array([start, start**2])))
    assert result.objective < -5.7 if result.converged else result.status is vr.Status.SADDLE_POINT


@BOTH_DTYPES
def test_a_flat_minimum_converges(x64):
    with jax.enable_x64(x64):
        result = vr.solve(vr.finite_sum(lambda p, x: x + (p[0] - 2) ** 4 + (p[1] - p[0]) ** 2, np.ones(4), np.zeros(2)))
    assert (result.converged, float(result.objective)) == (True, pytest.approx(1))


def test_a_perfect_fit_is_no_inflection():
    problem = vr.finite_sum(lambda w, x: (w - 5 - x) ** 2, np.zeros(8), 0.0)
    assert vr.solve(problem, vr.gradient_descent()).converged


@pytest.mark.parametrize(("dip", "obstacle"), [(1e-5, Obstacle.NOISE), (0.5, Obstacle.INFLECTION)])
def test_a_fall_that_stays_within_rounding_is_not_blamed_on_a_saddle(dip, obstacle):
    """The first parameter is so large that rounding is about 1e-3. The second lies on a flat floor."""

    def loss(w, y):
        return y + (w[0] - 1e14) ** 2 + 1e-12 * w[1] ** 2 - dip * jax.lax.stop_gradient(jnp.abs(w[1]) > 10)

    found = at_start(vr.finite_sum(loss, np.ones(4), np.array([1e14, 1e-3])), is_halted=False)
    assert (found.obstacle, found.descent >= dip) == (obstacle, True)


def test_an_objective_that_is_noisier_than_tol_is_not_blamed_on_a_kink():
    def loss(w, y):
        return (w - y) ** 2 + jax.lax.stop_gradient(jnp.round(50 * jnp.cos(1e9 * w)))

    assert vr.solve(vr.finite_sum(loss, np.arange(5.0), 9.0)).status not in (vr.Status.KINK, vr.Status.DOMAIN_EDGE)


@BOTH_DTYPES
@pytest.mark.parametrize("start", [1.0, 2.0, 5.0])
def test_a_sigmoid_that_has_saturated_is_not_called_converged(start, x64):
    X = np.abs(np.random.default_rng(0).normal(size=(200, 3))) + 3
    data = X, 1 / (1 + np.exp(-X @ [1, -2, 0.5]))
    with jax.enable_x64(x64):
        result = vr.solve(
            vr.finite_sum(lambda w, row: (jax.nn.sigmoid(row[0] @ w) - row[1]) ** 2, data, np.full(3, start))
        )
    assert result.objective < 1e-9 if result.converged else result.status is vr.Status.SADDLE_POINT


@pytest.mark.parametrize("start", [1e3, 1e8, 1e30])
def test_a_plateau_is_crossed_from_however_far_out(start):
    result = vr.solve(vr.finite_sum(lambda w, y: 1 - jnp.exp(-((w - y) ** 2) / 8), np.array([1.0, 2.0]), start))
    assert result.status == vr.Status.SADDLE_POINT


@pytest.mark.parametrize("seed", [1, 3, 4, 14, 19])
@pytest.mark.parametrize(("dtype", "mean", "spread"), [("float32", 2010, 5), ("float64", 1.7e9, 30)])
def test_a_rare_slope_on_a_raw_column_is_fitted_though_its_curvature_is_negative(dtype, mean, spread, seed):
    """Six rows have an intercept and a slope of their own. Reweighted least squares goes on from the answer."""
    rng, rare = np.random.default_rng(seed), np.zeros(20_000)
    z = rng.normal(size=len(rare))
    rare[rng.choice(len(rare), 6, replace=False)] = 1
    data = np.c_[rare, mean + spread * z, 10 * rare * (1 + z) + rng.normal(size=len(rare))].astype(dtype)

    def residual(w, row):
        return w[0] + row[0] * (w[1] + w[2] * row[1]) - row[2]

    result = vr.solve(vr.finite_sum(lambda w, row: jnp.log1p(residual(w, row) ** 2), data, np.zeros(3, dtype)))
    left = first = residual(np.asarray(result.params, float), data.T.astype(float))
    design = np.c_[np.ones(len(rare)), rare, rare * (data[:, 1].astype(float) - mean)]
    for _ in range(30):
        roots = (1 + left**2) ** -0.5
        left = left - design @ np.linalg.lstsq(design * roots[:, None], left * roots)[0]
    assert result.converged
    assert np.mean(np.log1p(first**2) - np.log1p(left**2)) < 2e-5


def softmax_with_a_product(rng):
    X, z = rng.normal(size=(2000, 5)), rng.normal(size=2000)
    y = np.argmax(X @ rng.normal(size=(5, 3)) / 2 + np.outer(z, [2, 0, 0]) + rng.gumbel(size=(2000, 3)), axis=1)

    def loss(w, row):
        return -jax.nn.log_softmax(row[0] @ w[0] + w[1] + w[2] * w[3] * row[1])[row[2]]

    return vr.finite_sum(loss, (X, z, y), (np.zeros((5, 3)), np.zeros(3), np.zeros(3), 0.0))


def factors_with_a_column_of_zeros(rng):
    (i, j), (U, V) = rng.integers(12, size=(2, 3000)), rng.normal(size=(2, 12, 3))
    y, start = np.sum(U[i] * V[j], axis=1) + 0.3 * rng.normal(size=3000), rng.normal(size=(2, 12, 3)) * [0.3, 0.3, 0]
    return vr.finite_sum(lambda w, row: (w[0][row[0]] @ w[1][row[1]] - row[2]) ** 2, (i, j, y), tuple(start))


@BOTH_DTYPES
@pytest.mark.parametrize("make", [softmax_with_a_product, factors_with_a_column_of_zeros])
def test_a_saddle_point_is_found_beside_flat_directions(make, x64):
    """Two factors start at zero, where neither has a gradient."""
    with jax.enable_x64(x64):
        results = [vr.solve(make(np.random.default_rng(seed)), max_passes=200) for seed in range(4)]
    assert not any(result.converged for result in results)
    assert vr.Status.SADDLE_POINT in [result.status for result in results]


@BOTH_DTYPES
def test_a_saddle_point_in_a_few_rows_is_found(x64):
    """A product of two params, which start at zero, applies to three rows that no sample is likely to hold."""
    rng, rare = np.random.default_rng(0), np.zeros(30_000)
    rare[[9, 1009, 2009]] = 1
    data = rare, 1 + 10 * rare + rng.normal(size=len(rare))
    with jax.enable_x64(x64):
        problem = vr.finite_sum(lambda w, row: (w[0] + w[1] * w[2] * row[0] - row[1]) ** 2, data, np.zeros(3))
        assert {vr.solve(problem, key=jax.random.key(seed)).status for seed in range(3)} == {vr.Status.SADDLE_POINT}


@pytest.mark.parametrize(("mean", "effect"), [(1e4, 0.2), (3e4, 0.2), (3e4, 1), (1e5, 1)])
def test_a_saddle_point_is_found_beside_a_large_mean_in_float32(mean, effect):
    def loss(w, row):
        return (w[0] + w[1] * w[2] * row[0] - row[1]) ** 2

    for seed in range(5):
        z, noise = np.random.default_rng(seed).normal(size=(2, 500))
        with jax.enable_x64(False):
            result = vr.solve(vr.finite_sum(loss, (z, mean + effect * z + noise), np.zeros(3)))
        assert result.status == vr.Status.SADDLE_POINT


def test_a_softmax_on_raw_columns_converges_in_float32_though_its_flat_directions_are_all_rounding():
    def fit(seed):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(3000, 10))
        y = np.argmax(X @ rng.normal(size=(10, 4)) / 3 + rng.gumbel(size=(3000, 4)), axis=1)
        X = X * 10 ** rng.uniform(-1, 2, 10) + rng.uniform(0, 100, 10)
        start = np.zeros((10, 4)), np.zeros(4)
        return vr.solve(vr.finite_sum(lambda w, row: -jax.nn.log_softmax(row[0] @ w[0] + w[1])[row[1]], (X, y), start))

    with jax.enable_x64(False):
        assert sum(fit(seed).converged for seed in range(20)) >= 17


def with_rare_slopes(loss, common, groups, seed, n=30_000):
    """Each rare group has six rows, with an intercept and a slope on raw years. Also those rows, group by group."""
    rng, group, rare = np.random.default_rng(seed), np.zeros(n, np.int32), np.zeros(n, np.float32)
    z, rows = rng.normal(size=n), rng.choice(n, (groups, 6), replace=False)
    group[rows], rare[rows] = np.arange(groups)[:, None], 1
    level = rng.integers(common, size=n).astype(np.int32)
    y = rng.normal(size=common)[level] + 10 * rare * (1 + z) + rng.normal(size=n)
    data = level, rare, group, (2010 + 5 * z).astype(np.float32), y.astype(np.float32)

    def of_row(w, row):
        return loss(w[0][row[0]] + row[1] * (w[1][row[2]] + w[2][row[2]] * row[3]) - row[4])

    return Model(of_row, data, tuple(np.zeros(size, np.float32) for size in (common, groups, groups)), 0.0), rows


@pytest.mark.parametrize(("groups", "seed"), [(1, 4), (4, 2)])
def test_rare_slopes_on_raw_years_are_fitted_among_many_params_in_float32(groups, seed):
    model, rows = with_rare_slopes(lambda residual: jnp.log1p(residual**2), 300, groups, seed)
    with jax.enable_x64(False):
        result = vr.solve(model.problem())
    assert result.converged
    for own, intercept, slope in zip(rows, *np.array(result.params[1:], float), strict=True):
        years, y = model.data[3][own].astype(float), model.data[4][own] - np.array(result.params[0])[model.data[0][own]]
        left = first = intercept + slope * years - y
        for _ in range(50):
            left = left - np.polyval(np.polyfit(years - 2010, left, 1, w=(1 + left**2) ** -0.5), years - 2010)
        assert np.sum(np.log1p(first**2) - np.log1p(left**2)) < 1


@pytest.mark.parametrize("seed", range(4))
def test_one_wrong_slope_among_many_on_raw_years_is_refused_in_float32(seed):
    """Too many pairs of params are collinear for the preconditioner. The line is turned about the group's mean year."""
    model, rows = with_rare_slopes(jnp.square, 300, 100, seed)
    level, rare, _, years, y = (np.asarray(column, float) for column in model.data)
    levels = np.bincount(level.astype(int), y * (1 - rare)) / np.bincount(level.astype(int), 1 - rare)
    slopes, intercepts = np.transpose([np.polyfit(years[own], (y - levels[level.astype(int)])[own], 1) for own in rows])
    turn = np.eye(100)[0] * 2 / years[rows[0]].std()  # which costs 24 / n, and tol allows 16 / n
    with jax.enable_x64(False):
        problem = model.problem()
        best = vr.solve(problem, params=(levels, intercepts, slopes))
        levels, intercepts, slopes = best.params
        assert best.converged
        assert not is_accepted(problem, (levels, intercepts - turn * years[rows[0]].mean(), slopes + turn))


def test_a_start_that_is_far_too_high_leaves_float32_its_digits():
    y = (1e8 + 1e6 * np.random.default_rng(0).normal(size=200)).astype(np.float32)
    problem = vr.finite_sum(lambda p, y: (y - p[0]) ** 2 * jnp.exp(-2 * p[1]) / 2 + p[1], y, np.zeros(2, np.float32))
    assert np.exp(vr.solve(problem).params[1]) == pytest.approx(y.std(), rel=5e-3)


def test_a_gradient_that_is_nan_at_the_start_is_named():
    result = vr.solve(vr.finite_sum(lambda w, x: (w[0] - x) ** 2 + jnp.linalg.norm(w), np.ones(3), np.zeros(2)))
    assert (result.status, "NaN at the start" in result.status.message) == (vr.Status.DOMAIN_EDGE, True)


def test_a_first_step_that_is_a_trillion_times_too_long_is_cut():
    y = 1e6 + 1e4 * np.random.default_rng(0).normal(size=200)
    problem = vr.finite_sum(lambda p, y: -jax.scipy.stats.t.logpdf(y, 4, p[0], jnp.exp(p[1])), y, np.zeros(2))
    result = vr.solve(problem)
    assert (result.converged, float(result.params[0])) == (True, pytest.approx(1e6, rel=2e-3))


def in_a_narrow_box():
    """A step of any fair length takes every entry to a bound."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 4))
    y = X @ [2, -1, 0.5, 3] + rng.normal(size=300)
    box = vr.penalties.Box(0.3, 0.31)
    return vr.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2, (X, y), np.full(4, 0.305), penalty=box)


def test_a_fall_towards_zero_that_the_slope_explains_is_no_plateau():
    found = at_start(vr.finite_sum(lambda w, x: (w - x) ** 2, np.linspace(0, 2, 9), 3.0), enough=100.0)
    assert (found.obstacle, found.descent >= 4) == (Obstacle.NONE, True)


def test_a_line_that_an_l1_penalty_bends_shows_no_kink_in_a_smooth_loss():
    common, apart = np.random.default_rng(0).normal(size=(2, 50))
    data, start = (np.c_[common, common + 0.01 * apart], 2.3 * common + apart), np.ones(2)
    problem = vr.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2, data, start, l1=1e-6)
    assert at_start(problem, enough=100.0).obstacle == Obstacle.NONE


def test_a_halted_runs_line_ends_where_a_box_stops_it(monkeypatch):
    changes, trials = Lines._changes, iter(range(200))
    monkeypatch.setattr(Lines, "_changes", lambda *inputs: (next(trials), changes(*inputs))[1])

    found = at_start(in_a_narrow_box())
    assert (found.obstacle, found.descent > 0.01) == (Obstacle.NONE, True)


def test_a_constraint_of_the_users_is_not_the_edge_of_the_losss_domain():
    class Positive(vr.penalties.Penalty):
        def value(self, params):
            return jnp.where(jnp.all(params >= 0), 0.0, jnp.inf)

        def prox(self, params, step_size):
            return jnp.maximum(params, 0)

    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 4)) @ rng.normal(size=(4, 4))
    data = X, X @ [1, -2, 0.05, 0] + rng.normal(size=2000)
    problem = vr.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2 / 2, data, np.zeros(4), penalty=Positive())
    assert at_start(problem).obstacle == Obstacle.NONE

"""The default on models as people write them. SciPy goes on from each answer, in float64."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax as vr
from experiments.benchmarks import families
from experiments.benchmarks.models import Model
from tests.references import going_on

SAMPLE = {
    "float64": ["random_intercepts", "weibull_survival", "ordinal", "softmax_regression", "huber_on_raw_columns"],
    "float32": ["poisson_effects_on_raw_columns", "polynomial", "gaussian_mixture", "embeddings", "random_slopes"],
}


@pytest.fixture(autouse=True)
def _as_users_write():
    with jax.numpy_rank_promotion("allow"):
        yield


def outcome(name, seed, dtype):
    """(converged, right)."""
    model = families.drawn(name, seed)
    with jax.enable_x64(dtype == "float64"):
        result = vr.solve(model.problem())
    assert result.objective.dtype == dtype
    return result.converged, going_on.is_right(model, result.params, dtype)


@pytest.mark.parametrize(("name", "dtype"), [(name, dtype) for dtype, names in SAMPLE.items() for name in names])
def test_it_converges_to_the_minimum(name, dtype):
    assert outcome(name, 0, dtype) == (True, True)


@pytest.mark.slow
@pytest.mark.survey
@pytest.mark.parametrize("fifth", range(5))
@pytest.mark.parametrize(("dtype", "share"), [("float64", 0.98), ("float32", 0.95)])
def test_every_family_with_ten_seeds(dtype, share, fifth):
    counts = Counter()
    for name in list(families.FAMILIES)[fifth::5]:
        found = [outcome(name, seed, dtype) for seed in range(10)]
        assert (True, False) not in found, name
        counts.update(found)
        jax.clear_caches()
    print(dtype, dict(counts))
    assert counts[True, True] >= share * counts.total() >= share * 50


@pytest.mark.parametrize("nudge", [1e-6, 3e-6, 8e-6, 25e-6])
def test_an_inflection_in_a_bent_valley_is_not_taken_for_a_minimum(nudge):
    """About half the runs on this data come to one at 0.07508, where the Hessian is positive."""
    model = families.drawn("small_network", 4)
    with jax.enable_x64(False):
        result = vr.solve(model._replace(start=jax.tree.map(lambda x: x * (1 + nudge), model.start)).problem())
    assert result.objective < 0.068 or not result.converged


@pytest.mark.parametrize("seed", [0, 2])
def test_effects_that_overshoot_far_down_an_exponential_come_back(seed):
    """Flows between pairs, as in a gravity model. At the minimum, each origin's and destination's total is matched."""
    rng, count, n = np.random.default_rng(seed), 300, 30_000
    origin, destination, distance = np.sort(rng.integers(0, count, n)), rng.integers(0, count, n), rng.normal(8, 1, n)
    effects = 2 * rng.normal(size=count)[origin] + 2 * rng.normal(size=count)[destination]
    flow = np.exp(15 + effects - distance + rng.normal(size=n))

    def score(params, row):
        return params["from"][row[0]] + params["to"][row[1]] + params["distance"] * row[2]

    data, start = (
        (origin, destination, distance, flow),
        {"from": np.zeros(count), "to": np.zeros(count), "distance": 0.0},
    )
    result = vr.solve(vr.finite_sum(lambda p, row: jnp.exp(score(p, row)) - row[3] * score(p, row), data, start))
    assert result.converged
    for side in (origin, destination):
        fitted = np.bincount(side, np.exp(score(result.params, data)))
        np.testing.assert_allclose(fitted, np.bincount(side, flow), rtol=1e-4)


@pytest.mark.parametrize("pooling", [1, 0], ids=["from the pooled fit", "from zeros"])
def test_groups_with_their_own_mean_and_spread_in_raw_units(pooling):
    rng, count = np.random.default_rng(0), 400
    shares = np.arange(1, count + 1) ** -1.2
    group = np.sort(np.r_[np.repeat(np.arange(count), 10), rng.choice(count, 36_000, p=shares / shares.sum())])
    y = rng.lognormal(5, 1.5, count)[group] * (1 + 0.2 * rng.normal(size=len(group)))

    def loss(params, row):
        mean, log_spread = params[0][row[0]], params[1][row[0]]
        return log_spread + (row[1] - mean) ** 2 * jnp.exp(-2 * log_spread) / 2

    start = np.full(count, pooling * y.mean()), np.full(count, pooling * np.log(y.std()))
    result = vr.solve(vr.finite_sum(loss, (group, y), start))
    assert result.converged
    np.testing.assert_allclose(result.params[0], np.bincount(group, y) / np.bincount(group), rtol=1e-5)


def smoothed(y):
    """A curve with a second-order random walk as its prior."""

    def loss(curve, row):
        return (curve[row[0]] - row[1]) ** 2 + 1e5 * jnp.mean(jnp.diff(curve, 2) ** 2)

    return vr.solve(vr.finite_sum(loss, (np.arange(len(y)), y), np.zeros(len(y))))


@pytest.mark.parametrize(
    ("n", "fit"), [(1100, lambda Y: smoothed(Y[0])), pytest.param(270, jax.vmap(smoothed), marks=pytest.mark.slow)]
)
def test_a_smoothing_prior_couples_more_parameters_than_a_low_rank_can_undo(n, fit):
    Y, bends = np.sin(np.arange(n) / 30) + np.random.default_rng(0).normal(size=(2, n)), np.diff(np.eye(n), 2)
    result, best = fit(Y), np.linalg.solve(np.eye(n) + 1e5 * n / (n - 2) * bends @ bends.T, Y.T).T
    assert np.all(result.converged)
    np.testing.assert_allclose(found := np.atleast_2d(result.params), best[: len(found)], atol=1e-6)


def test_the_judge_sees_an_answer_that_is_a_little_off():
    model = families.drawn("weibull_survival", 0)
    params = vr.solve(model.problem()).params
    # Along the valley between the intercept and the year, where the gradient is next to nothing.
    off = params | {"coef": params["coef"] + 0.01 * np.array([-2017, 0, 0, 1, 0])}
    assert going_on.excess(model, params, "float64") < 1e-12 < 1e-6 < going_on.excess(model, off, "float64")


def test_preconditioned_svrg_finds_random_effects():
    model = families.drawn("poisson_effects_on_raw_columns", 0)
    result = vr.solve(model.problem(), vr.preconditioned_svrg(), max_passes=3000)
    assert (result.converged, going_on.is_right(model, result.params, "float64")) == (True, True)


def test_large_data_takes_epochs():
    model = families.drawn("heteroscedastic", 0, 1.4)
    result = vr.solve(model.problem())
    assert (result.method.name, result.converged) == ("lbfgs(preconditioned_svrg)", True)
    assert going_on.is_right(model, result.params, "float64")
    assert result.state.clock.count > 20 > result.passes


def with_rare_groups(loss, n, effect, seed):
    """Three groups have two to four rows each. The loss is one of the residual."""
    rng = np.random.default_rng(seed)
    X, group = rng.normal(size=(n, 4)), rng.integers(5, size=n)
    group[rng.choice(n, 9, replace=False)] = np.repeat([5, 6, 7], [2, 3, 4])
    y = X @ rng.normal(size=4) + effect * (group >= 5) + rng.normal(size=n)
    return Model(lambda w, row: loss(row[0] @ w[:4] + w[4 + row[1]] - row[2]), (X, group, y), np.zeros(12), 0.0)


def test_the_judge_sees_an_answer_that_is_far_off_where_the_loss_is_straight():
    model = with_rare_groups(lambda residual: jnp.logaddexp(residual, -residual), 2000, 2, 0)
    params = vr.solve(model.problem()).params
    assert going_on.is_right(model, params, "float64")
    assert not going_on.is_right(model, params.at[-1].add(300), "float64")


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_group_that_starts_where_its_loss_is_straight_is_not_thrown_far_off(seed):
    model = with_rare_groups(lambda residual: jnp.logaddexp(residual, -residual), 40_000, 25, seed)
    result, (X, group, y) = vr.solve(model.problem()), model.data
    design = np.c_[X, np.eye(8)[group]]
    assert result.converged
    np.testing.assert_allclose(np.tanh(design @ result.params - y) @ design, 0, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_epochs_end_once_only_rare_groups_are_left(seed):
    model = with_rare_groups(jnp.square, 140_000, 2, seed)
    result, (X, group, y) = vr.solve(model.problem()), model.data
    np.testing.assert_allclose(result.params, np.linalg.lstsq(np.c_[X, np.eye(8)[group]], y)[0], atol=1e-5)
    assert (result.method.name, result.converged) == ("lbfgs(preconditioned_svrg)", True)
    assert result.passes < 20


@pytest.mark.parametrize(("name", "most"), [("beta_regression", 25), ("student_regression", 33)])
def test_pairs_from_far_away_do_not_spoil_a_new_preconditioner(name, most):
    """With every pair kept, these take 31 and 40 passes."""
    results = [vr.solve(families.drawn(name, seed).problem()) for seed in range(3)]
    assert all(result.converged for result in results)
    assert np.mean([result.passes for result in results]) < most


def test_a_logistic_loss_reaches_covtypes_certified_optimum(data_folder):
    import pandas

    from experiments.benchmarks import models

    optima = pandas.read_csv(data_folder / "optima.csv")
    row = optima[optima["data"].str.startswith("covtype")].iloc[0]
    result = vr.solve(models.logistic("covtype_binary_scale", row["l2"]).problem())
    assert result.converged
    assert float(result.objective) == pytest.approx(row["optimum"], rel=1e-11)

"""The default on models as people write them. SciPy goes on from each answer, in float64."""

from collections import Counter

import jax
import numpy as np
import pytest

import vrjax as vr
from experiments.benchmarks import families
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
    assert result.state.clock.count > 50 > result.passes


def test_a_logistic_loss_reaches_covtypes_certified_optimum(data_folder):
    import pandas

    from experiments.benchmarks import models

    optima = pandas.read_csv(data_folder / "optima.csv")
    row = optima[optima["data"].str.startswith("covtype")].iloc[0]
    result = vr.solve(models.logistic("covtype_binary_scale", row["l2"]).problem())
    assert result.converged
    assert float(result.objective) == pytest.approx(row["optimum"], rel=1e-11)

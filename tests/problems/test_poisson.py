"""The Poisson loss, against scikit-learn's optimum."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance

import vrjax as vr
from tests.helpers.commands import command

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 5))
WEIGHTS = RNG.integers(0, 4, 300)


def counts(level):
    return np.random.default_rng(1).poisson(level * np.exp(X @ [0.8, -0.5, 0.2, 0, 0])).astype(float)


def peer(X, y, l2, intercept=True):
    model = PoissonRegressor(alpha=l2, fit_intercept=intercept, solver="newton-cholesky", tol=1e-12, max_iter=200)
    return model.fit(X, y, sample_weight=WEIGHTS)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_default_copes_with_rare_and_with_huge_counts(dtype):
    for level in 0.05, 20, 1e6:
        rows = (X * [1, 100, 1, 1, 1] + [0, 500, 0, 0, 0]).astype(dtype)
        result = vr.solve(vr.linear_problem(rows, counts(level), "poisson", 0, 1e-3, True, WEIGHTS))
        assert result.converged
        rates = np.exp(rows @ result.params.coef + result.params.intercept)
        wanted = peer(rows.astype(float), counts(level), 1e-3).predict(rows)
        np.testing.assert_allclose(rates, wanted, rtol=1e-3 if dtype == "float64" else 5e-2)


def test_wide_rows_with_no_intercept_and_a_start_far_below_the_counts():
    rng = np.random.default_rng(2)
    rows = scipy.sparse.hstack([np.c_[X, np.ones(300)], scipy.sparse.random(300, 700, 0.02, random_state=rng)]).tocsr()
    result = vr.solve(vr.linear_problem(rows, counts(3000), "poisson", 0, 0.5, False, WEIGHTS), tol=1e-13)
    assert (result.method.name, result.converged) == ("working_set", True)
    np.testing.assert_allclose(result.params.coef, peer(rows, counts(3000), 0.5, False).coef_, atol=1e-3)


@pytest.mark.parametrize("method", [vr.saga(), vr.point_saga()], ids=lambda method: method.name)
def test_a_named_method_has_a_step_that_works(method):
    for level in 2, 500:
        result = vr.solve(vr.linear_problem(X, counts(level), "poisson", 0, level / 20, True, WEIGHTS), method)
        assert result.converged
        np.testing.assert_allclose(result.params.coef, peer(X, counts(level), level / 20).coef_, atol=1e-3)


def test_large_counts_in_float32_neither_hide_a_weak_signal_nor_keep_the_gap_open():
    y, rows = np.random.default_rng(3).poisson(1e4 * np.exp(0.01 * X[:, 0])), np.c_[X, np.ones(300)].astype("float32")
    for intercept in False, True:
        result = vr.solve(vr.linear_problem(rows[:, : 6 - intercept], y, "poisson", 0, 1e-4, intercept, WEIGHTS))
        wanted = peer(rows[:, : 6 - intercept].astype(float), y, 1e-4, intercept).predict(rows[:, : 6 - intercept])
        assert result.converged
        assert result.objective == pytest.approx(mean_poisson_deviance(y, wanted, sample_weight=WEIGHTS) / 2, rel=0.02)


def test_a_row_of_no_weight_may_have_any_score():
    rows = X.copy()
    rows[np.argmin(WEIGHTS), 0] = 9999
    result = vr.solve(vr.linear_problem(rows, counts(20), "poisson", 0, 1e-3, True, WEIGHTS), backend="jax")
    np.testing.assert_allclose(result.params.coef, peer(X, counts(20), 1e-3).coef_, atol=1e-4)


def test_a_negative_count_is_refused():
    with pytest.raises(ValueError, match=r"counts or rates, but y\[2\] is -1"):
        vr.linear_problem(X[:3], [0, 2, -1], "poisson")


def test_the_command_predicts_rates(tmp_path):
    table, model = tmp_path / "counts.csv", tmp_path / "model.npz"
    np.savetxt(table, np.c_[X, counts(20)], delimiter=",", header="a,b,c,d,e,y", comments="")
    command("fit", table, "--label", "y", "--loss", "poisson", "--intercept", "--l2", "0.01", "--out", model)
    wanted = PoissonRegressor(alpha=0.01, tol=1e-10).fit(X, counts(20)).predict(X)
    np.testing.assert_allclose(np.array(command("predict", model, table).out.split()[1:], float), wanted, rtol=1e-3)

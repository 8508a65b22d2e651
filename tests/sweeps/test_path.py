"""Paths, against scikit-learn's and against runs that start cold."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Ridge, RidgeCV, lasso_path

import vrjax as vr
from vrjax.sweeps.path_values import default_values

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
X = RNG.normal(1, 1, (50, 300)) * (RNG.random((50, 300)) < 0.3)
Y = X[:, :6] @ RNG.normal(size=6) + RNG.normal(size=50) / 4 + 3


@pytest.mark.parametrize(("rows", "dtype"), [(scipy.sparse.csr_array, "float64"), (np.asarray, "float32")])
def test_a_lasso_path_is_scikit_learns(rows, dtype):
    problem = vr.linear_problem(rows(X.astype(dtype)), Y, "squared", intercept=True)
    found = vr.path(problem, "l1")
    alphas, coefs, _ = lasso_path(X - X.mean(axis=0), Y - Y.mean(), alphas=found.axes["l1"], tol=1e-12, max_iter=10**5)
    assert alphas[0] == pytest.approx(np.abs(X.T @ (Y - Y.mean())).max() / 50, rel=1e-4)
    assert (len(alphas), alphas[-1] / alphas[0]) == (100, pytest.approx(0.01))
    assert found.converged.all()
    assert not found.params.coef[0].any()
    assert found.params.coef[1].any()
    np.testing.assert_allclose(found.params.coef[:, 0], coefs.T, atol=1e-5 if dtype == "float64" else 3e-2)
    assert vr.path(problem, "l1", 7).objective.shape == (7, 1)
    assert found.passes[-1, 0] < vr.solve(vr.linear_problem(X, Y, "squared", alphas[-1], intercept=True)).passes / 2


def test_a_compiled_path_of_any_length_has_one_program(compiled):
    problem = vr.linear_problem(X[:47, :9], Y[:47], "squared")
    for count in (3, 7):
        vr.path(problem, "l1", count, method=vr.saga(), max_passes=2)
    assert compiled.count("jit(proceed)") == 1


def test_given_values_keep_their_order_with_a_named_method_a_metric_and_a_pickle():
    values, rows = [0.3, 10.0, 1.0], X[:, :8]
    problem = vr.linear_problem(rows, Y, "squared", intercept=True)
    found = vr.path(problem, "l2", values, method=vr.saga(), tol=1e-13, metric=lambda params: params.coef[0])
    found = pickle.loads(pickle.dumps(found))
    for run, value in zip(found, values, strict=True):
        assert run.settings == {"l2": value, "seed": 0}
        np.testing.assert_allclose(run.params.coef, Ridge(value * 50).fit(rows, Y).coef_, atol=1e-6)
    np.testing.assert_allclose(found.metric, found.params.coef[..., 0])


def test_a_problem_with_no_gap_is_verified_at_each_value():
    rows = X[:, :3]
    problem = vr.finite_sum(lambda coef, row: (row[0] @ coef - row[1]) ** 2 / 2, (rows, Y), np.zeros(3))
    found = vr.path(problem, "l2", 4, method=vr.nesterov())
    assert found.converged.all()
    assert found.axes["l2"][0] == pytest.approx(10 * np.sum(rows**2) / 50)
    for run in found:
        wanted = Ridge(run.settings["l2"] * 50, fit_intercept=False).fit(rows, Y).coef_
        np.testing.assert_allclose(run.params, wanted, atol=1e-6)


@pytest.mark.parametrize("loss", ["logistic", "huber", "poisson", "multinomial", "hinge"])
def test_the_first_l1_is_the_least_that_leaves_every_coefficient_zero(loss):
    y = {"huber": Y, "poisson": np.round(np.abs(Y)), "multinomial": np.digitize(Y, [2, 5])}.get(loss, Y > 4)
    weights = np.arange(50) % 3
    [largest] = default_values(vr.linear_problem(X[:, :8], y, loss, intercept=True, sample_weight=weights), "l1", 1)

    def size(l1):
        return np.abs(vr.solve(vr.linear_problem(X[:, :8], y, loss, l1, 0, True, weights), tol=1e-12).params.coef).max()

    assert size(1.0001 * largest) < 1e-9
    assert size(largest * (0.1 if loss == "hinge" else 0.99)) > 1e-4  # at a kink it is only an upper bound


@pytest.mark.parametrize("kind", ["dense", "sparse", "finite_sum"])
@pytest.mark.parametrize(("scale", "shift"), [(1, 100), (0.01, 0), (np.geomspace(1e-2, 1e3, 8), 5)], ids=str)
def test_the_default_l2_goes_from_no_fit_to_the_best_one(scale, shift, kind):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(400, 8))
    y, rows = rows[:, :3] @ [1, -2, 3] + rng.normal(size=400), rows * scale + shift
    if kind == "finite_sum":
        start, data = (np.zeros(8), 0.0), (rows[:200], y[:200])
        problem = vr.finite_sum(lambda p, row: (row[0] @ p[0] + p[1] - row[1]) ** 2 / 2, data, start, l2=(1, 0))
    else:
        convert = scipy.sparse.csr_array if kind == "sparse" else np.asarray
        problem = vr.linear_problem(convert(rows[:200]), y[:200], "squared", intercept=True)

    def error(params):
        return np.mean((rows[200:] @ params[0] + params[1] - y[200:]) ** 2)

    found, peer = vr.path(problem, "l2", 20), RidgeCV(np.geomspace(1e-8, 1e4, 50)).fit(rows[:200], y[:200])
    assert error(found.best(error).params) <= 1.05 * error((peer.coef_, peer.intercept_))
    assert error(next(iter(found)).params) > 0.8 * y[200:].var()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_class_of_no_weight_lets_no_coefficient_in_at_the_top(dtype):
    y = np.digitize(Y, [2, 5])
    problem = vr.linear_problem(X[:, :8].astype(dtype), y, "multinomial", intercept=True, sample_weight=y != 1)
    coef = vr.path(problem, "l1", 20).params.coef
    assert (coef[0].any(), coef[1].any()) == (False, True)


def test_mistakes_are_named():
    problem = vr.linear_problem(X, Y, "squared")
    with pytest.raises(ValueError, match='"l1" or "l2"'):
        vr.path(problem, "step_size")
    with pytest.raises(ValueError, match="l1 must be"):
        vr.path(problem, "l1", [0.1, -1])
    with pytest.raises(TypeError, match="unless it is a list"):
        vr.path(problem, "l1", 0.1)
    with pytest.raises(ValueError, match="cannot handle an L1"):
        vr.path(problem, "l1", [0.1, 0], method=vr.point_saga())
    with pytest.raises(ValueError, match="Pass values"):
        vr.path(vr.linear_problem(X, 0 * Y, "squared"), "l1")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("offset", [3, 1e5])
def test_a_long_least_squares_path_is_certified_on_all_its_rows(dtype, intercept, offset):
    """It may be solved on a few rows with the same moments. The columns are collinear, constant and of any scale."""
    rng = np.random.default_rng(0)
    dummies, weights = np.eye(3)[rng.integers(3, size=900)], rng.integers(3, size=900)
    X = np.column_stack([rng.normal(size=(900, 3)) * [1, 100, 0.01] + [offset, 0, 0], dummies, np.full(900, 0.1)])
    X, y = X.astype(dtype), X[:, 1:] @ [0.01, 50, 1, 0, -1, 0] + rng.normal(size=900)
    y[weights == 0] = 1e9
    path = vr.path(vr.linear_problem(X, y, "squared", intercept=intercept, sample_weight=weights), "l1", [0.1, 1e-3])
    assert path.converged.all() or (dtype == np.float32 and offset > 3)
    for run in (run for run in path if run.converged):
        whole = vr.linear_problem(
            X.astype(float), y, "squared", run.settings["l1"], 0, intercept=intercept, sample_weight=weights
        )
        reached, close = whole.objective(run.params), 1e-4 if dtype == np.float32 else 1e-8
        np.testing.assert_allclose([run.objective, vr.solve(whole).objective], reached, rtol=close)

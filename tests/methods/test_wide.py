"""The defaults for wide problems and the hinge loss: the kernel against their definition, and both against peers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.linear_model import Lasso, LassoLars
from sklearn.svm import SVC, LinearSVC

import vrjax as vr
from tests.helpers.kernel import needs_kernel, scan_to
from vrjax.curvature import coordinates
from vrjax.driver.default_method import choose_method
from vrjax.methods.augmented_lagrangian import AugmentedLagrangian
from vrjax.methods.shrinking_sdca import ShrinkingSdca
from vrjax.methods.working_set import WorkingSet

N, D = 90, 400


def text(dtype=np.float64, n=N, d=D, density=0.06):
    """Sparse rows, with an empty row, an empty column and a full one; scores; and weights, some of them zero."""
    rng = np.random.default_rng(0)
    X = rng.exponential(size=(n, d)) * (rng.random((n, d)) < density) / 3
    X[5], X[:, 3] = 0, 0
    X[:, 7] = rng.uniform(0.5, 1, n)
    scores = X @ (3 * rng.normal(size=d) * (rng.random(d) < 0.3)) + rng.normal(size=n) / 2
    return scipy.sparse.csr_array(X.astype(dtype)), scores - np.quantile(scores, 0.6), rng.integers(0, 4, n)


X, SCORES, WEIGHTS = text()
SIGNS = np.where(SCORES > 0, 1.0, -1.0)
TARGETS = {"squared": SCORES, "huber": SCORES, "poisson": np.round(np.exp(SCORES / 2))}


def hinge(X, y, params, l1=0.0, l2=0.0, weights=None):
    coef, intercept = (np.asarray(part, float) for part in params)
    losses = np.maximum(0, 1 - y * (X @ coef + intercept))
    return np.average(losses, weights=weights) + l1 * np.abs(coef).sum() + l2 / 2 * coef @ coef


def assert_reaches(result, found, least, name, tolerance):
    assert (result.method.name, result.status) == (name, vr.Status.CONVERGED)
    assert -1e-9 <= found - least <= tolerance


@needs_kernel
@pytest.mark.parametrize(
    ("method", "loss", "rows", "dtype", "options"),
    [
        (WorkingSet(), "logistic", "sparse", "float64", {"l1": 2e-3, "intercept": True}),
        (WorkingSet(), "squared", "dense", "float64", {"l1": 1e-2, "l2": 1e-3, "penalty": vr.penalties.Box(-0.5, 2)}),
        (WorkingSet(), "poisson", "dense", "float32", {"l2": 0.1, "intercept": True}),
        (ShrinkingSdca(), "hinge", "sparse", "float64", {"l2": 1e-2, "intercept": True}),
        (ShrinkingSdca(), "squared_hinge", "dense", "float32", {"l2": 1e-2}),
        (AugmentedLagrangian(WorkingSet()), "hinge", "sparse", "float64", {"l1": 1e-3, "l2": 1e-2}),
    ],
    ids=lambda value: getattr(value, "name", value if isinstance(value, str) else ""),
)
def test_the_kernel_takes_the_steps_of_the_definition(method, loss, rows, dtype, options):
    matrix = X.astype(dtype) if rows == "sparse" else X.toarray().astype(dtype)
    problem = vr.linear_problem(matrix, TARGETS.get(loss, SIGNS), loss, sample_weight=WEIGHTS, **options)
    key, is_exact = jax.random.key(3), dtype == "float64"
    for passes in 2, 11:
        found = vr.solve(problem, method, key=key, max_passes=passes, tol=0, backend="native").state
        wanted = scan_to(problem, method, key, found.clock.count)
        assert np.abs(wanted.params.coef).max() > 0.01
        np.testing.assert_allclose(found.params.flat(), wanted.params.flat(), atol=1e-8 if is_exact else 2e-3)
        assert found.passes == wanted.passes or not is_exact


@needs_kernel
@pytest.mark.parametrize("rows", ["sparse", "dense"])
def test_work_that_is_cut_into_parts_for_threads_gives_the_minimum(rows):
    X, y, _ = text(n=1500, d=1200, density=0.25)
    result = vr.solve(vr.linear_problem(X if rows == "sparse" else X.toarray(), y, "squared", 1e-3), WorkingSet())
    peer = Lasso(1e-3, fit_intercept=False, tol=1e-13, max_iter=10**5, precompute=True).fit(X.toarray(), y)
    assert result.converged
    np.testing.assert_allclose(result.params.coef, peer.coef_, atol=1e-5)


def test_a_sweep_visits_each_active_variable_once_in_a_new_order():
    order, rng = jax.jit(coordinates._order), np.random.default_rng(0)
    for count in 0, 1, 2, 3, 16, 17, 33, 40:
        active = rng.permutation(40) < count
        first, second = (np.asarray(order(active, jnp.uint32(seed)))[:count] for seed in (7, 8))
        np.testing.assert_array_equal(np.sort(first), np.flatnonzero(active))
        assert count < 16 or (first != second).any()


@pytest.mark.parametrize(("share", "dtype"), [(1e-2, "float32"), (1e-2, "float64"), (1e-5, "float64")])
def test_a_lasso_with_far_more_columns_than_rows(share, dtype):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(40, 1500)).astype(dtype).astype(float)
    y = X[:, :5] @ (1 + rng.random(5)) + 0.01 * rng.normal(size=40)
    l1 = share * np.abs(X.T @ (y - y.mean())).max() / 40

    def objective(coef, intercept):
        return np.mean((X @ np.asarray(coef, float) + float(intercept) - y) ** 2) / 2 + l1 * np.abs(coef).sum()

    peer = LassoLars(l1, max_iter=5000, eps=1e-16).fit(X, y)
    result = vr.solve(vr.linear_problem(X.astype(dtype), y, "squared", l1, intercept=True))
    least = objective(peer.coef_, peer.intercept_)
    assert_reaches(
        result, objective(*result.params), least, "working_set", least * (2e-3 if dtype == "float32" else 1e-6)
    )


def test_the_working_set_is_indifferent_to_a_columns_origin_and_to_a_constant_one():
    def fit(origin):
        columns = np.c_[origin + 50 * SCORES + np.arange(N) % 7, np.full(N, 3.0)]
        rows = scipy.sparse.hstack([columns, X]).tocsr()
        return vr.solve(vr.linear_problem(rows, SIGNS, l1=3e-3, intercept=True), WorkingSet())

    near, far = fit(0.5), fit(1.7e9)
    assert near.converged
    assert far.converged
    assert far.params.coef[1] == 0
    assert float(far.objective) == pytest.approx(float(near.objective), rel=1e-6)


def test_wide_non_negative_least_squares():
    result = vr.solve(vr.linear_problem(X, SCORES, "squared", l2=1e-3, penalty=vr.penalties.NonNegative()), tol=1e-13)
    stacked = np.r_[X.toarray(), np.sqrt(1e-3 * N) * np.eye(D)], np.r_[SCORES, np.zeros(D)]
    assert result.method.name == "working_set"
    np.testing.assert_allclose(result.params.coef, scipy.optimize.nnls(*stacked)[0], atol=1e-5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_hinge_with_an_intercept_and_weights(dtype):
    result = vr.solve(vr.linear_problem(X.astype(dtype), SIGNS, "hinge", 0, 1e-2, True, WEIGHTS))
    kept = WEIGHTS > 0
    peer = SVC(C=1 / (1e-2 * WEIGHTS.sum()), kernel="linear", tol=1e-10)
    peer.fit(X.toarray()[kept], SIGNS[kept], sample_weight=WEIGHTS[kept])
    found, least = (hinge(X, SIGNS, p, 0, 1e-2, WEIGHTS) for p in (result.params, (peer.coef_[0], peer.intercept_[0])))
    assert (result.method.name, result.status) == ("shrinking_sdca", vr.Status.CONVERGED)
    assert found == pytest.approx(least, abs=1e-7 if dtype == "float64" else 1e-4)


def test_squared_hinge_by_the_dual():
    result = vr.solve(vr.linear_problem(X, SIGNS, "squared_hinge", l2=1e-2), ShrinkingSdca(), tol=1e-14)
    peer = LinearSVC(C=1 / (1e-2 * N), fit_intercept=False, tol=1e-9, max_iter=10**5).fit(X.toarray(), SIGNS)
    np.testing.assert_allclose(result.params.coef, peer.coef_[0], atol=1e-6)


def least_l1_hinge(X, y, l1):
    """As a linear program in the coefficients' two parts, the intercept and the slacks."""
    (n, d), signed = X.shape, y[:, None] * X
    costs, bounds = np.r_[np.full(2 * d, l1), 0, np.full(n, 1 / n)], [(0, None)] * (2 * d + 1 + n)
    bounds[2 * d] = None, None
    return scipy.optimize.linprog(costs, -np.c_[signed, -signed, y, np.eye(n)], -np.ones(n), bounds=bounds).fun


@pytest.mark.parametrize(
    ("columns", "dtype", "inner"), [(30, "float64", "newton"), (30, "float32", "newton"), (D, "float64", "working_set")]
)
def test_hinge_with_l1_an_intercept_and_a_raw_column(columns, dtype, inner):
    unit = 1e3 if dtype == "float64" else 1  # in float32, the gap cannot be closed for a larger one
    rows = np.c_[unit * (50 + 10 * np.sin(np.arange(N)) + 2 * SCORES), X.toarray()[:, :columns]].astype(dtype)
    result = vr.solve(vr.linear_problem(rows, SIGNS, "hinge", 4e-3, intercept=True))
    found, least = hinge(rows, SIGNS, result.params, 4e-3), least_l1_hinge(rows.astype(float), SIGNS, 4e-3)
    assert_reaches(result, found, least, f"augmented_lagrangian({inner})", 1e-8 if dtype == "float64" else 1e-4)


@pytest.mark.parametrize(("loss", "l1"), [("logistic", 2e-3), ("hinge", 0.0)])
def test_a_pickled_run_resumes_as_if_it_had_not_stopped_and_takes_a_new_penalty(loss, l1):
    problem = vr.linear_problem(X, SIGNS, loss, l1, 1e-2, True, WEIGHTS)
    first = pickle.loads(pickle.dumps(vr.solve(problem, max_passes=5, tol=0)))
    resumed, whole = vr.solve(problem, state=first.state, max_passes=9, tol=0), vr.solve(problem, max_passes=14, tol=0)
    np.testing.assert_allclose(resumed.params.flat(), whole.params.flat(), atol=1e-10)
    other = vr.linear_problem(X, SIGNS, loss, l1 / 2, 2e-2, True, WEIGHTS[::-1])
    assert float(vr.solve(other, state=whole.state).objective) == pytest.approx(float(vr.solve(other).objective), 1e-7)


@pytest.mark.slow_cases(r"\[logistic")
@pytest.mark.parametrize(("loss", "name"), [("logistic", "l1"), ("hinge", "l2")])
def test_the_runs_of_a_sweep_are_single_runs(loss, name):
    def problem(value):
        return vr.linear_problem(X, SIGNS, loss, intercept=True, sample_weight=WEIGHTS, **{name: value})

    results = vr.sweep(problem(1.0), None, {name: [3e-2, 5e-3]})
    assert results.method_name in ("working_set", "shrinking_sdca")
    for run in results:
        np.testing.assert_allclose(run.params.flat(), vr.solve(problem(run.settings[name])).params.flat(), atol=1e-9)


@pytest.mark.slow
def test_a_state_whose_steps_cannot_be_differentiated_still_gives_the_minimums_derivative():
    def problem(l1):
        return vr.linear_problem(X, SCORES, "squared", l1, 1e-2)

    first = vr.solve(problem(1e-2), tol=1e-12)
    assert (first.method.name, first.method.traits.can_unroll) == ("working_set", False)
    assert choose_method(problem(1e-2), must_unroll=True).traits.can_unroll
    slope = jax.grad(lambda l1: vr.solve(problem(l1), state=first.state, max_passes=20).objective)(1e-2)
    assert slope == pytest.approx(np.abs(first.params.coef).sum(), rel=1e-5)  # the envelope theorem


def test_a_default_hinge_run_resumes_when_l1_is_added():
    before, problem = (vr.linear_problem(X, SIGNS, "hinge", l1, 1e-2, True, WEIGHTS) for l1 in (0.0, 1e-3))
    resumed = vr.solve(problem, state=vr.solve(before).state)
    assert resumed.converged
    assert float(resumed.objective) == pytest.approx(float(vr.solve(problem).objective), abs=1e-7)


def test_a_sweep_of_many_classes_opens_its_own_folder(tmp_path):
    problem = vr.linear_problem(X, np.arange(N) % 5, "multinomial", l2=1.0)
    first, second = (vr.sweep(problem, grid={"l2": [0.5, 1]}, max_passes=3, checkpoint=tmp_path) for _ in range(2))
    assert first.method_name == "saga"
    np.testing.assert_array_equal(first.params.coef, second.params.coef)


@pytest.mark.slow
def test_the_hinges_minimum_has_its_derivative():
    def least(l2):
        return vr.solve(vr.linear_problem(X.toarray()[:, :12], SIGNS, "hinge", 0, l2, True), max_passes=200)

    value, slope = jax.jvp(lambda l2: least(l2).params.coef, (0.01,), (1.0,))
    differences = (least(0.01 + 1e-5).params.coef - least(0.01 - 1e-5).params.coef) / 2e-5
    assert np.abs(value).max() > 0.1
    np.testing.assert_allclose(slope, differences, atol=2e-2 * np.abs(differences).max())

"""Each penalty's value and prox, and solving with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vrjax as vr
from vrjax.penalties import L1, L2, Box, ElasticNet, GroupLasso, NonNegative, Penalty

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 6))
Y = X @ np.array([2, -1, 0, 0, 0.5, -2]) + 0.3 * RNG.normal(size=30) + 1
LABELS = np.array([7, 7, -1, -1, 3, 7])
LOWER, UPPER = np.array([-1, -0.5, 0.25, -np.inf, 0, -1]), np.array([1, 1, 0.25, np.inf, 2, 0])


class Quartic(Penalty):
    """A user's own: `weight / 4 * sum(x^4)`."""

    weight: float

    def value(self, params):
        return self.weight / 4 * jnp.sum(params**4)

    def prox(self, params, step_size):
        root = jnp.sqrt(3 * step_size * self.weight)
        return 2 / root * jnp.sinh(jnp.arcsinh(1.5 * root * params) / 3)


def inside(lower, upper):
    return lambda x: 0 if np.all((lower <= x) & (x <= upper)) else np.inf


# Each penalty, with its definition in NumPy.
PENALTIES = {
    "l1": (L1(0.4), lambda x: 0.4 * np.abs(x).sum()),
    "l2": (L2(0.4), lambda x: 0.2 * x @ x),
    "elastic_net": (ElasticNet(0.4, 0.6), lambda x: 0.4 * np.abs(x).sum() + 0.3 * x @ x),
    "group_lasso": (GroupLasso(0.4, LABELS), lambda x: 0.4 * sum(np.linalg.norm(x[g == LABELS]) for g in (7, -1, 3))),
    "box": (Box(LOWER, UPPER), inside(LOWER, UPPER)),
    "non_negative": (NonNegative(), inside(0, np.inf)),
    "own": (Quartic(0.4), lambda x: 0.1 * np.sum(x**4)),
}


def assert_minimises(objective, x):
    """No short move, along an axis or at random, lowers a convex function at its minimum."""
    directions = np.vstack([np.eye(len(x)), np.random.default_rng(1).normal(size=(40, len(x)))])
    assert np.isfinite(objective(x))
    for move in np.vstack([length * directions for length in (1e-2, -1e-2, 1e-5, -1e-5)]):
        assert objective(x + move) >= objective(x) - 1e-13 * (1 + objective(x))


def squared_loss(coef, intercept=0.0):
    return np.mean((X @ coef + intercept - Y) ** 2) / 2


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("step", [1e-3, 1.0, 50.0])
def test_value_and_prox_follow_the_definition(name, step):
    penalty, value = PENALTIES[name]
    point = np.array([1.5, -2, 0, 0, 0.125, 0.75])
    found = np.asarray(penalty.prox(jnp.asarray(point), step))
    assert_minimises(lambda x: step * value(x) + np.sum((x - point) ** 2) / 2, found)
    for x in (point, found):
        assert float(penalty.value(jnp.asarray(x))) == pytest.approx(value(x), rel=1e-12)
    if name != "own":
        single = penalty.prox(jnp.asarray(point, jnp.float32), jnp.float32(step))
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, found, atol=1e-6)


@pytest.mark.parametrize("name", [name for name in PENALTIES if name != "non_negative"])  # which has the next test
def test_solve_finds_the_penalised_optimum(name):
    """With L1 and L2 on top where that is allowed, and an intercept that the penalty must leave alone."""
    penalty, value = PENALTIES[name]
    l1 = 0.0 if name == "own" else 0.05

    def objective(x):
        return squared_loss(x[:-1], x[-1]) + value(x[:-1]) + l1 * np.abs(x[:-1]).sum() + 0.05 * x[:-1] @ x[:-1]

    result = vr.solve(vr.linear_problem(X, Y, "squared", l1, 0.1, True, penalty=penalty), vr.saga(), tol=1e-13)
    found = np.append(*result.params)
    assert result.converged
    assert float(result.objective) == pytest.approx(objective(found), rel=1e-12)
    assert_minimises(objective, found)


@pytest.mark.slow
def test_a_constrained_finite_sum_matches_scipy_from_an_infeasible_start():
    def loss_fn(params, example):
        return (example[0] @ jnp.concatenate(params) - example[1]) ** 2 / 2

    problem = vr.finite_sum(loss_fn, (X, Y), (-np.ones(2), np.ones(4)), penalty=NonNegative())
    result = vr.solve(problem, vr.nesterov(), tol=1e-10)
    assert result.converged
    np.testing.assert_allclose(np.concatenate(result.params), scipy.optimize.nnls(X, Y)[0], atol=1e-8)


def test_group_lasso_takes_each_row_of_each_array_by_default():
    params = {"matrix": jnp.array([[3.0, 4.0], [0.3, 0.4], [0.0, 0.0]]), "scalar": jnp.array(-2.0)}
    penalty = GroupLasso(0.5)
    shrunk = penalty.prox(params, 2.0)
    assert float(penalty.value(params)) == pytest.approx(0.5 * (5 + 0.5 + 2))
    np.testing.assert_allclose(shrunk["matrix"], [[2.4, 3.2], [0, 0], [0, 0]])
    assert float(shrunk["scalar"]) == -1
    np.testing.assert_allclose(jax.grad(penalty.value)(params)["matrix"], [[0.3, 0.4], [0.3, 0.4], [0, 0]])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: L1(-1), ValueError, "must be non-negative"),
        (lambda: L2(np.nan), ValueError, "must be finite"),
        (lambda: GroupLasso(1, [[0, 1]]), ValueError, "one label for each"),
        (lambda: GroupLasso(1, [0, 1]).value(jnp.ones(3)), ValueError, r"2 labels.*\(3,\)"),
        (lambda: Box(1, 0), ValueError, "lower <= upper"),
        (lambda: Box(np.nan, 0), ValueError, "lower <= upper"),
        (lambda: Box(np.zeros(2), np.ones(3)), ValueError, r"bounds.*\(2,\).*\(3,\)"),
        (lambda: Box(np.zeros(2)).value(jnp.ones(3)), ValueError, r"bounds.*\(2,\).*\(3,\)"),
        (lambda: vr.linear_problem(X, Y, "squared", penalty="l1"), TypeError, "subclass of vrjax.penalties.Penalty"),
        (lambda: vr.linear_problem(X, Y, "squared", l1=1, penalty=Quartic(1.0)), ValueError, "Quartic plus an L1"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()

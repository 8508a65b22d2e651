"""The diagnostics, against their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special

import vrjax as vr
from tests.helpers import zoo
from vrjax import diagnostics

pytestmark = pytest.mark.quick

POINT = np.linspace(-1, 1, zoo.D)
regret = jax.jit(diagnostics.regret)


def least_cost(squares):
    """The least sum of squares_i / p_i over distributions, by a general solver."""
    start = np.zeros(len(squares))
    return scipy.optimize.minimize(lambda logits: np.sum(squares / scipy.special.softmax(logits)), start, tol=1e-10).fun


def logistic_loss(params, example):
    return jax.nn.softplus(-example[1] * jnp.dot(example[0], params))


PROBLEMS = {
    "dense": zoo.problem,
    "float32": lambda: zoo.problem(np.float32),
    "sparse": lambda: vr.linear_problem(scipy.sparse.csr_array(zoo.X), zoo.Y, "logistic"),
    "finite_sum": lambda: vr.finite_sum(logistic_loss, (zoo.X, zoo.Y), np.zeros(zoo.D)),
}


@pytest.mark.parametrize("kind", PROBLEMS)
def test_variance_ratio_is_uniform_sampling_over_the_best(kind):
    squares = (zoo.model().gradients(POINT) ** 2).sum(axis=1)
    expected = zoo.N * squares.sum() / least_cost(squares[squares > 0])
    assert diagnostics.variance_ratio(PROBLEMS[kind](), POINT) == pytest.approx(expected, rel=1e-5)


def toy(targets):
    return vr.linear_problem(np.ones((8, 1), np.float32), targets, "squared")


def test_variance_ratio_on_the_toy_problem():
    targets = np.eye(8)[-1]
    assert diagnostics.variance_ratio(toy(targets), np.array([1 / 8])) == pytest.approx(8**2 / (4 * 7))
    assert diagnostics.variance_ratio(toy(targets)) == pytest.approx(8)  # at 0, only one term has a gradient
    assert diagnostics.variance_ratio(toy(0 * targets)) == 1


def test_smoothness_ratio_is_the_largest_over_the_mean():
    squares = (zoo.X**2).sum(axis=1)
    assert diagnostics.smoothness_ratio(zoo.problem()) == pytest.approx(squares.max() / squares.mean())
    assert diagnostics.smoothness_ratio(vr.linear_problem(0 * zoo.X, zoo.Y)) == 1


def test_regret_is_against_the_best_distribution_in_hindsight():
    rng = np.random.default_rng(0)
    norms, probabilities = rng.uniform(0.1, 1, (6, 4)), rng.dirichlet(np.ones(4), 6)
    paid = (norms**2 / probabilities).sum(axis=1)
    expected = [(paid[:t].sum() - least_cost((norms[:t] ** 2).sum(axis=0))) / 16 for t in range(1, 7)]
    np.testing.assert_allclose(regret(norms, probabilities), expected, rtol=1e-7)


def test_a_term_that_is_never_drawn_costs_nothing_only_if_its_norm_is_zero():
    norms = np.tile([0.0, 1, 2, 5], (6, 1))
    np.testing.assert_allclose(regret(norms, norms / 8), 0, atol=1e-12)
    assert np.isposinf(regret(norms + 1, norms / 8)).all()


def test_regret_refuses_shapes_that_differ():
    with pytest.raises(ValueError, match=r"\(rounds, n\)"):
        diagnostics.regret(np.ones((6, 4)), np.ones(4))

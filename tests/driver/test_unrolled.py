"""Derivatives through `solve`, against finite differences of plain runs."""

from dataclasses import replace

import jax
import numpy as np
import optax
import pytest

import vrjax as vr
from tests.helpers import zoo
from tests.helpers.marks import sampled
from tests.helpers.pairings import ALL, COVER
from vrjax.methods.working_set import WorkingSet

KEY = jax.random.key(3)
# A derivative holds a sampler's learnt probabilities fixed, which finite differences cannot.
FIXED_DRAWS = [name for name in COVER if not (hasattr(ALL[name], "sampler") and ALL[name].sampler.adaptive)]
# It holds a preconditioner fixed too.
FIXED_DRAWS = [name for name in FIXED_DRAWS if name not in ("lbfgs", "preconditioned_svrg")]


def central_differences(function, point, h=1e-6):
    return np.array([(function(point + h * e) - function(point - h * e)) / (2 * h) for e in np.eye(len(point))])


def held_out(result):
    """Depends on both the params and the objective."""
    return result.params.coef @ np.linspace(-1, 2, zoo.D) + result.objective


@pytest.mark.parametrize(("dtype", "rtol"), sampled([(np.float32, 1e-3)], [(np.float64, 1e-6)]))
def test_gradient_in_the_step_size_and_penalties(dtype, rtol):
    def outcome(point, dtype=np.float64):
        problem = zoo.problem(dtype, l1=point[1], l2=point[2])
        return held_out(vr.solve(problem, vr.saga(point[0]), key=KEY, max_passes=2.5, tol=0))

    point = np.array([0.1, 0.02, 0.1])
    expected = central_differences(outcome, point)
    value, gradient = jax.jit(jax.value_and_grad(lambda point: outcome(point, dtype)))(point)
    assert np.all(np.abs(expected) > 1e-3)
    np.testing.assert_allclose(value, outcome(point), rtol=rtol)
    np.testing.assert_allclose(gradient, expected, rtol=rtol)


@pytest.mark.parametrize("name", sampled(FIXED_DRAWS, ["growing_batch"]))
def test_gradient_in_l2_which_may_also_set_the_default_step(name):
    # Adam's square root has no derivative where a gradient is zero, which optax's eps_root is for.
    method = (
        vr.from_optax(optax.adam, learning_rate=0.01, batch_size=3, eps_root=1e-12) if name == "adam" else ALL[name]
    )

    def outcome(point):
        return held_out(vr.solve(zoo.problem(l2=point[0]), method, key=KEY, max_passes=4, tol=0))

    point = np.array([zoo.L2])
    np.testing.assert_allclose(jax.jit(jax.grad(outcome))(point), central_differences(outcome, point), rtol=1e-5)


@pytest.mark.slow
def test_a_run_that_stops_early_is_differentiated_as_far_as_it_went():
    def run(point, **options):
        return vr.solve(zoo.problem(l2=point[1]), vr.saga(point[0]), key=KEY, **options)

    points = np.array([[0.2, 0.1], [0.05, 0.3]])
    gradients = jax.jit(jax.vmap(jax.grad(lambda point: held_out(run(point, tol=1e-2, max_passes=30)))))(points)
    for point, gradient in zip(points, gradients, strict=True):
        passes = float(run(point, tol=1e-2, max_passes=30).passes)
        assert passes < 30
        expected = central_differences(lambda x, passes=passes: held_out(run(x, tol=0, max_passes=passes)), point)
        np.testing.assert_allclose(gradient, expected, rtol=1e-6)


@pytest.mark.slow
def test_both_modes_through_a_resumed_finite_sum():
    def loss(params, example):
        return (example[0] @ params - example[1]) ** 2 / 2

    problem = vr.finite_sum(loss, (zoo.X, zoo.Y), np.zeros(zoo.D))

    def outcome(point):
        own, method = replace(problem, l2=point[1]), vr.saga(point[0], batch_size=2)
        first = vr.solve(own, method, max_passes=1, tol=0)
        return vr.solve(own, method, state=first.state, max_passes=2, tol=0).objective

    point = np.array([0.05, 0.1])
    for mode in (jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(mode(outcome))(point), central_differences(outcome, point), rtol=1e-6)


def test_the_backward_pass_does_not_keep_a_snapshot_for_each_step():
    n = 2003
    problem = vr.linear_problem(np.ones((n, 3)), np.ones(n), "squared")
    gradient = jax.grad(lambda step, problem: vr.solve(problem, vr.svrg(step), max_passes=2, tol=0).objective)
    memory = jax.jit(gradient).lower(0.1, problem).compile().memory_analysis()
    assert memory.temp_size_in_bytes < (2 * n) * (8 * n) / 10


def test_the_budget_must_be_a_plain_number_and_its_record_must_fit(monkeypatch):
    def gradient(max_passes):
        return jax.grad(lambda step: vr.solve(zoo.problem(), vr.saga(step), max_passes=max_passes).objective)(0.1)

    with pytest.raises(TypeError, match="max_passes must be a plain number"):
        jax.eval_shape(gradient, 3.0)
    monkeypatch.setattr("vrjax.core.memory.capacity", lambda: 1e8)
    problem = vr.linear_problem(np.ones((2003, 3)), np.ones(2003), "squared")
    with pytest.raises(ValueError, match="lower max_passes or raise batch_size"):
        jax.eval_shape(jax.grad(lambda step: vr.solve(problem, vr.svrg(step), max_passes=1e5).objective), 0.1)


def test_of_steps_is_never_the_minimums_derivative_where_the_default_is():
    def fitted(l2, derivative):
        problem, method = vr.linear_problem([[1.0]], [1.0], "squared", l2=l2), vr.gradient_descent(0.5)
        return vr.solve(problem, method, params=np.array([0.5]), max_passes=5, derivative=derivative).params.coef[0]

    assert jax.grad(fitted)(1.0, vr.derivatives.of_steps()) == 0  # the start is the minimum, so no step is taken
    assert jax.grad(fitted)(1.0, "unrolled") == pytest.approx(-0.25)
    with pytest.raises(ValueError, match="working_set cannot be differentiated"):
        vr.solve(vr.linear_problem([[1.0]], [1.0], "squared"), WorkingSet(), derivative=vr.derivatives.of_steps())


RANDOM = np.random.default_rng(0)
ROWS, TARGETS = RANDOM.normal(size=(24, 3)), RANDOM.normal(size=24)


def ridge(l2, weights=None):
    return vr.linear_problem(ROWS, TARGETS, "squared", l2=l2, sample_weight=weights)


def exact_ridge(l2, weights):
    shares = weights / weights.sum()
    return jax.numpy.linalg.solve(ROWS.T * shares[None] @ ROWS + l2 * np.eye(3), ROWS.T * shares[None] @ TARGETS).sum()


@pytest.mark.parametrize("method", [vr.saga(), pytest.param(vr.preconditioned_svrg(), marks=pytest.mark.slow)])
def test_grad_goes_through_vmap(method):
    def total(weights):
        return jax.vmap(lambda l2: vr.solve(ridge(l2), method, max_passes=90).params.coef.sum())(weights).sum()

    expected = [jax.grad(exact_ridge)(l2, np.ones(24)) for l2 in (0.3, 3.0)]
    np.testing.assert_allclose(jax.grad(total)(np.array([0.3, 3.0])), expected, rtol=1e-2)


def test_a_row_that_is_never_drawn_has_its_weights_derivative():
    def fitted(weights):
        method = vr.saga(sampler=vr.samplers.lipschitz())
        return vr.solve(ridge(0.05, weights), method, max_passes=100).params.coef.sum()

    weights = np.r_[0, 1e-4, np.ones(22)]
    np.testing.assert_allclose(jax.grad(fitted)(weights), jax.grad(exact_ridge, 1)(0.05, weights), atol=1e-7)


@pytest.mark.parametrize("make", [vr.sgd, lambda rate: vr.from_optax(optax.adam, learning_rate=rate)])
def test_a_schedule_may_read_traced_values(make):
    def objective(settings):
        method = make(optax.linear_schedule(*settings, 30))
        return vr.solve(ridge(0.1), method, max_passes=2, tol=0, derivative=vr.derivatives.of_steps()).objective

    point = np.array([0.05, 0.01])
    np.testing.assert_allclose(jax.grad(objective)(point), central_differences(jax.jit(objective), point), rtol=1e-5)
    np.testing.assert_allclose(jax.vmap(objective)(point[None])[0], objective(point.tolist()), rtol=1e-6)

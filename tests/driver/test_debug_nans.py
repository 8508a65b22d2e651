"""With `jax_debug_nans`, a healthy run is silent, and a NaN in the user's loss is traced to its operation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax as vr
from tests.helpers import zoo

rng = np.random.default_rng(0)
X, Y = rng.normal(size=(30, 3)), rng.normal(size=30)


@pytest.fixture(autouse=True)
def _debug_nans():
    with jax.debug_nans(True):
        yield


def squared(w, example):
    return (example[0] @ w - example[1]) ** 2


def problem(l2=0.1):
    return vr.linear_problem(X, Y, "squared", l2=l2)


@pytest.mark.parametrize("name", zoo.METHODS)
def test_each_method_is_silent_in_ones_own_loop(name):
    method = zoo.METHODS[name]()
    state = jax.jit(method.step)(problem(), jax.jit(method.init)(problem(), jax.random.key(0)))[0]
    assert state.passes > 0


@pytest.mark.parametrize(
    "method", [vr.saga(0.01), vr.nesterov(optax.constant_schedule(0.01))], ids=["saga", "schedule"]
)
def test_a_given_step_size_leaves_no_nan_in_the_state(method):
    assert method.step(problem(), method.init(problem(), jax.random.key(0)))[0].passes > 0


RUNS = {
    "default": lambda: vr.solve(problem(), trace=True, metric=lambda params: params.coef[0]).objective,
    "no gap": lambda: vr.solve(vr.finite_sum(squared, (X, Y), np.zeros(3)), trace=True).objective,
    "sweep": lambda: vr.sweep(problem(0), vr.saga(), {"step_size": [0.01, 1e3]}, 2, trace=True).best().objective,
    "vmap": lambda: jax.vmap(lambda l2: vr.solve(problem(l2)).objective)(np.array([0.0, 1.0]))[0],
    "jit": lambda: jax.jit(lambda l2: vr.solve(problem(l2)).objective)(0.0),
    "grad": lambda: jax.grad(lambda l2: vr.solve(problem(l2), vr.saga(0.01), max_passes=3, tol=0).objective)(0.1),
    "implicit": lambda: jax.grad(lambda l2: vr.solve(problem(l2), derivative="implicit").objective)(0.1),
    "objective": lambda: problem().objective(np.ones(3)) + problem().duality_gap(np.ones(3)),
}


@pytest.mark.slow_cases(r"\[(jit|implicit)")
@pytest.mark.parametrize("name", RUNS)
def test_a_healthy_run_is_silent(name):
    assert RUNS[name]() > 0


def test_an_optax_loop_is_silent():
    optimiser = optax.chain(vr.optax.importance_sampling(vr.samplers.vrb(), 30, 4), vr.optax.svrg(3), optax.sgd(0.1))
    state = optimiser.init(np.zeros(3))
    draw = vr.optax.draw(state)
    grads, feedback = vr.optax.weighted_grad(squared, np.zeros(3), (X[draw.indices], Y[draw.indices]), draw)
    assert np.all(optimiser.update(grads, state, feedback=feedback, data=(X, Y))[0] != 0)


@pytest.mark.parametrize(("method", "start"), [(None, -1.0), (vr.sgd(0.5), 1.0)], ids=["at the start", "on the way"])
def test_a_nan_in_the_loss_is_traced_to_its_operation(method, start):
    with pytest.raises(FloatingPointError, match=r"in sqrt"):
        vr.solve(vr.finite_sum(lambda w, y: jnp.sqrt(w) + y, Y, start), method)

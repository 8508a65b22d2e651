"""Loss scaling. Every estimator must take the steps that it takes on the plain loss."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.helpers.own_parts import Hybrid

N, BATCH = 24, 4
rng = np.random.default_rng(0)
X, Y = rng.normal(size=(N, 3)).astype("f4"), rng.normal(size=N).astype("f4")
START = {"w": np.float32([0.5, -1, 2]), "b": np.float32(0.25)}
ESTIMATORS = {
    "svrg": vr.optax.svrg(3),
    "saga": vr.optax.saga(N, BATCH),
    "sag": vr.optax.sag(N, BATCH),
    "page": vr.optax.variance_reduction(vr.gradients.page(0.3), N, BATCH),
    "storm": vr.optax.variance_reduction(vr.gradients.storm(), N, BATCH),
    "own": vr.optax.variance_reduction(Hybrid(0.5), N, BATCH),
    "mars": vr.optax.mars(exact=True, mask={"w": True, "b": True}),
}
SCALES = [1024, 1000, 65536, 2, 0.5, 1, 128, 4]


def loss(params, example, dtype="f4"):
    predicted = example[0].astype(dtype) @ params["w"].astype(dtype) + params["b"].astype(dtype)
    return (predicted.astype("f4") - example[1]) ** 2 / 2


def trained(transformation, way=None, scales=SCALES, dtype="f4", size=1.0):
    """The scaling is `weighted_grad`'s, or by hand. A step whose scale is infinite overflows, and is skipped."""
    optimiser = optax.chain(transformation, optax.apply_if_finite(optax.sgd(0.1 / size), 99))

    @jax.jit
    def step(params, state, rows, scale):
        def own(params, example):
            return loss(params, example, dtype) * size * (scale if way == "by hand" else 1)

        draw, given = vr.samplers.Draw(rows, jnp.ones(BATCH, "f4")), scale if way == "given" else None
        batch = jnp.asarray(X)[rows], jnp.asarray(Y)[rows]
        grads, feedback = vr.optax.weighted_grad(own, params, batch, draw, loss_scale=given)
        grads = jax.tree.map(lambda leaf: leaf / scale, grads) if way == "by hand" else grads
        updates, state = optimiser.update(grads, state, params, feedback=feedback, data=(X, Y))
        return optax.apply_updates(params, updates), state

    params, state, batches = START, optimiser.init(START), np.random.default_rng(1)
    for scale in scales:
        rows = batches.integers(N, size=BATCH) if np.isfinite(scale) else np.arange(BATCH)
        params, state = step(params, state, rows, np.float32(scale))
    return np.append(params["w"], params["b"])


def test_the_first_estimate_is_the_full_gradient():
    data, w, draw = jnp.array([1.0, 3.0]), jnp.zeros(()), vr.samplers.Draw(jnp.array([0]), jnp.ones(1))
    grads, feedback = vr.optax.weighted_grad(lambda w, x: 1024 * (w - x) ** 2 / 2, w, data[:1], draw)
    svrg = vr.optax.svrg(10)
    assert svrg.update(grads / 1024, svrg.init(w), w, feedback=feedback, data=data)[0] == -2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_changing_scale_changes_no_step_and_an_overflow_leaves_no_trace(name):
    expected = trained(ESTIMATORS[name])
    scales = SCALES if name == "mars" else [np.inf, *SCALES[:3], np.inf, *SCALES[3:]]  # Adam needs the guard around it
    for way in "given", "by hand":
        assert_allclose(trained(ESTIMATORS[name], way, scales), expected, rtol=2e-5, atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_weight_decay_may_come_between_the_scale_and_the_estimator():
    decay = optax.add_decayed_weights(0.3, {"w": True, "b": False})
    expected = trained(optax.chain(ESTIMATORS["svrg"], decay))
    for way in None, "by hand":
        assert_allclose(trained(optax.chain(decay, ESTIMATORS["svrg"]), way), expected, rtol=2e-5)


@pytest.mark.parametrize("name", ["svrg", "saga"])
@pytest.mark.parametrize("way", ["given", "by hand"])
def test_in_float16_the_scale_saves_gradients_that_would_underflow(name, way):
    expected, options = trained(ESTIMATORS[name]), {"dtype": "f2", "size": 2.0**-27}
    assert_allclose(trained(ESTIMATORS[name], way, [2.0**30] * 8, **options), expected, atol=5e-3)
    assert np.abs(trained(ESTIMATORS[name], None, **options) - expected).max() > 0.1


@pytest.mark.parametrize("way", ["given", "by hand"])
def test_a_snapshot_that_would_overflow_at_the_steps_scale_takes_a_lower_one(way):
    data, w = jnp.float32([1, 1, 1, 401]), jnp.zeros(2, "f4")
    draw, svrg, scale = vr.samplers.Draw(jnp.array([0]), jnp.ones(1, "f4")), vr.optax.svrg(5), 2.0**13

    def own(w, x):
        return jnp.sum(w.astype("f2") * x.astype("f2")).astype("f4") * (scale if way == "by hand" else 1)

    grads, feedback = vr.optax.weighted_grad(own, w, data[:1], draw, loss_scale=scale if way == "given" else None)
    grads = grads / scale if way == "by hand" else grads
    assert_allclose(svrg.update(grads, svrg.init(w), w, feedback=feedback, data=data)[0], [101, 101])


def test_a_given_scale_shows_in_nothing_that_is_returned():
    draw = vr.samplers.Draw(jnp.arange(BATCH), jnp.float32([1, 2, 0.5, 1]))
    plain, scaled = (vr.optax.weighted_grad(loss, START, (X[:4], Y[:4]), draw, loss_scale=x) for x in (None, 1000))
    for found, expected in zip(*(jax.tree.leaves((x[0], x[1].loss, x[1].norms)) for x in (scaled, plain)), strict=True):
        assert_allclose(found, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="loss_scale"):
        vr.optax.weighted_grad(loss, START, (X[:4], Y[:4]), draw, loss_scale=0)


@pytest.mark.parametrize("earlier", [optax.clip_by_global_norm(0.1), optax.clip(0.1), optax.scale_by_adam()])
def test_a_change_that_cannot_be_undone_is_named(earlier):
    with warnings.catch_warnings(record=True, action="always") as caught:
        trained(optax.chain(earlier, ESTIMATORS["svrg"]))
        jax.effects_barrier()
    assert any("Chain those after svrg" in str(warning.message) for warning in caught)


def test_a_gradient_that_is_passed_straight_on_needs_no_callback():
    optimiser = optax.chain(vr.optax.importance_sampling(vr.samplers.srg(), N, BATCH), ESTIMATORS["svrg"])

    def step(params, state, factor=None):
        grads, feedback = vr.optax.weighted_grad(loss, params, (X[:4], Y[:4]), vr.optax.draw(state))
        grads = grads if factor is None else jax.tree.map(lambda leaf: factor * leaf, grads)
        return optimiser.update(grads, state, feedback=feedback, data=(X, Y))

    inputs = START, optimiser.init(START)
    assert ["callback" in str(jax.make_jaxpr(step)(*inputs, *x)) for x in ((), (0.5,))] == [False, True]


def test_weight_decay_on_a_lone_number_is_not_taken_for_a_scale():
    """At the minimum, w = 1, the second example's gradient is twice what it is with the decay."""
    data, w, draw = jnp.array([1.0, 3.0]), jnp.ones(()), vr.samplers.Draw(jnp.array([1]), jnp.ones(1))
    optimiser = optax.chain(optax.add_decayed_weights(1.0), vr.optax.svrg(10))
    grads, feedback = vr.optax.weighted_grad(lambda w, x: (w - x) ** 2 / 2, w, data[1:], draw)
    with warnings.catch_warnings(action="ignore"):
        assert optimiser.update(grads, optimiser.init(w), w, feedback=feedback, data=data)[0] == 0

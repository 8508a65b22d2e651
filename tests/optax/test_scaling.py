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


def trained(transformation, way=None, scales=SCALES, dtype="f4", size=1.0, jit=jax.jit):
    """The scaling is `weighted_grad`'s, or by hand. A step whose scale is infinite overflows, and is skipped."""
    optimiser = optax.chain(transformation, optax.apply_if_finite(optax.sgd(0.1 / size), 99))

    @jit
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


@pytest.mark.parametrize("is_compiled", [True, False])
@pytest.mark.parametrize(
    "earlier",
    [
        optax.clip_by_global_norm(0.1),
        optax.clip(0.1),
        optax.scale_by_adam(),
        optax.stateless_with_tree_map(lambda g, _: jnp.where(jnp.abs(g) < 0.1, g, 0)),
        optax.masked(optax.set_to_zero(), {"w": True, "b": False}),
        optax.masked(optax.scale(0.3), {"w": True, "b": False}),
    ],
)
def test_a_change_that_cannot_be_undone_is_named(earlier, is_compiled):
    with pytest.warns(UserWarning, match="chain those after svrg"):
        trained(optax.chain(earlier, ESTIMATORS["svrg"]), scales=[1], jit=jax.jit if is_compiled else lambda x: x)


@pytest.mark.filterwarnings("error")
def test_outside_jit_the_scale_is_inferred():
    decayed = optax.chain(optax.add_decayed_weights(0.3), ESTIMATORS["saga"])
    found = trained(decayed, "by hand", [1024, np.inf, 1000, 2], jit=lambda step: step)
    assert_allclose(found, trained(decayed, scales=[1, 1, 1]), rtol=2e-5)


def estimate(w, change, loss=lambda w, x: (w - x) ** 2 / 2, scale=1):
    """SVRG's first, on the examples 1 and 3, from a batch of the first."""
    data, draw, svrg = jnp.array([1.0, 3.0]), vr.samplers.Draw(jnp.array([0]), jnp.ones(1)), vr.optax.svrg(10)
    grads, feedback = vr.optax.weighted_grad(lambda w, x: scale * loss(w, x), w, data[:1], draw)
    updates, state = svrg.update(change(grads), svrg.init(w), w, feedback=feedback, data=data)
    return updates, state.steps_left


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [3.7, 8.0, 1024.0])
def test_under_jit_any_scale_is_read_exactly_even_of_a_zero_gradient_with_decay(scale):
    def found(w, scale):
        return estimate(w, lambda grads: grads / scale + 0.1 * w, scale=scale)[0]

    assert_allclose(jax.jit(found)(1.0, scale), -0.9)
    assert_allclose(jax.jit(jax.vmap(found, (0, None)))(jnp.array([1.0, 5]), scale), [-0.9, 3.5])
    assert_allclose(jax.jit(jax.jacfwd(found))(5.0, scale), 1.1)


@pytest.mark.filterwarnings("error")
def test_a_term_that_is_independent_of_the_batch_costs_no_check():
    def program(change):
        return str(jax.make_jaxpr(lambda w: estimate(w, lambda grads: change(grads, w)))(2.0))

    plain, penalised = program(lambda grads, w: grads), program(lambda grads, w: grads + jnp.sign(w))
    assert penalised.count("cond[") == plain.count("cond[")
    assert "callback" not in penalised


def test_an_overflow_that_was_set_to_zero_leaves_no_trace():
    def found(scale):
        return estimate(0.0, lambda grads: jnp.where(jnp.isfinite(grads), grads / scale, 0), scale=scale)

    assert [jax.tree.map(float, jax.jit(found)(scale)) for scale in (np.inf, 4.0)] == [(0, 0), (-2, 9)]


def test_an_entry_that_was_mended_stays_so():
    """The first example has no gradient at w = 1, but it has one at the snapshot."""
    svrg, draw = optax.chain(optax.zero_nans(), vr.optax.svrg(10)), vr.samplers.Draw(jnp.array([0]), jnp.ones(1))
    data = jnp.array([1.0, 3.0])

    @jax.jit
    def step(w, state):
        grads, feedback = vr.optax.weighted_grad(lambda w, x: jnp.sqrt((w - x) ** 2), w, data[:1], draw)
        return svrg.update(grads, state, w, feedback=feedback, data=data)

    assert step(1.0, step(2.0, svrg.init(2.0))[1])[0] == 0 - 1 + 0


@pytest.mark.parametrize("batched", [False, True])
def test_norms_that_take_a_pass_of_their_own_are_scaled_too(batched):
    def norms(dtype, size, scale):
        def own(params, rows):
            return size * loss(params, (rows[0] - rows[0].mean(), rows[1]), dtype)

        draw = vr.samplers.Draw(jnp.arange(BATCH), jnp.ones(BATCH, "f4"))
        return (
            vr.optax.weighted_grad(own, START, (X[:4], Y[:4]), draw, batched=batched, loss_scale=scale)[1].norms / size
        )

    assert_allclose(norms("f2", 2.0**-30, 2.0**32), norms("f4", 1, None), rtol=2e-2)


def test_weight_decay_on_a_lone_number_is_not_taken_for_a_scale():
    """At the minimum, w = 1, the second example's gradient is twice what it is with the decay."""
    data, w, draw = jnp.array([1.0, 3.0]), jnp.ones(()), vr.samplers.Draw(jnp.array([1]), jnp.ones(1))
    optimiser = optax.chain(optax.add_decayed_weights(1.0), vr.optax.svrg(10))
    grads, feedback = vr.optax.weighted_grad(lambda w, x: (w - x) ** 2 / 2, w, data[1:], draw)
    with warnings.catch_warnings(action="ignore"):
        assert optimiser.update(grads, optimiser.init(w), w, feedback=feedback, data=data)[0] == 0

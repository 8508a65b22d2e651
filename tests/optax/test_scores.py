"""What the sampler learns from: the trained part's norms, negative losses, micro-batches, and data that grows."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vrjax as vr

N, BATCH = 16, 8
rng = np.random.default_rng(0)
X, Y = rng.normal(size=(N, 3)), rng.normal(size=N)
PARAMS, MASK = {"body": rng.normal(size=(3, 2)), "head": rng.normal(size=2)}, {"body": False, "head": True}
LEARNING = {
    "srg": vr.samplers.srg(always_refresh=True),
    "vrb": vr.samplers.vrb(theta=0.2),
    "mabs": vr.samplers.mabs(bound=10, horizon=30),
    "namkoong": vr.samplers.namkoong(bound=1.0, learning_rate=1e-4),
    "aw_sgd": vr.samplers.aw_sgd(learning_rate=1),
    "systematic": vr.samplers.systematic(least_gain=1),
}


def loss(params, example):
    return (example[0] @ params["body"] @ params["head"] - example[1]) ** 2 / 2


def stepped(optimiser, **options):
    state = optimiser.init(PARAMS)
    draw = vr.optax.draw(state)
    grads, feedback = vr.optax.weighted_grad(loss, PARAMS, (X[draw.indices], Y[draw.indices]), draw, **options)
    optimiser.update(grads, state, PARAMS, feedback=feedback)
    return draw.indices, grads, feedback


def sampling(name="srg", n=N):
    return vr.optax.importance_sampling(LEARNING[name], n, BATCH)


FROZEN = {"body": True, "head": False}
FREEZING = {
    "partition": optax.chain(sampling(), optax.partition({True: optax.sgd(0.1), False: optax.set_to_zero()}, MASK)),
    "masked": optax.chain(sampling(), optax.masked(optax.adam(0.1), MASK)),
    "inside masked": optax.masked(optax.chain(sampling(), optax.sgd(0.1)), MASK),
    "freeze first": optax.chain(sampling(), optax.freeze(FROZEN), optax.adam(0.1)),
    "freeze last": optax.chain(sampling(), optax.adam(0.1), optax.freeze(FROZEN)),
}


@pytest.mark.parametrize("name", FREEZING)
def test_the_norms_are_the_trained_parts_or_the_user_is_told(name):
    with pytest.warns(UserWarning, match="over 8 parameters.*wrt="):
        stepped(FREEZING[name])
    with warnings.catch_warnings(action="error"):
        rows, grads, feedback = stepped(FREEZING[name], wrt=MASK)
    hidden = X[rows] @ PARAMS["body"]
    assert_allclose(feedback.norms, np.abs(hidden @ PARAMS["head"] - Y[rows]) * np.linalg.norm(hidden, axis=1))
    assert not np.any(grads["body"])


@pytest.mark.filterwarnings("error")
def test_optimisers_that_train_everything_are_not_warned_of():
    for optimiser in optax.adamw(0.1, mask=MASK), optax.partition({True: optax.sgd(0.1), False: optax.adam(0.1)}, MASK):
        assert stepped(optax.chain(sampling(), optimiser))[1]["body"].any()
    assert stepped(FREEZING["masked"], wrt=True)[1]["body"].any()


@pytest.mark.parametrize(
    ("wrt", "phrase"), [(False, "picks none"), ({"head": True}, "structure of the params"), ("head", "booleans")]
)
def test_a_wrong_wrt_is_named(wrt, phrase):
    with pytest.raises((TypeError, ValueError), match=phrase):
        stepped(sampling(), wrt=wrt)


def test_a_lora_has_its_own_norms_and_its_own_snapshot():
    nnx = pytest.importorskip("flax.nnx")
    model = nnx.LoRALinear(3, 1, lora_rank=2, use_bias=False, rngs=nnx.Rngs(0))
    model.lora.lora_b[...] = jnp.ones((2, 1), "f4")
    kernel, a, b = (np.asarray(x[...], float) for x in (model.kernel, model.lora.lora_a, model.lora.lora_b))
    errors = X @ (kernel + a @ b)[:, 0] - Y

    def step(chain, **options):
        optimiser = nnx.Optimizer(model, chain, wrt=nnx.LoRAParam)
        draw = vr.optax.draw(optimiser.opt_state)
        batch = X[draw.indices], Y[draw.indices]
        grads, feedback = vr.optax.weighted_grad(
            lambda m, e: (m(e[0])[0] - e[1]) ** 2 / 2, model, batch, draw, **options
        )
        optimiser.update(model, grads, feedback=feedback, data=(X, Y))
        return draw.indices, feedback.norms

    with pytest.warns(UserWarning, match="wrt=nnx.LoRAParam"):
        step(optax.chain(sampling(), optax.sgd(0.0)))
    with warnings.catch_warnings(action="error", category=UserWarning):
        rows, norms = step(optax.chain(sampling(), vr.optax.svrg(5), optax.sgd(1.0)), wrt=nnx.LoRAParam)
    expected = np.abs(errors) * np.sqrt(2 * np.sum(X**2, axis=1) + np.sum((X @ a) ** 2, axis=1))
    assert_allclose(norms, expected[rows], rtol=1e-5)
    assert_allclose(model.lora.lora_b[...][:, 0], 1 - (X @ a).T @ errors / N, rtol=1e-5)
    assert_array_equal(model.kernel[...], kernel)


def test_negative_losses_keep_their_order_as_scores():
    x, draw = jnp.array([-5.0, -4.0, -0.5, 3.0, np.nan]), vr.samplers.Draw(jnp.arange(5), jnp.ones(5))

    def own(w, x):
        return w + x

    assert_allclose(vr.optax.weighted_grad(own, 0.0, x, draw, proxy=own)[1].norms, [0, 1, 4.5, 8, np.nan])
    assert_allclose(vr.optax.weighted_grad(own, 6.0, x, draw, proxy=own)[1].norms, x + 6)


@pytest.mark.parametrize("name", ["srg", "vrb", "systematic", "shuffled", "uniform", "srg_plus"])
def test_a_draw_can_be_cut_into_micro_batches(name):
    optimiser = vr.optax.importance_sampling(getattr(vr.samplers, name)(), N, BATCH, smoothness=np.ones(N))
    start = optimiser.init(PARAMS)
    draw = vr.optax.draw(start)

    def gradient(draw):
        return vr.optax.weighted_grad(loss, PARAMS, (jnp.asarray(X)[draw.indices], jnp.asarray(Y)[draw.indices]), draw)

    def of_part(state, part):
        grads, feedback = gradient(part)
        return optimiser.update(grads, state, feedback=feedback)[::-1]

    expected, parts = of_part(start, draw), jax.tree.map(lambda x: x.reshape(4, -1, *x.shape[1:]), draw)
    norms = jax.lax.map(lambda part: gradient(part)[1].norms, parts).ravel()
    joined = optimiser.update(PARAMS, start, feedback=vr.optax.feedback(draw, norms))[1]
    jax.tree.map(assert_allclose, joined, expected[0])
    if name == "srg_plus":
        with pytest.raises(ValueError, match="Join the micro-batches' norms"):
            jax.lax.scan(of_part, start, parts)
        return
    state, grads = jax.lax.scan(of_part, start, parts)
    assert_allclose(grads["body"].mean(axis=0), expected[1]["body"])
    found, whole = (getattr(own.sampler, "tree", own.sampler) for own in (state, expected[0]))  # SRG counts its updates
    jax.tree.map(assert_allclose, found, whole)
    assert state.clock.passes == BATCH / N


@pytest.mark.parametrize("name", LEARNING)
def test_scores_are_kept_when_the_data_grows(name):
    sampler, larger = LEARNING[name], N + 8

    def learnt(optimiser, state, steps):
        def step(state, _):
            feedback = vr.optax.feedback(draw := vr.optax.draw(state), 1.3**draw.indices / 10)
            return optimiser.update(PARAMS, state, feedback=feedback)[1], draw.indices

        return jax.lax.scan(step, state, length=steps)

    optimiser = optax.chain(sampling(name), optax.adam(0.1))
    old = learnt(optimiser, optimiser.init(PARAMS), 6)[0]
    new = vr.optax.grow(old, sampler, larger)
    before, after = (np.asarray(sampler.probabilities(state[0].sampler)) for state in (old, new))
    assert np.ptp(before) > 0.01
    assert_allclose(after[:N], before * N / larger, rtol=0.1)  # VRB's prior follows the mean
    assert_allclose(after[N:], 1 / larger, rtol=0.1)
    jax.tree.map(assert_array_equal, new[1], old[1])
    assert np.max(learnt(optax.chain(sampling(name, larger), optax.adam(0.1)), new, 6)[1]) >= N


def test_growth_keeps_an_nnx_optimisers_form_and_refuses_what_it_cannot_keep():
    with pytest.raises(ValueError, match="Variance reduction holds"):
        vr.optax.grow(optax.chain(sampling(), vr.optax.svrg(3)).init(PARAMS), LEARNING["srg"], 20)
    with pytest.raises(ValueError, match="at least the 16"):
        vr.optax.grow(sampling().init(PARAMS), LEARNING["srg"], 15)
    with pytest.raises(ValueError, match="of Srg, not of Vrb"):
        vr.optax.grow(sampling().init(PARAMS), LEARNING["vrb"], 20)
    nnx = pytest.importorskip("flax.nnx")
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    old, new = (nnx.Optimizer(model, optax.chain(sampling(n=n), optax.adam(0.1)), wrt=nnx.Param) for n in (N, 20))
    grown = vr.optax.grow(old.opt_state, LEARNING["srg"], 20)
    assert jax.tree.structure(grown) == jax.tree.structure(new.opt_state)

"""Losses as people write them: with keys, more outputs, whole batches, and models that have state."""

import warnings
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vrjax as vr
from vrjax.samplers import Draw

N, D = 200, 6
rng = np.random.default_rng(0)
X, Y, W = rng.normal(size=(N, D)) + 1, rng.normal(size=N), rng.normal(size=D)
KEY = jax.random.key(3)


def drawn(size):
    return Draw(jnp.arange(size), jnp.linspace(0.5, 2, size)), (X[:size], Y[:size])


def squared(w, example):
    return (example[0] @ w - example[1]) ** 2 / 2


def dropped(w, example, key):
    return squared(w, (2 * example[0] * jax.random.bernoulli(key, 0.5, example[0].shape), example[1]))


def centred(w, batch):
    return squared(w, (batch[0] - batch[0].mean(axis=0, keepdims=True), batch[1]))


def test_each_example_has_its_own_key_and_aux():
    (draw, batch), keys = drawn(8), jax.random.split(KEY, 8)
    grads, feedback = vr.optax.weighted_grad(
        lambda w, example, key: (dropped(w, example, key), {"y": example[1]}), W, batch, draw, key=KEY, has_aux=True
    )
    rows = 2 * X[:8] * np.stack([jax.random.bernoulli(key, 0.5, (D,)) for key in keys])
    each = (rows @ W - Y[:8])[:, None] * rows
    assert_allclose(grads, draw.weights @ each / 8)
    assert_allclose(feedback.norms, np.linalg.norm(each, axis=1))
    assert_array_equal(feedback.aux["y"], Y[:8])


@pytest.mark.parametrize("size", [8, 64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_batched_loss_of_independent_examples_has_exact_norms(size, dtype):
    draw, batch = drawn(size)
    grads, feedback = vr.optax.weighted_grad(squared, W.astype(dtype), jax.tree.map(dtype, batch), draw, batched=True)
    each = (X @ W - Y)[:size, None] * X[:size]
    assert_allclose(grads, draw.weights @ each / size, rtol=1e-4)
    assert_allclose(feedback.norms, np.linalg.norm(each, axis=1), rtol=1e-4)


def test_interacting_examples_have_exact_norms():
    (draw, batch), rows = drawn(64), X[:64] - X[:64].mean(axis=0)
    feedback = vr.optax.weighted_grad(centred, W, batch, draw, batched=True)[1]
    assert_allclose(feedback.norms, np.linalg.norm((rows @ W - Y[:64])[:, None] * rows, axis=1))


def test_a_proxy_is_called_as_the_loss_is_and_may_leave_out_the_key():
    draw, batch = drawn(8)
    for proxy, expected in (dropped, dropped(W, batch, KEY)), (squared, squared(W, batch)):
        feedback = vr.optax.weighted_grad(dropped, W, batch, draw, key=KEY, batched=True, proxy=proxy)[1]
        assert_allclose(feedback.norms, expected)


@pytest.mark.parametrize(("size", "batched"), [(8, False), (8, True), (64, True)])
def test_complex_params_have_real_norms(size, batched):
    (draw, batch), w = drawn(size), W + 1j * W[::-1]
    feedback = vr.optax.weighted_grad(lambda w, e: jnp.abs(e[0] @ w - e[1]) ** 2, w, batch, draw, batched=batched)[1]
    assert_allclose(feedback.norms, (2 * np.abs(X @ w - Y) * np.linalg.norm(X, axis=1))[:size])


def test_own_gradient_code_teaches_the_sampler_as_weighted_grad_does():
    optimiser = vr.optax.importance_sampling(vr.samplers.srg(), N, 8)
    state = optimiser.init(W)
    draw = vr.optax.draw(state)
    batch = X[draw.indices], Y[draw.indices]
    own = vr.optax.feedback(draw, np.abs(batch[0] @ W - batch[1]) * np.linalg.norm(batch[0], axis=1))
    feedbacks = own, vr.optax.weighted_grad(squared, W, batch, draw)[1]
    trees = [optimiser.update(W, state, feedback=feedback)[1].sampler.tree.leaves for feedback in feedbacks]
    assert np.any(trees[0])
    assert_allclose(*trees)


def first_estimate(loss, params, estimate, size, seed, data=(X, Y), **options):
    """The first step's gradient, after the transformation."""
    indices = jax.random.randint(jax.random.fold_in(seed, 1), (size,), 0, N)
    batch = jax.tree.map(lambda leaf: jnp.asarray(leaf)[indices], (X, Y))
    grads, feedback = vr.optax.weighted_grad(loss, params, batch, Draw(indices, jnp.ones(size)), **options)
    return estimate.update(grads, estimate.init(params), feedback=feedback, data=data)[0]


@pytest.mark.parametrize("batched", [False, True])
def test_svrg_with_dropout_has_a_mask_for_each_example_of_its_full_gradient(batched):
    keys = jax.random.split(KEY, 400)
    found = jax.jit(jax.vmap(lambda k: first_estimate(dropped, W, vr.optax.svrg(5), 16, k, key=k, batched=batched)))(
        keys
    )
    expected = X.T @ (X @ W - Y) / N + np.mean(X**2, axis=0) * W
    assert_allclose(found.mean(axis=0), expected, atol=0.1)
    one_mask = jax.vmap(lambda key: jax.grad(lambda w: jax.vmap(dropped, (None, 0, None))(w, (X, Y), key).mean())(W))
    assert np.all(found.std(axis=0) < one_mask(keys).std(axis=0) / 3)


@pytest.mark.parametrize("batched", [False, True])
def test_saga_with_dropout_is_unbiased(batched):
    def estimate(key):
        return first_estimate(dropped, W, vr.optax.saga(N, 16), 16, key, key=key, batched=batched)

    found = jax.jit(jax.vmap(estimate))(jax.random.split(KEY, 20000))
    assert_allclose(found.mean(axis=0), X.T @ (X @ W - Y) / N + np.mean(X**2, axis=0) * W, atol=0.1)


def test_svrg_gives_batch_statistics_random_batches_even_of_sorted_data():
    order = np.argsort(X[:, 0])
    keys, svrg = jax.random.split(KEY, 300), vr.optax.svrg(5)
    found = jax.jit(jax.vmap(lambda k: first_estimate(centred, W, svrg, 16, k, (X[order], Y[order]), batched=True)))(
        keys
    )
    rows = X - X.mean(axis=0)
    assert_allclose(found.mean(axis=0), rows.T @ (rows @ W - Y) / N * 15 / 16, atol=0.02)


@pytest.mark.parametrize("batched", [False, True])
def test_svrg_warns_of_one_key_for_all_examples(batched):
    with pytest.warns(UserWarning, match=r"one dropout mask.*key=key"):
        first_estimate(partial(dropped, key=KEY), W, vr.optax.svrg(5), 16, KEY, batched=batched)


def test_finite_sum_warns_of_one_key_but_takes_a_key_for_each_example():
    with pytest.warns(UserWarning, match="one mask"):
        vr.finite_sum(partial(dropped, key=KEY), (X, Y), W)
    keys = jax.random.split(KEY, N)
    with warnings.catch_warnings(action="error"):
        result = vr.solve(vr.finite_sum(lambda w, e: dropped(w, e, e[2]), (X, Y, keys), W))
    rows = 2 * X * jax.vmap(lambda key: jax.random.bernoulli(key, 0.5, (D,)))(keys)
    assert_allclose(result.params, np.linalg.lstsq(rows, Y)[0], atol=1e-6)


def test_linen_statistics_and_equinox_state_are_not_trained():
    state = eqx.nn.make_with_state(eqx.nn.BatchNorm)(D, "batch", mode="batch")[1]
    start = {"params": {"w": W, "state": state}, "batch_stats": {"mean": np.ones(D)}}

    def loss(variables, example):
        nudge = sum(
            jnp.sum(leaf) for leaf in jax.tree.leaves(variables["params"]["state"]) if eqx.is_inexact_array(leaf)
        )
        return squared(variables["params"]["w"], (example[0] - variables["batch_stats"]["mean"], example[1])) + nudge

    result = vr.solve(vr.finite_sum(loss, (X, Y), start, l2=0.1))
    assert_allclose(
        result.params["params"]["w"],
        np.linalg.solve((X - 1).T @ (X - 1) / N + 0.1 * np.eye(D), (X - 1).T @ Y / N),
        atol=1e-6,
    )
    assert_array_equal(result.params["batch_stats"]["mean"], 1)
    assert eqx.tree_equal(result.params["params"]["state"], state)
    grads = vr.optax.weighted_grad(loss, start, *drawn(8)[::-1])[0]
    assert_array_equal(grads["batch_stats"]["mean"], 0)


def keys_in_the_batch():
    (draw, batch), svrg = drawn(8), vr.optax.svrg(5)
    batch = (*batch, jax.random.split(KEY, 8))
    grads, feedback = vr.optax.weighted_grad(lambda w, e: dropped(w, e, e[2]), W, batch, draw)
    svrg.update(grads, svrg.init(W), feedback=feedback, data=(X, Y))


def weighted(loss, **options):
    return vr.optax.weighted_grad(loss, W, *drawn(8)[::-1], **options)


def own_feedback_for(estimate):
    estimate.update(W, estimate.init(W), feedback=vr.optax.feedback(drawn(8)[0], np.ones(8)), data=(X, Y))


MISTAKES = {
    r"weighted_grad\(..., has_aux=True\)": lambda: weighted(lambda w, e: (squared(w, e), 1)),
    r"must return \(loss, aux\)": lambda: weighted(squared, has_aux=True),
    "Leave out its mean": lambda: weighted(lambda w, e: squared(w, e).mean(), batched=True),
    "give weighted_grad key=": lambda: weighted(dropped),
    "give weighted_grad batched=True": lambda: weighted(lambda w, e: e[0][:, 0] @ w),
    "key must be one JAX random key": lambda: weighted(dropped, key=jax.random.split(KEY, 8)),
    r"random keys.*weighted_grad\(..., key=key\)": keys_in_the_batch,
    "svrg needs the loss function": lambda: own_feedback_for(vr.optax.svrg(5)),
    "saga needs the loss function": lambda: own_feedback_for(vr.optax.saga(N, 8)),
    "each of the 8 drawn examples": lambda: vr.optax.feedback(drawn(8)[0], 1.0),
    "Give finite_sum the loss alone": lambda: vr.finite_sum(lambda w, e: (squared(w, e), 1), (X, Y), W),
    "step_size is an optax optimiser.*from_optax": lambda: vr.sgd(optax.adam(0.1)),
    "step_size is an optax optimiser. To run": lambda: vr.svrg(optax.adam),
    "method is an optax optimiser.*from_optax": lambda: vr.solve(vr.linear_problem(X, Y, "squared"), optax.adam(0.1)),
    "method is an optax optimiser. To run": lambda: vr.sweep(vr.linear_problem(X, Y, "squared"), optax.adam),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_wrong_use_names_the_right_call(message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        MISTAKES[message]()

"""vrjax.optax in the loops that people write. The references are NumPy least squares."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers.optax_loop import (
    BATCH,
    EPOCH,
    ESTIMATES,
    RATE,
    SHARES,
    STEPS,
    A,
    N,
    X,
    Y,
    flat,
    gradients,
    loss,
    naive,
    run,
    scan,
    skewed,
    start,
)
from vrjax import optax as vro
from vrjax import penalties, samplers

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 1e-5), ("bfloat16", 0.03)])
def test_estimates_equal_numpy(dtype, tolerance):
    for name, estimate in ESTIMATES.items():
        (params, _), draws = run(optax.chain(skewed(), estimate, optax.sgd(RATE)), start(dtype), dtype=dtype)
        assert params["w"].dtype == dtype
        assert any(len(set(batch)) < BATCH for batch in draws.indices.tolist())
        assert_allclose(draws.weights, 1 / SHARES[draws.indices], rtol=1e-6)
        assert_allclose(flat(params), naive(name, draws), atol=tolerance, err_msg=name)


def test_vrb_learns_from_a_proxy_as_numpy_does():
    optimiser = optax.chain(vro.importance_sampling(samplers.vrb(bound=0.1, theta=0.3), N, BATCH), optax.sgd(RATE))
    (params, _), draws = run(optimiser, start(), proxy=loss)
    x, totals = flat(start()), np.zeros(N)
    for batch, weights in zip(np.asarray(draws.indices), np.asarray(draws.weights), strict=True):
        roots = np.sqrt(totals + 0.1 * N / 0.3)
        p = 0.7 * roots / roots.sum() + 0.3 / N
        assert_allclose(weights, 1 / (N * p[batch]))
        np.add.at(totals, batch, (((A @ x - Y) ** 2 / 2) ** 2 / p)[batch])
        x = x - RATE * weights @ gradients(x)[batch] / BATCH
    assert_allclose(flat(params), x)


def test_srg_plus_steps_on_the_drawn_examples_and_records_the_watched_ones():
    smoothness = np.sum(A**2, axis=1)
    sampling = vro.importance_sampling(samplers.srg_plus(), N, BATCH, smoothness=smoothness)
    (params, _), draws = run(optax.chain(sampling, vro.saga(N, BATCH), optax.sgd(RATE)), start())
    x, norms, table, base = flat(start()), np.zeros(N), np.zeros((N, 4)), smoothness / smoothness.sum()
    assert np.any(draws.indices[:, :BATCH] != draws.indices[:, BATCH:])
    for batch, explored in zip(np.asarray(draws.indices), np.asarray(draws.memo.spread.memo), strict=True):
        p = (norms / norms.sum() + base) / 2 if norms.any() else base
        now, drawn, recorded = gradients(x), batch[:BATCH], batch[BATCH:][explored]
        x = x - RATE * (1 / (N * p[drawn]) @ (now - table)[drawn] / BATCH + table.mean(axis=0))
        table[batch], norms[recorded] = now[batch], np.linalg.norm(now[recorded], axis=1)
    assert_allclose(flat(params), x)


def test_a_host_loader_may_run_a_step_behind_a_donated_state():
    sampler = samplers.srg(always_refresh=True)
    optimiser = optax.chain(vro.importance_sampling(sampler, N, BATCH), optax.sgd(RATE))

    @partial(jax.jit, donate_argnums=(0, 1))
    def train(params, state, batch, drawn):
        grads, feedback = vro.weighted_grad(loss, params, batch, drawn)
        updates, state = optimiser.update(grads, state, feedback=feedback)
        return optax.apply_updates(params, updates), state

    params, x, norms = start(), flat(start()), np.zeros(N)
    state = jax.jit(optimiser.init)(params)
    waiting = vro.draw(state)
    for _ in range(6):
        drawn, waiting = waiting, vro.draw(state)
        rows = np.asarray(drawn.indices)
        params, state = train(params, state, (X[rows], Y[rows]), drawn)
        norms[rows] = np.linalg.norm(gradients(x)[rows], axis=1)
        x = x - RATE * np.asarray(drawn.weights) @ gradients(x)[rows] / BATCH
    assert_allclose(flat(params), x)
    assert_allclose(state[0].sampler.tree.leaves, norms)


def test_proximal_svrg_meets_the_lasso_optimality_conditions():
    optimiser = optax.chain(skewed(), vro.svrg(EPOCH), optax.sgd(0.1), vro.proximal(penalties.L1(0.15), 0.1))
    x = flat(run(optimiser, start(), 2000)[0][0])
    gradient = gradients(x).mean(axis=0)
    assert 0 < np.count_nonzero(x) < 4
    assert_allclose(gradient[x != 0], -0.15 * np.sign(x[x != 0]), atol=1e-10)
    assert np.all(np.abs(gradient[x == 0]) <= 0.15)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_proximal_follows_a_schedule_and_gives_exact_zeros(dtype):
    proximal = vro.proximal(penalties.L1(1.0), lambda count: 0.125 * (count + 1))
    params, update = jnp.array([0.3, -1.0], dtype), jax.jit(proximal.update)
    state = proximal.init(params)
    for _ in range(2):
        updates, state = update(jnp.zeros_like(params), state, params)
        params = params + updates
    assert params.dtype == dtype
    assert params.tolist() == [0, -0.625]


def test_vmap_over_seeds_and_rates_keeps_snapshots_rare():
    calls = []

    def full_gradient(params):
        jax.debug.callback(lambda: calls.append(1))
        return jax.grad(lambda params: jnp.mean(loss(params, (X, Y))))(params)

    def train(key, rate, epoch_length):
        sampling = vro.importance_sampling(samplers.vrb(), N, BATCH, key)
        optimiser = optax.chain(sampling, vro.svrg(epoch_length), optax.sgd(rate))
        return scan(optimiser, start(), full_grad_fn=full_gradient)

    rates = np.array([RATE, RATE / 2])
    (params, _), draws = jax.jit(jax.vmap(train))(jax.random.split(jax.random.key(1)), rates, np.full(2, EPOCH))
    assert np.any(draws.indices[0] != draws.indices[1])
    for k, rate in enumerate(rates):
        assert_allclose(flat(params)[k], naive("svrg", samplers.Draw(draws.indices[k], draws.weights[k]), rate))
    jax.effects_barrier()
    assert len(calls) == -(-STEPS // EPOCH)


def test_chained_before_multi_steps():
    optimiser = optax.chain(skewed(), vro.saga(N, BATCH), optax.MultiSteps(optax.sgd(RATE), 3))
    (params, _), draws = run(optimiser, start())
    assert_allclose(flat(params), naive("saga", draws, every=3), atol=1e-7)


@pytest.mark.parametrize("name", ["svrg", "sag"])
def test_inside_partition(name):
    estimate = vro.svrg(EPOCH, whole_params=start()) if name == "svrg" else ESTIMATES[name]
    weights = optax.chain(skewed(), estimate, optax.sgd(RATE), vro.proximal(penalties.L2(2.0), RATE))
    (params, _), draws = run(optax.partition({0: weights, 1: optax.sgd(RATE)}, {"w": 0, "b": 1}), start())
    shrink = 1 + 2 * RATE * np.array([1, 1, 1, 0])
    assert_allclose(flat(params), naive(name, draws, corrected=slice(3), prox=lambda x, t: x / shrink))


def test_inside_inject_hyperparams():
    def build(rate, l2):
        sampling = optax.inject_hyperparams(vro.importance_sampling, ("n", "batch_size"))(samplers.uniform(), N, BATCH)
        svrg = optax.inject_hyperparams(vro.svrg)(EPOCH)
        return optax.chain(sampling, svrg, optax.sgd(rate), vro.proximal(penalties.L2(l2), rate))

    (params, _), draws = run(optax.inject_hyperparams(build)(RATE, lambda count: count / 8), start())
    assert_allclose(flat(params), naive("svrg", draws, prox=lambda x, t: x / (1 + RATE * t / 8)))


def test_a_python_float_is_a_parameter_and_a_batch_may_be_your_own():
    params, rows, saga = {"w": jnp.full(3, 0.5), "b": 0.5}, np.arange(BATCH), vro.saga(N, BATCH)

    @jax.jit
    def first(state):
        grads, feedback = vro.weighted_grad(loss, params, (X[rows], Y[rows]), samplers.Draw(rows, jnp.ones(BATCH)))
        return saga.update(grads, state, feedback=feedback)[0], feedback.loss

    grads, value = first(saga.init(params))
    assert_allclose(flat(grads), gradients(flat(params))[rows].mean(axis=0))
    assert_allclose(value, np.mean((A @ flat(params) - Y)[rows] ** 2) / 2)


def test_norms_that_are_not_finite_leave_the_sampler_uniform():
    optimiser = optax.chain(vro.importance_sampling(samplers.srg(), N, BATCH), optax.sgd(RATE))
    _, draws = run(optimiser, start(), proxy=lambda params, example: jnp.where(example[1] > 0, jnp.nan, jnp.inf))
    assert_array_equal(draws.weights, 1)

"""The sampler for networks, against its rule, and the diagnostic that goes with it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vrjax as vr

pytestmark = pytest.mark.quick

N = 60
NORMS = np.random.default_rng(0).lognormal(sigma=2, size=N)
WANTED = 0.8 * NORMS**0.5 / np.sum(NORMS**0.5) + 0.2 / N


def rounds(sampler, norms_at, steps, batch_size=6, seed=0):
    def step(state, number):
        draw = sampler.sample(state, jax.random.fold_in(jax.random.key(seed), number), batch_size)
        return sampler.update(state, draw, norms_at(number)[draw.indices]), (draw.indices, draw.weights)

    return jax.jit(lambda: jax.lax.scan(step, sampler.init(len(norms_at(0))), jnp.arange(steps)))()


def fixed(norms):
    return lambda _: jnp.asarray(norms)


@pytest.mark.parametrize("x64", [False, True])
def test_after_a_reshuffled_pass_each_holds_every_term_within_one_of_its_due(x64):
    with jax.enable_x64(x64):
        sampler = vr.samplers.systematic()
        state, (indices, weights) = rounds(sampler, fixed(NORMS), 50)
        found = np.asarray(sampler.probabilities(state))
    first, *later = np.reshape(indices, (5, N))
    assert_array_equal(np.sort(first), np.arange(N))
    assert_allclose(found, WANTED, rtol=5e-3)
    assert all(np.abs(np.bincount(own, minlength=N) - N * found).max() < 1 for own in later)
    assert not np.array_equal(later[0], later[1])
    assert_allclose(weights[10:], 1 / (N * found[indices[10:]]), rtol=1e-6)
    assert weights.max() <= 1 / 0.2


def test_over_keys_a_draw_follows_the_probabilities_and_its_weighted_mean_is_unbiased():
    sampler, keys = vr.samplers.systematic(), jax.random.split(jax.random.key(1), 40_000)
    state = rounds(sampler, fixed(NORMS), 10)[0]
    draws = jax.jit(jax.vmap(lambda key: sampler.sample_ahead(state, key, state.order.drawn, 1)))(keys)
    counts, due = np.bincount(draws.indices[:, 0], minlength=N), len(keys) * WANTED
    assert np.sum((counts - due) ** 2 / due) < 110  # chi-squared, of 59 degrees
    assert np.mean(draws.weights * np.arange(N)[draws.indices]) == pytest.approx((N - 1) / 2, rel=0.02)


def test_it_forgets_and_is_even_again_when_there_is_nothing_to_gain():
    sampler, calm = vr.samplers.systematic(), 1 + 0.3 * np.sin(np.arange(N))

    def after(later):
        return sampler.probabilities(rounds(sampler, lambda step: jnp.where(step < 30, NORMS, later), 300)[0])

    assert_allclose(after(1e-6 * NORMS[::-1]), WANTED[::-1], rtol=5e-3)
    assert_array_equal(after(calm), np.full(N, 1 / N))


@pytest.mark.parametrize(
    "norms", [[0, 0, 0], [np.nan] * 3, [np.inf, 1, 0], [3e38, 3e38, 0], [1e-40, 0, 0], [5]], ids=str
)
def test_any_norms_leave_a_distribution_with_bounded_weights(norms):
    with jax.enable_x64(False):
        sampler = vr.samplers.systematic(0.1)
        state, (indices, weights) = rounds(sampler, fixed(np.float32(norms)), 4)  # a batch is longer than a pass
        found = np.asarray(sampler.probabilities(state))
    assert found.sum() == pytest.approx(1)
    assert found.min() >= 0.1 / len(norms)
    assert 0 <= indices.min() <= indices.max() < len(norms)
    assert 0 < weights.min() <= weights.max() <= 10


def test_in_float32_the_last_of_millions_keeps_its_probability():
    n, sampler = 3_000_000, vr.samplers.systematic()
    with jax.enable_x64(False):
        tickets = np.diff(jax.jit(sampler._edges)(jnp.ones(n).at[:1000].set(3000**2)))
    assert tickets.sum() == 2**30 // n * n
    assert_allclose(tickets[[0, -1]] / tickets.mean(), 0.2 + 0.8 * np.array([3000, 1]) / 1.99967, rtol=0.01)


def test_a_loader_gets_whole_passes_and_teaches_the_sampler():
    optimiser = vr.optax.importance_sampling(vr.samplers.systematic(), N, 6)
    state, seen = optimiser.init(0.0), []
    batches, update = vr.optax.Batches(NORMS.__getitem__, state, 30, lag=0), jax.jit(optimiser.update)
    for norms, draw in batches:
        state = update(0.0, state, feedback=vr.optax.feedback(draw, norms))[1]
        batches.follow(state)
        seen.append(draw.indices)
    counts = [np.bincount(own, minlength=N) for own in np.reshape(seen, (3, N))]
    assert_array_equal(counts[0], 1)
    assert np.abs(counts[1:] - N * WANTED).max() < 1.01


def test_with_a_free_score_the_loss_runs_once_and_the_gradient_is_the_same():
    calls, x = [], np.random.default_rng(0).normal(size=(6, 3))

    def loss(w, x):
        calls.append(x)
        return (x @ w) ** 2, {"error": abs(x @ w)}

    draw = vr.optax.draw(optax.chain(vr.optax.importance_sampling(vr.samplers.systematic(), N, 6)).init(0.0))
    grads, feedback = vr.optax.weighted_grad(loss, np.ones(3), x, draw, has_aux=True, score=lambda aux: aux["error"])
    assert len(calls) == 1
    assert_allclose(feedback.norms, abs(x.sum(axis=1)))
    assert_allclose(grads, 2 * x.sum(axis=1) @ x / 6)
    with pytest.raises(ValueError, match="one number for each of the 6"):
        vr.optax.weighted_grad(loss, np.ones(3), x, draw, has_aux=True, score=lambda aux: aux)
    with pytest.raises(TypeError, match="needs has_aux=True"):
        vr.optax.weighted_grad(loss, np.ones(3), x, draw, score=abs)


def test_the_predicted_gain_is_the_ratio_of_second_moments_from_any_samplers_batches():
    wanted = np.mean(NORMS**2) / np.mean(NORMS**2 / (N * WANTED))
    assert vr.diagnostics.sampling_gain(NORMS.reshape(10, 6)) == pytest.approx(wanted)
    indices, weights = rounds(vr.samplers.systematic(), fixed(NORMS), 2000)[1]
    assert vr.diagnostics.sampling_gain(NORMS[indices], weights) == pytest.approx(wanted, rel=0.02)
    assert vr.diagnostics.sampling_gain(np.zeros(5)) == vr.diagnostics.sampling_gain(NORMS, theta=1) == 1
    with pytest.raises(ValueError, match="norms"):
        vr.diagnostics.sampling_gain([1, np.nan])
    with pytest.raises(ValueError, match="weights as many"):
        vr.diagnostics.sampling_gain(NORMS, [1, 2])

"""What vrjax.optax says when a loop is put together wrongly."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from tests.helpers.optax_loop import BATCH, EPOCH, ESTIMATES, RATE, N, X, Y, loss, skewed, start, step
from vrjax import optax as vro
from vrjax import penalties, samplers

pytestmark = pytest.mark.quick


def trace(optimiser, **options):
    return jax.eval_shape(lambda: step(optimiser, start(), optimiser.init(start()), **options))


def own_feedback():
    return vro.weighted_grad(loss, start(), (X, Y), samplers.Draw(jnp.arange(N), jnp.ones(N)))[1]


def update_once(transformation, **extra):
    return jax.eval_shape(
        lambda: transformation.update(start(), transformation.init(start()), **{k: f() for k, f in extra.items()})
    )


@pytest.mark.parametrize("name", ["importance_sampling", "svrg", "saga", "sag"])
def test_feedback_cannot_be_forgotten_or_misspelt(name):
    optimiser = optax.chain(ESTIMATES.get(name) or skewed(), optax.adam(RATE))
    with pytest.raises(TypeError, match=f"{name} needs .*feedback="):
        update_once(optimiser)
    with pytest.raises(TypeError, match="feedbak"):
        update_once(optimiser, feedbak=own_feedback)
    with pytest.raises(TypeError, match="got list"):
        update_once(optimiser, feedback=list)


def after_sampling(transformation, **options):
    return trace(optax.chain(skewed(), transformation), **options)


MISTAKES = {
    "dta": lambda: after_sampling(vro.svrg(EPOCH), dta=(X, Y)),
    "not both": lambda: after_sampling(vro.svrg(EPOCH), data=(X, Y), full_grad_fn=abs),
    "data= covers 4 examples": lambda: after_sampling(vro.svrg(EPOCH), data=(X[:4], Y[:4])),
    "table covers 11 examples": lambda: after_sampling(vro.saga(N - 1, BATCH)),
    "batch_size=1": lambda: after_sampling(vro.sag(N, 1)),
    "epoch_length must be an integer": lambda: vro.svrg(None),
    "whole_params": lambda: after_sampling(optax.masked(vro.svrg(EPOCH), {"w": True, "b": False})),
    "only the last of the accumulated": lambda: after_sampling(optax.MultiSteps(vro.svrg(EPOCH), 2)),
    "inside optax.MultiSteps, which skips": lambda: trace(optax.MultiSteps(skewed(), 2)),
    "inside optax.apply_if_finite": lambda: trace(optax.apply_if_finite(skewed(), 2)),
    "inside optax.conditionally_mask": lambda: trace(optax.conditionally_mask(skewed(), lambda count: count > 2)),
    "but has 0": lambda: trace(optax.adam(RATE)),
    "but has 2": lambda: after_sampling(skewed()),
    "only from its own batches": lambda: update_once(skewed(), feedback=own_feedback),
    "oracle": lambda: vro.importance_sampling(samplers.oracle(), N, BATCH),
    "loss_fn must return one number": lambda: trace(skewed(), loss=lambda params, example: params["w"]),
    "proxy must return one number": lambda: trace(skewed(), proxy=lambda params, example: example[0]),
    "the whole Draw": lambda: vro.weighted_grad(loss, start(), (X, Y), np.arange(N)),
    "the 4 drawn examples": lambda: vro.weighted_grad(loss, start(), (X, Y), samplers.Draw(np.arange(4), np.ones(4))),
    "needs the params": lambda: update_once(vro.proximal(penalties.L1(1.0), RATE)),
    "one of vrjax.penalties": lambda: vro.proximal(1e-4, RATE),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("index", [0, -1, 5])
@pytest.mark.parametrize("name", ["saga", "sag"])
def test_padding_of_no_weight_enters_no_table(name, index):
    data, w = np.array([1.0, 2, 3, 4, 5]), jnp.zeros(())
    estimator = getattr(vro, name)(5, 3)
    state = estimator.init(w)
    empty, first, second = ([index] * 3, [0, 0, 0]), ([0, 1, 2], [1, 1, 1]), ([index, 3, 4], [0, 1.5, 1.5])
    for indices, weights in empty, first, second, empty, ([1, index, 1], [1.5, 0, 1.5]):
        draw = samplers.Draw(np.array(indices), np.array(weights, float))
        batch = np.where(draw.weights > 0, data[draw.indices % 5], 99)
        grads, feedback = vro.weighted_grad(lambda w, x: (w - x) ** 2 / 2, w, batch, draw)
        estimate, state = estimator.update(grads, state, w, feedback=feedback)
        assert np.isfinite(estimate)
    assert estimate == pytest.approx(-data.mean())

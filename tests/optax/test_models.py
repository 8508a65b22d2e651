"""vrjax.optax on Equinox and Flax models."""

from functools import cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from tests.helpers.optax_loop import EPOCH, RATE, STEPS, X, Y, naive, run, skewed, start, step
from vrjax import optax as vro
from vrjax import penalties

pytestmark = pytest.mark.quick


@cache
def skewed_draws():
    return run(skewed(), start())[1]


def reference(name="svrg"):
    return naive(name, skewed_draws())


def model_optimiser():
    return optax.chain(skewed(), vro.svrg(EPOCH), optax.sgd(RATE), vro.proximal(penalties.L1(0.0), RATE))


def module_loss(model, example):
    return jnp.sum(model(example[0]) - example[1]) ** 2 / 2


def halves(tree):
    return jax.tree.map(lambda leaf: jnp.full(leaf.shape, 0.5, float) if eqx.is_array(leaf) else leaf, tree)


def test_equinox_model_with_a_function_among_its_leaves():
    model, optimiser = halves(eqx.nn.MLP(3, 1, 1, 0, key=jax.random.key(0))), model_optimiser()
    state, train = optimiser.init(eqx.filter(model, eqx.is_array)), eqx.filter_jit(step)
    for _ in range(STEPS):
        (model, state), _ = train(optimiser, model, state, loss=module_loss)
    assert_allclose(np.append(model.layers[0].weight, model.layers[0].bias), reference())


def test_flax_linen_model():
    model = pytest.importorskip("flax.linen").Dense(1)
    params = halves({"params": {"kernel": np.empty((3, 1)), "bias": np.empty(1)}})
    (params, _), _ = run(model_optimiser(), params, loss=lambda p, e: module_loss(partial(model.apply, p), e))
    assert_allclose(np.append(params["params"]["kernel"], params["params"]["bias"]), reference())


def nnx_model():
    nnx = pytest.importorskip("flax.nnx")
    half = nnx.initializers.constant(0.5)
    return nnx, nnx.Linear(3, 1, kernel_init=half, bias_init=half, param_dtype=float, rngs=nnx.Rngs(0))


def test_flax_nnx_model():
    (model, _), _ = run(model_optimiser(), nnx_model()[1], loss=module_loss)
    assert_allclose(np.append(model.kernel[...], model.bias[...]), reference())


def test_flax_nnx_optimizer_takes_a_sampler_and_an_estimate():
    nnx, model = nnx_model()

    @nnx.jit
    def train(model, optimiser, data):
        drawn = vro.draw(optimiser.opt_state)
        grads, feedback = vro.weighted_grad(module_loss, model, [part[drawn.indices] for part in data], drawn)
        optimiser.update(model, grads, feedback=feedback, data=data)

    optimiser = nnx.Optimizer(model, optax.chain(skewed(), optax.sgd(RATE)), wrt=nnx.Param)
    for _ in range(STEPS):
        train(model, optimiser, (X, Y))
    assert_allclose(np.append(model.kernel[...], model.bias[...]), reference("sgd"))
    with pytest.raises(ValueError, match="structure of the optimiser's"):
        train(model, nnx.Optimizer(model, model_optimiser(), wrt=nnx.PathContains("bias")), (X, Y))
    model = nnx_model()[1]
    optimiser = nnx.Optimizer(model, model_optimiser(), wrt=nnx.Param)
    for _ in range(STEPS):
        train(model, optimiser, (X, Y))
    assert_allclose(np.append(model.kernel[...], model.bias[...]), reference())

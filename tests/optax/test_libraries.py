"""With the uniform sampler, a loop in each model library equals its plain loop on the same batches and keys."""

import pickle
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

nnx, nn = pytest.importorskip("flax.nnx"), pytest.importorskip("flax.linen")
serialization = pytest.importorskip("flax.serialization")

N, BATCH, STEPS = 64, 8, 6
rng = np.random.default_rng(0)
DATA = jnp.asarray(rng.normal(size=(N, 4)) + 2, "float32"), jnp.asarray(rng.normal(size=N), "float32")
KEYS = jax.random.split(jax.random.key(1), STEPS)


def sampled(*optimisers, sampler=None):
    return optax.chain(vr.optax.importance_sampling(sampler or vr.samplers.uniform(), N, BATCH), *optimisers)


def rows(draw):
    return jax.tree.map(lambda leaf: leaf[draw.indices], DATA)


def assert_same(found, expected):
    def plain(leaf):
        return jax.random.key_data(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf

    for a, b in zip(*(jax.tree.leaves(eqx.filter(tree, eqx.is_array)) for tree in (found, expected)), strict=True):
        assert_allclose(plain(a), plain(b), rtol=1e-4, atol=1e-5)


class Net(nnx.Module):
    def __init__(self, rate=0.5, norm=True):
        rngs = nnx.Rngs(0)
        self.first, self.last = nnx.Linear(4, 16, use_bias=False, rngs=rngs), nnx.Linear(16, 1, rngs=rngs)
        self.norm = nnx.BatchNorm(16, momentum=0.5, rngs=rngs) if norm else None
        self.dropout = nnx.Dropout(rate, rngs=rngs)

    def __call__(self, x):
        x = self.first(x)
        return self.last(self.dropout(jnp.tanh(self.norm(x) if self.norm else x)))[..., 0]


def losses(model, batch):
    return (model(batch[0]) - batch[1]) ** 2


def nnx_step(model, optimiser, **options):
    draw = vr.optax.draw(optimiser.opt_state)
    grads, feedback = vr.optax.weighted_grad(losses, model, rows(draw), draw, **options)
    optimiser.update(model, grads, feedback=feedback, data=DATA)
    return draw


class Shared(nnx.Module):
    """One layer and one random stream, each in two places."""

    def __init__(self):
        rngs = nnx.Rngs(0)
        self.first = self.second = nnx.Linear(4, 4, rngs=rngs)
        self.rngs = self.again = rngs
        self.dropout = nnx.Dropout(0.3)

    def __call__(self, x):
        return self.dropout(self.second(self.dropout(self.first(x), rngs=self.rngs)), rngs=self.again)[..., 0]


@pytest.mark.parametrize("make", [Net, Shared])
def test_nnx_with_dropout_and_batch_norm(make):
    model, plain = make(), make()
    optimiser = nnx.Optimizer(model, sampled(optax.adam(0.01)), wrt=nnx.Param)
    plain_optimiser = nnx.Optimizer(plain, optax.adam(0.01), wrt=nnx.Param)
    step = nnx.jit(partial(nnx_step, batched=True))

    @nnx.jit
    def plain_step(model, optimiser, batch):
        optimiser.update(model, nnx.grad(lambda model: losses(model, batch).mean())(model))

    for _ in range(STEPS):
        plain_step(plain, plain_optimiser, rows(step(model, optimiser)))
    assert_same(model, plain)
    assert max(jax.tree.leaves(nnx.state(model, nnx.RngCount))) >= STEPS


def test_nnx_dropout_in_a_loss_of_one_example_has_a_new_mask_for_each_example_and_step():
    model, draw = Net(norm=False), vr.samplers.Draw(jnp.arange(BATCH), jnp.ones(BATCH))

    @nnx.jit
    def masks(model):
        def loss(model, example):
            kept = model.dropout(jnp.ones(64))
            return kept.sum(), kept

        return vr.optax.weighted_grad(loss, model, rows(draw), draw, has_aux=True)[1].aux

    assert len(np.unique(np.concatenate([masks(model) for _ in range(STEPS)]), axis=0)) == STEPS * BATCH
    assert model.dropout.rngs.count[...] == STEPS


def test_what_would_freeze_an_nnx_models_state_warns():
    draw = vr.samplers.Draw(jnp.arange(BATCH), jnp.ones(BATCH))
    model = Net()
    with pytest.warns(UserWarning, match="one example at a time.*batched=True"):
        vr.optax.weighted_grad(losses, model, rows(draw), draw)
    with pytest.warns(UserWarning, match="outside this jit"):
        jax.jit(lambda: vr.optax.weighted_grad(losses, model, rows(draw), draw, batched=True)[1].loss)()
    with pytest.warns(UserWarning, match="not a copy"):
        vr.optax.weighted_grad(lambda model, e: losses(nnx.clone(model), e), Net(norm=False), rows(draw), draw)
    graph, params, rest = nnx.split(Net(norm=False), nnx.Param, ...)
    with pytest.warns(UserWarning, match="the whole model"):
        vr.optax.weighted_grad(lambda p, e: losses(nnx.merge(graph, p, rest, copy=True), e), params, rows(draw), draw)
    with pytest.warns(UserWarning, match=r"one mask.*model.eval\(\)"):
        vr.finite_sum(losses, DATA, Net(norm=False))
    with pytest.warns(UserWarning, match=r"keeps no such update.*model.eval\(\)"):
        vr.finite_sum(losses, DATA, Net(rate=0))


@pytest.mark.parametrize("method", [None, vr.svrg(0.01), vr.from_optax(optax.adamw)], ids=["default", "svrg", "adamw"])
def test_finite_sum_leaves_a_frozen_batch_norm_as_it_is(method):
    model = Net()
    model(DATA[0])
    model.eval()
    with warnings.catch_warnings(action="error"):
        problem = vr.finite_sum(losses, DATA, model, l2=0.1)
    result = vr.solve(problem, method, max_passes=9, tol=0)
    assert_array_equal(result.params.norm.var[...], model.norm.var[...])
    assert_array_equal(result.params.norm.mean[...], model.norm.mean[...])
    squares = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(nnx.state(result.params, nnx.Param)))
    assert_allclose(result.objective, losses(result.params, DATA).mean() + 0.05 * squares, rtol=1e-5)
    assert result.objective < problem.objective(model)


ESTIMATES = {"svrg": lambda: vr.optax.svrg(4), "saga": lambda: vr.optax.saga(N, BATCH)}


@pytest.mark.parametrize("wrap", [lambda optimiser: optimiser, optax.flatten], ids=["plain", "flatten"])
@pytest.mark.parametrize("name", ESTIMATES)
def test_the_estimates_in_nnx_optimizer_and_flatten_equal_those_on_plain_arrays(name, wrap):
    model = Net()
    model.eval()
    graph, params, rest = nnx.split(nnx.clone(model), nnx.Param, ...)
    params, chain = jax.tree.leaves(params), sampled(ESTIMATES[name](), optax.sgd(0.05), sampler=vr.samplers.srg())
    structure, optimiser = (
        jax.tree.structure(nnx.state(model, nnx.Param)),
        nnx.Optimizer(model, wrap(chain), wrt=nnx.Param),
    )

    def loss(params, example):
        return losses(nnx.merge(graph, structure.unflatten(params), rest), example)

    @jax.jit
    def plain_step(params, state):
        draw = vr.optax.draw(state)
        grads, feedback = vr.optax.weighted_grad(loss, params, rows(draw), draw)
        updates, state = chain.update(grads, state, feedback=feedback, data=DATA)
        return optax.apply_updates(params, updates), state

    state, step = chain.init(params), nnx.jit(nnx_step)
    for _ in range(STEPS):
        step(model, optimiser)
        params, state = plain_step(params, state)
    assert_same(nnx.state(model, nnx.Param), params)


@pytest.mark.parametrize("batched", [False, True])
def test_svrg_on_an_nnx_model_with_dropout_draws_many_masks_for_its_full_gradient(batched):
    model = Net(norm=batched)
    optimiser = nnx.Optimizer(model, sampled(vr.optax.svrg(4), optax.sgd(0.05)), wrt=nnx.Param)
    with warnings.catch_warnings(action="error"):
        nnx.jit(partial(nnx_step, batched=batched))(model, optimiser)
    assert np.all(optimiser.opt_state[1].gradient["last"]["kernel"][...] != 0)  # one mask would leave half at 0


class LinenNet(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.BatchNorm(use_running_average=False)(nn.Dense(16, use_bias=False)(x))
        return nn.Dense(1)(nn.Dropout(0.5, deterministic=False)(jnp.tanh(x)))[:, 0]


def test_linen_train_state():
    from flax.training.train_state import TrainState

    variables = LinenNet().init(jax.random.key(0), DATA[0])

    def loss(params, batch, key, stats):
        out, new = LinenNet().apply(
            {"params": params, "batch_stats": stats}, batch[0], rngs={"dropout": key}, mutable="batch_stats"
        )
        return (out - batch[1]) ** 2, new["batch_stats"]

    @jax.jit
    def step(state, stats, key):
        draw = vr.optax.draw(state.opt_state)
        grads, feedback = vr.optax.weighted_grad(
            partial(loss, stats=stats), state.params, rows(draw), draw, key=key, has_aux=True, batched=True
        )
        updates, opt_state = state.tx.update(grads, state.opt_state, state.params, feedback=feedback)
        state = state.replace(
            step=state.step + 1, params=optax.apply_updates(state.params, updates), opt_state=opt_state
        )
        return state, feedback.aux, draw

    @jax.jit
    def plain_step(state, stats, key, batch):
        def mean(params):
            values, new = loss(params, batch, key, stats)
            return values.mean(), new

        grads, stats = jax.grad(mean, has_aux=True)(state.params)
        return state.apply_gradients(grads=grads), stats

    state, plain = (
        TrainState.create(apply_fn=None, params=variables["params"], tx=tx)
        for tx in (sampled(optax.adam(0.01)), optax.adam(0.01))
    )
    stats = plain_stats = variables["batch_stats"]
    for key in KEYS:
        state, stats, draw = step(state, stats, key)
        plain, plain_stats = plain_step(plain, plain_stats, key, rows(draw))
    assert_same((state.params, stats), (plain.params, plain_stats))
    assert_same(serialization.from_bytes(state, serialization.to_bytes(state)), state)


def test_equinox_with_state():
    def make(key):
        first, last = eqx.nn.Linear(4, 16, False, key=key), eqx.nn.Linear(16, "scalar", key=key)
        return eqx.nn.Sequential([first, eqx.nn.BatchNorm(16, "batch", mode="ema"), eqx.nn.Dropout(0.5), last])

    def loss(model, batch, key, state):
        each = jax.vmap(lambda x, key: model(x, state, key=key), out_axes=(0, None), axis_name="batch")
        out, state = each(batch[0], jax.random.split(key, len(batch[0])))
        return (out - batch[1]) ** 2, state

    @eqx.filter_jit
    def step(model, state, opt_state, key):
        draw = vr.optax.draw(opt_state)
        grads, feedback = vr.optax.weighted_grad(
            partial(loss, state=state), model, rows(draw), draw, key=key, has_aux=True, batched=True
        )
        updates, opt_state = optimiser.update(grads, opt_state, feedback=feedback)
        return (eqx.apply_updates(model, updates), feedback.aux, opt_state), draw

    @eqx.filter_jit
    def plain_step(model, state, opt_state, key, batch):
        def mean(model):
            values, new = loss(model, batch, key, state)
            return values.mean(), new

        grads, new = eqx.filter_grad(mean, has_aux=True)(model)
        updates, opt_state = optax.adam(0.01).update(grads, opt_state)
        return eqx.apply_updates(model, updates), new, opt_state

    (model, state), optimiser = eqx.nn.make_with_state(make)(jax.random.key(0)), sampled(optax.adam(0.01))
    ours, plain = (
        (model, state, tx.init(eqx.filter(model, eqx.is_inexact_array))) for tx in (optimiser, optax.adam(0.01))
    )
    for key in KEYS:
        ours, draw = step(*ours, key)
        plain = plain_step(*plain, key, rows(draw))
    assert_same(ours[:2], plain[:2])


def squared(params, example):
    return (example[0] @ params["w"] + params["b"] - example[1]) ** 2


@pytest.mark.parametrize(
    "search",
    [optax.lbfgs(), optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20))],
    ids=["lbfgs", "backtracking"],
)
def test_line_searches(search):
    params = plain = {"w": jnp.zeros(4), "b": jnp.zeros(())}
    optimiser = sampled(search)

    @jax.jit
    def step(params, state):
        draw = vr.optax.draw(state)
        grads, feedback = vr.optax.weighted_grad(squared, params, rows(draw), draw)
        extra = {"value": feedback.loss, "grad": grads, "value_fn": feedback.value_fn}
        updates, state = optimiser.update(grads, state, params, feedback=feedback, **extra)
        return optax.apply_updates(params, updates), state, draw

    @jax.jit
    def plain_step(params, state, batch):
        def mean(params):
            return squared(params, batch).mean()

        value, grads = jax.value_and_grad(mean)(params)
        updates, state = search.update(grads, state, params, value=value, grad=grads, value_fn=mean)
        return optax.apply_updates(params, updates), state

    state, plain_state = optimiser.init(params), search.init(params)
    for _ in range(STEPS):
        params, state, draw = step(params, state)
        plain, plain_state = plain_step(plain, plain_state, rows(draw))
    assert_same(params, plain)


@pytest.mark.parametrize(
    "sampler",
    [
        vr.samplers.vrb(),
        vr.samplers.srg(optax.linear_schedule(1, 0.1, 9)),
        vr.samplers.shuffled(),
        vr.samplers.uniform(),
    ],
    ids=["vrb", "srg", "shuffled", "uniform"],
)
def test_a_state_goes_through_flax_serialization_and_pickle(sampler):
    optimiser = sampled(vr.optax.svrg(4), vr.optax.sag(N, BATCH), optax.adam(0.1), sampler=sampler)
    params = {"w": jnp.ones(4), "b": jnp.zeros(())}

    @jax.jit
    def step(state):
        draw = vr.optax.draw(state)
        grads, feedback = vr.optax.weighted_grad(squared, params, rows(draw), draw)
        return optimiser.update(grads, state, feedback=feedback, data=DATA)[1]

    state = step(step(optimiser.init(params)))
    for restored in (
        serialization.from_bytes(optimiser.init(params), serialization.to_bytes(state)),
        pickle.loads(pickle.dumps(state)),
    ):
        assert eqx.tree_equal(step(restored), step(state))
        assert_array_equal(*(vr.optax.draw(step(s), key=KEYS[0]).indices for s in (restored, state)))

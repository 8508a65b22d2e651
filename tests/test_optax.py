"""vrjax.optax in the loops that people write. The references are NumPy least squares."""

from functools import cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from vrjax import optax as vro
from vrjax import penalties, samplers

N, BATCH, RATE, EPOCH, STEPS = 12, 4, 0.05, 5, 24
rng = np.random.default_rng(0)
X = rng.normal(size=(N, 3)) * np.linspace(0.3, 1.5, N)[:, None]
Y = rng.normal(size=N)
A = np.column_stack([X, np.ones(N)])
SHARES = np.linspace(1, 3, N) / 2  # n p


def loss(params, example):
    return (example[0] @ params["w"] + params["b"] - example[1]) ** 2 / 2


def start(dtype=float):
    return {"w": jnp.full(3, 0.5, dtype), "b": jnp.full((), 0.5, dtype)}


def flat(params):
    return np.concatenate([params["w"], np.asarray(params["b"])[..., None]], axis=-1).astype(float)


def gradients(x):
    return (A @ x - Y)[:, None] * A


def skewed():
    return vro.importance_sampling(samplers.fixed(SHARES), N, BATCH)


def step(optimiser, params, state, *, loss=loss, proxy=None, dtype=float, **extra):
    data = jnp.asarray(X, dtype), jnp.asarray(Y, dtype)
    drawn = vro.draw(state)
    grads, feedback = vro.weighted_grad(loss, params, [part[drawn.indices] for part in data], drawn, proxy=proxy)
    extra = extra or {"data": data}
    updates, state = optimiser.update(
        grads, state, params, feedback=feedback, value=feedback.loss, unrelated=3, **extra
    )
    return (eqx.apply_updates(params, updates), state), drawn


def scan(optimiser, params, steps=STEPS, **options):
    """The last params and state, and every draw."""
    return lax.scan(lambda carry, _: step(optimiser, *carry, **options), (params, optimiser.init(params)), length=steps)


def run(optimiser, params, steps=STEPS, **options):
    return jax.jit(partial(scan, optimiser, steps=steps, **options))(params)


def naive(name, draws, rate=RATE, every=1, corrected=slice(None), prox=lambda x, t: x):
    """The iterate after these draws, from the papers' update rules."""
    x, table, seen, pending = flat(start()), np.zeros((N, 4)), set(), []
    for t, (batch, weights) in enumerate(zip(np.asarray(draws.indices), np.asarray(draws.weights), strict=True)):
        now = gradients(x)
        if name == "svrg" and t % EPOCH == 0:
            table = now
        estimate = weights @ (now - table)[batch] / len(batch) + table.mean(axis=0)
        if name in ("saga", "sag"):
            table[batch] = now[batch]
            seen.update(batch)
        if name == "sag":
            estimate = table.sum(axis=0) / len(seen)
        pending.append(weights @ now[batch] / len(batch))
        pending[-1][corrected] = estimate[corrected]
        if len(pending) == every:
            x, pending = prox(x - rate * np.mean(pending, axis=0), t), []
    return x


ESTIMATES = {"sgd": optax.identity(), "svrg": vro.svrg(EPOCH), "saga": vro.saga(N, BATCH), "sag": vro.sag(N, BATCH)}


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 1e-5), ("bfloat16", 0.03)])
def test_estimates_equal_numpy(dtype, tolerance):
    for name, estimate in ESTIMATES.items():
        (params, _), draws = run(optax.chain(skewed(), estimate, optax.sgd(RATE)), start(dtype), dtype=dtype)
        assert params["w"].dtype == dtype
        assert any(len(set(batch)) < BATCH for batch in draws.indices.tolist())
        assert_allclose(draws.weights, 1 / SHARES[draws.indices], rtol=1e-6)
        assert_allclose(flat(params), naive(name, draws), atol=tolerance, err_msg=name)


def test_vrb_learns_from_a_proxy_as_numpy_does():
    optimiser = optax.chain(vro.importance_sampling(samplers.vrb(0.1, 0.3), N, BATCH), optax.sgd(RATE))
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
    for batch, explored in zip(np.asarray(draws.indices), np.asarray(draws.memo.draw.memo), strict=True):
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


def test_flax_nnx_optimizer_takes_a_sampler_and_refuses_an_estimate():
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
        train(model, nnx.Optimizer(model, model_optimiser(), wrt=nnx.Param), (X, Y))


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
    "inside optax.MultiSteps, which holds": lambda: trace(optax.MultiSteps(skewed(), 2)),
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

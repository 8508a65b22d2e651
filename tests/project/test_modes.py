"""The library under JAX's and Flax's optional modes: the strict ones, and those that are to become the default."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from vrjax import norms

rng = np.random.default_rng(0)
X, Y = rng.normal(size=(40, 3)).astype("f4"), rng.normal(size=40).astype("f4")
RIDGE = np.linalg.solve(X.T @ X / 40 + 0.1 * np.eye(3), X.T @ Y / 40)
STRICT = {"jax_numpy_dtype_promotion": "strict", "jax_transfer_guard": "disallow"}
# Without jax_scan3, under which JAX itself cannot yet map a loop.
UPGRADES = dict.fromkeys(sorted({"jax_custom_vjp3", "jax_custom_jvp3", "jax_remat3"} & {*jax.config.values}), True)


@contextlib.contextmanager
def configured(settings):
    """For the whole process, as an environment variable would, so that the library's threads see them too."""
    guards = [name for name in jax.config.values if name.startswith("jax_transfer_guard_")]
    before = {name: jax.config.values[name] for name in (*settings, *guards)}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def squared(w, row):
    return (row[0] @ w - row[1]) ** 2 / 2


def coefficients(params):
    return np.ravel(getattr(params, "coef", params))


@pytest.mark.parametrize("kind", ["linear", "own"])
def test_the_entry_points_work_in_the_strict_modes(kind, tmp_path):
    with configured(STRICT):
        if kind == "linear":
            problem = vr.linear_problem(X, Y, "squared", l2=0.1)
        else:
            problem = vr.finite_sum(squared, (X, Y), np.zeros(3, "f4"), l2=0.1)
        vr.save(tmp_path / "run.npz", vr.solve(problem, vr.saga()))
        found = [
            vr.solve(problem).params,
            vr.load(tmp_path / "run.npz", problem).params,
            vr.sweep(problem, vr.svrg(), {"l2": [0.1]}, 2)[0, 1].params,
            vr.path(problem, "l2", [1.0, 0.1]).sel(l2=0.1).params,
            jax.jit(lambda problem: vr.solve(problem, vr.saga()).params)(jax.device_put(problem)),
        ]
        assert jax.numpy_dtype_promotion.value == "strict"
    for params in found:
        assert_allclose(coefficients(params), RIDGE, atol=3e-3)


@pytest.mark.parametrize("derivative", ["unrolled", "implicit"])
def test_so_do_their_derivatives(derivative):
    def total(l2):
        problem = vr.linear_problem(X, Y, "squared", l2=l2)
        return vr.solve(problem, vr.saga(), max_passes=40, tol=0, derivative=derivative).params.coef.sum()

    with configured(STRICT):
        found = jax.jit(jax.grad(total))(jax.device_put(np.float32(0.1)))
    assert_allclose(found, -np.linalg.solve(X.T @ X / 40 + 0.1 * np.eye(3), RIDGE).sum(), rtol=1e-3)


@pytest.mark.parametrize("sampler", ["systematic", "vrb"])
def test_and_an_optax_loop(sampler):
    with jax.enable_x64(False), configured(STRICT):
        sampling = vr.optax.importance_sampling(getattr(vr.samplers, sampler)(), 40, 8)
        optimiser = optax.chain(sampling, vr.optax.svrg(5), optax.add_decayed_weights(0.1), optax.sgd(0.2))

        @jax.jit
        def step(w, state, batch, draw):
            grads, feedback = vr.optax.weighted_grad(squared, w, batch, draw)
            updates, state = optimiser.update(grads, state, w, feedback=feedback, data=(X, Y))
            return w + updates, state

        w = jax.device_put(np.zeros(3, "f4"))
        source = vr.optax.Batches(lambda rows: (X[rows], Y[rows]), state := optimiser.init(w), 80)
        for item in source:
            w, state = step(w, state, *jax.device_put(item))
            source.follow(state)
    assert_allclose(w, RIDGE, atol=1e-4)


def clipping_loss():
    """Made anew, since the modes are read when a rule is defined."""
    clip = jax.custom_vjp(lambda x: x)
    clip.defvjp(lambda x: (x, None), lambda _, cotangent: (jnp.clip(cotangent, -0.3, 0.3),))

    def loss(w, row):
        score = jax.lax.scan(lambda total, pair: (total + pair[0] * pair[1], None), np.float32(0), (w, row[0]))[0]
        return (clip(jax.nn.softplus(score)) - row[1]) ** 2 / 2

    return jax.checkpoint(loss) if jax.config.jax_remat3 else loss


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("flags", [{"jax_custom_vjp3": True}, UPGRADES], ids=["custom_vjp3", "all"])
def test_norms_are_right_with_the_upgrades_on(flags, batched):
    w, draw = np.float32([1, -2, 0.5]), vr.samplers.Draw(jnp.arange(40), jnp.ones(40, "f4"))
    with configured(flags):
        loss = jax.vmap(clipping_loss(), (None, 0)) if batched else clipping_loss()
        drawn = vr.optax.draw(vr.optax.importance_sampling(vr.samplers.cyclic(), 40, 40).init(w))
        found = [vr.optax.weighted_grad(loss, w, (X, Y), own, batched=batched)[1].norms for own in (draw, drawn)]
    slopes = np.clip(np.logaddexp(0, X @ w) - Y, -0.3, 0.3) / (1 + np.exp(-X @ w))
    assert_allclose(found, [np.abs(slopes) * np.linalg.norm(X, axis=1)] * 2, rtol=1e-4)


def test_a_fit_is_right_with_the_upgrades_on_and_never_stale():
    """Only the backward rule reads the weight, so the steps lead to the ridge's minimum for that weight."""
    with configured(UPGRADES):
        pull, setting = jax.custom_vjp(lambda w: 0 * w.sum()), {}
        pull.defvjp(lambda w: (pull(w), w), lambda w, cotangent: (cotangent * setting["weight"] * w,))
        for weight in 0.0, 0.3:
            setting["weight"] = weight
            problem = vr.finite_sum(lambda w, row: squared(w, row) + pull(w), (X, Y), np.zeros(3))
            found = (
                vr.solve(problem, vr.saga(0.03), max_passes=60, tol=0).params if weight else vr.solve(problem).params
            )
            assert_allclose(found, np.linalg.solve(X.T @ X / 40 + weight * np.eye(3), X.T @ Y / 40), rtol=1e-4)
            assert_allclose(jax.jit(type(problem).mean_loss_and_gradient)(problem, found)[1], 0, atol=1e-5)


def test_a_fault_in_the_quick_way_to_the_norms_is_not_hidden(monkeypatch):
    monkeypatch.setattr(norms.coverage, "mark", lambda graph: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        vr.optax.weighted_grad(squared, jnp.ones(3), (X, Y), vr.samplers.Draw(jnp.arange(40), jnp.ones(40)))


@pytest.mark.parametrize("batched", [False, True])
def test_a_model_of_mutable_arrays_trains_as_a_plain_one_does(batched):
    nnx = pytest.importorskip("flax.nnx")

    def loss(model, rows):
        return (model(rows[0])[..., 0] - rows[1]) ** 2

    @jax.jit
    def step(model, optimiser):
        draw = vr.optax.draw(optimiser.opt_state)
        batch = jnp.asarray(X)[draw.indices], jnp.asarray(Y)[draw.indices]
        grads, feedback = vr.optax.weighted_grad(loss, model, batch, draw, batched=batched)
        optimiser.update(model, grads, feedback=feedback, data=(X, Y))
        return None if nnx.var_defaults().ref else (model, optimiser)

    def trained(ref):
        with nnx.var_defaults(ref=ref), jax.numpy_rank_promotion("allow"):
            rngs = nnx.Rngs(0)
            model = nnx.Sequential(
                nnx.Linear(3, 4, rngs=rngs), nnx.Dropout(0.2, rngs=rngs), nnx.Linear(4, 1, rngs=rngs)
            )
            chain = optax.chain(
                vr.optax.importance_sampling(vr.samplers.srg(), 40, 8), vr.optax.svrg(2), optax.sgd(0.1)
            )
            optimiser = nnx.Optimizer(model, chain, wrt=nnx.Param)
            for _ in range(3):
                model, optimiser = step(model, optimiser) or (model, optimiser)
            model.eval()
            fitted = vr.solve(vr.finite_sum(loss, (X, Y), model, l2=0.01), max_passes=5).params
            return model(X), fitted(X)

    assert_allclose(trained(True), trained(False), rtol=1e-4, atol=1e-6)

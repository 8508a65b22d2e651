"""The norms equal those of `vmap(grad)`, whatever the program."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.helpers.marks import sampled
from tests.helpers.random_programs import LAYERS, D, T, program
from vrjax import norms
from vrjax.norms import measure

pytestmark = pytest.mark.quick

B = 6  # as long as another axis, which must not be mistaken for it
rng = np.random.default_rng(0)
H, WEIGHTS, LABELS = rng.normal(size=(B, T, D)), rng.uniform(0.1, 3, B), rng.integers(D, size=B)


def measured(loss, params, examples, batched, weights=WEIGHTS, **options):
    mixers = []

    def run(params, examples):
        found = norms.gradient_and_norms(
            lambda *x: (loss(*x), None), params, examples, weights, batched=batched, **options
        )
        mixers.append(found.mixer)
        return found[:-1]

    return norms.Measured(*jax.jit(run)(params, examples), *mixers)


def expected(loss, params, examples, batched, weights=WEIGHTS):
    def run(params, examples):
        of_all = loss if batched else jax.vmap(loss, (None, 0))
        each = (jax.jacrev(loss) if batched else jax.vmap(jax.grad(loss), (None, 0)))(params, examples)
        squares = sum(jnp.sum(abs(leaf.reshape(B, -1)) ** 2, axis=1) for leaf in jax.tree.leaves(each))
        return jax.grad(lambda params: weights @ of_all(params, examples))(params), jnp.sqrt(squares)

    return jax.jit(run)(params, examples)


@pytest.mark.parametrize("seed", sampled(range(120), range(7)))
def test_random_programs(seed, monkeypatch):
    slow, asked = measure._one_by_one, []
    monkeypatch.setattr(measure, "_one_by_one", lambda *inputs: asked.append(inputs[-1]) or slow(*inputs))
    rng = np.random.default_rng(seed)
    names = (
        list(LAYERS)[seed::7] if seed < 7 else rng.choice(list(LAYERS), rng.integers(1, 5)).tolist()
    )  # all, at first
    loss, params = program([*names, names[0]], rng)
    wanted = expected(loss, params, H, False)
    for batched in (False, True):
        found = measured(loss, params, H, batched)
        chex.assert_trees_all_close((found.gradient, found.norms), wanted, rtol=1e-9, atol=1e-10)
        assert (found.mixer is not None) == (batched and bool({"branch", "fourier", "clip_backward"} & set(names)))
    assert all(asked)  # a loss of one example was never given up on


MIXING = {
    "statistics": lambda h, w: h - h.mean(axis=0, keepdims=True),
    "rolled": lambda h, w: h * jnp.roll(h, 1, axis=0),
    "reversed": lambda h, w: h[::-1],
    "pairs": lambda h, w: h @ h.T,
    "transposed": lambda h, w: h + h.T,
    "dealt out": lambda h, w: h.T.reshape(-1).reshape(B, D),
    "running": lambda h, w: jnp.cumsum(h, axis=0),
    "picked": lambda h, w: h[jnp.arange(B) // 2, LABELS][:, None],
    "looped": lambda h, w: lax.scan(lambda last, row: (last + row,) * 2, w[0], h)[1],
    "overwritten": lambda h, w: lax.dynamic_update_slice(h, w[:2], (1, 0)),
    "pooled": lambda h, w: lax.reduce_window(h, 0.0, lax.add, (3, 1), (1, 1), "SAME"),
}
APART = {
    "labels": lambda h, w: h[jnp.arange(B), LABELS][:, None] * jnp.take_along_axis(h, LABELS[:, None], axis=1),
    "fixed statistics": lambda h, w: h - lax.stop_gradient(h.mean(axis=0, keepdims=True)),
    "dropout": lambda h, w: jnp.where(jax.random.bernoulli(jax.random.key(0), 0.7, h.shape), h, 0),
    "a row each": lambda h, w: h * w,
    "penalty": lambda h, w: h + jnp.sum(w**2),
    "mapped": lambda h, w: jax.vmap(lambda row: jax.nn.softplus(w @ row))(h),
}


@pytest.mark.parametrize("name", [*MIXING, *APART])
def test_a_batched_loss_is_exact_and_is_slow_only_if_its_examples_interact(name):
    def loss(params, x):
        return jnp.sin((MIXING | APART)[name](x @ params[0], params[1])).sum(axis=1)

    params = list(np.random.default_rng(1).normal(size=(2, D, D)))
    found = measured(loss, params, H[:, 0], True)
    chex.assert_trees_all_close((found.gradient, found.norms), expected(loss, params, H[:, 0], True), atol=1e-10)
    assert (found.mixer is not None) == (name in MIXING)


@pytest.mark.slow_cases(r"\[float64")
@pytest.mark.parametrize("are_positive", [True, False])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_example_of_no_weight_has_its_norm(dtype, are_positive):
    loss, params = program(["dense", "wide"], np.random.default_rng(0))
    params, h, weights = jax.tree.map(lambda x: np.asarray(x, dtype), (params, H, np.array([0, 2, -1, 0, 1e-6, 1e6])))
    found = measured(loss, params, h, False, weights, are_positive=are_positive)
    wanted = expected(loss, params, h, False, weights)
    chex.assert_trees_all_close(found.norms, wanted[1], rtol=1e-5)
    chex.assert_trees_all_close(found.gradient, wanted[0], rtol=1e-4, atol=1)
    assert found.norms.dtype == dtype


@pytest.mark.slow
def test_the_norms_can_be_mapped_and_differentiated():
    loss, params = program(["wide", "stack", "twice"], np.random.default_rng(0))

    def slope(norms_of):
        return jax.jit(jax.vmap(jax.grad(lambda scale: norms_of(loss, params, scale * H, False).sum())))(
            jnp.array([1, 0.5])
        )

    np.testing.assert_allclose(slope(lambda *x: measured(*x).norms), slope(lambda *x: expected(*x)[1]), rtol=1e-8)


def test_outside_jit_a_loss_may_branch_on_its_params():
    def loss(w, x):
        return (jnp.sin(x @ w[w > 0]) if w[0] > 0 else x @ w), None

    found = norms.gradient_and_norms(loss, jnp.ones(D), H[:, 0], WEIGHTS)
    np.testing.assert_allclose(found.norms, abs(np.cos(H[:, 0].sum(1))) * np.linalg.norm(H[:, 0], axis=1))


def through_a_ref(w, x):
    held = jax.new_ref(jnp.zeros_like(x))
    held[...] = x @ w
    return jnp.sum(held[...] ** 2)


def after_a_search(w, x):
    h, size = lax.cond(x[0] > 0, lambda: (x @ w, abs(x[1])), lambda: (x @ w.T, abs(x[2])))
    return jnp.sum(h**2) * lax.while_loop(lambda size: size < 1, lambda size: 2 * size, size)


@pytest.mark.parametrize("loss", [through_a_ref, after_a_search, lambda w, x: jnp.sum(jnp.linalg.solve(w, x) ** 2)])
def test_a_program_that_cannot_be_tapped_is_still_right(loss):
    found = measured(loss, H[:, :2].reshape(-1, D)[:D], H[:, 0], False)
    chex.assert_trees_all_close(found[2:4], expected(loss, H[:, :2].reshape(-1, D)[:D], H[:, 0], False), rtol=1e-8)


def test_the_positions_of_a_near_equal_pair_do_not_cancel_in_float32():
    rng = np.random.default_rng(0)
    w, pairs = rng.normal(size=(32, 32)), rng.normal(size=(B, 1, 32)) + 1e-3 * rng.normal(size=(B, 2, 32))
    apart = pairs[:, 0] - pairs[:, 1]
    found = measured(lambda w, x: jnp.sum(jnp.diff(x @ w, axis=0) ** 2), w.astype("f"), pairs.astype("f"), False)
    np.testing.assert_allclose(found.norms, 2 * np.linalg.norm(apart, axis=1) * np.linalg.norm(apart @ w, axis=1), 1e-3)

"""The sum tree, against a plain array."""

from dataclasses import replace
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax as vr
from tests.helpers.frequencies import assert_follows
from vrjax.backends.runtime.gathers import rows_at
from vrjax.gradients.table import exchange
from vrjax.samplers import alias, bits
from vrjax.samplers.sum_tree import SumTree

pytestmark = pytest.mark.quick

WORDS = np.array([1, 2], np.uint32)
SLOTS = np.arange(30_000, dtype=np.int32)
SHAPES = pytest.mark.parametrize(
    ("n", "dtype"), [(1, np.float64), (16, np.float32), (17, np.float64), (300, np.float32)]
)

build, write, draw = jax.jit(SumTree.of), jax.jit(SumTree.set), jax.jit(SumTree.draw)


def assert_sums_are_fresh(tree):
    """Every node is the sum of the leaves under it, to the rounding of one sum a level."""
    nodes = np.asarray(tree.nodes)
    end, values = len(nodes), np.asarray(tree.leaves, np.float64)
    while end:
        level = np.pad(values, (0, -len(values) % 16)).reshape(-1, 16)
        np.testing.assert_allclose(nodes[end - len(level) : end], level, rtol=8 * np.finfo(nodes.dtype).eps)
        end, values = end - len(level), level.sum(axis=1)


@SHAPES
def test_writes_equal_those_to_an_array(n, dtype):
    rng = np.random.default_rng(n)
    leaves = rng.random(n).astype(dtype)
    tree = build(leaves)
    for _ in range(20):
        indices, where = rng.integers(0, n, 24), rng.random(24) < 0.7
        values = (10 ** rng.uniform(-6, 6, 24) * (rng.random(24) < 0.8)).astype(dtype)
        tree = write(tree, indices, values, where)
        for i, found in enumerate(np.asarray(tree.leaves)):
            offered = values[where & (indices == i)]
            assert found in (offered if len(offered) else [leaves[i]])
        leaves = np.asarray(tree.leaves)
        assert_sums_are_fresh(tree)
    assert tree.nodes.dtype == dtype
    np.testing.assert_array_equal(jax.jit(SumTree.at)(tree, indices), leaves[indices])


@SHAPES
def test_draws_follow_the_leaves(n, dtype):
    rng = np.random.default_rng(n)
    leaves = (rng.uniform(0.2, 3, n) * (rng.random(n) < 0.7)).astype(dtype)
    leaves[-1] = 1
    indices = np.asarray(draw(build(leaves), WORDS, SLOTS))
    if n == 1:
        assert not indices.any()
    else:
        assert_follows(indices, leaves.astype(float) / leaves.sum(dtype=float))


@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_the_extreme_random_bits_draw_the_outermost_positive_leaves(word, monkeypatch):
    """In float32 the largest word rounds up to the whole total."""

    def constant(key, first, second):
        return (jnp.full(jnp.broadcast_shapes(first.shape, second.shape), word, jnp.uint32),) * 2

    monkeypatch.setattr(bits, "threefry", constant)
    extreme_draw, rng = jax.jit(lambda tree: tree.draw(WORDS, SLOTS[:1])), np.random.default_rng(0)
    for _ in range(100):
        leaves, positive = np.zeros(300, np.float32), rng.choice(300, rng.integers(1, 40), replace=False)
        leaves[positive] = rng.uniform(0.1, 1, len(positive)) * 10 ** rng.uniform(-20, 20)
        assert extreme_draw(build(leaves)).item() == (positive.max() if word else positive.min())


def test_an_empty_tree_draws_index_zero():
    assert not np.any(draw(build(np.zeros(300, np.float32)), WORDS, SLOTS))


def test_the_total_of_huge_leaves_is_finite():
    tree = write(build(np.full(300, 3e38, np.float32)), np.arange(24), np.full(24, np.inf, np.float32), SLOTS[:24] >= 0)
    assert np.isfinite(tree.total)
    assert_follows(np.asarray(draw(tree, WORDS, SLOTS)), np.full(300, 1 / 300))


@partial(jax.jit, static_argnames="n")
def churned(n, batches):
    """A float32 tree after this many batches of 1000 writes: a quarter are 0, and the rest span 24 decades."""

    def step(count, tree):
        high, low = bits.threefry(WORDS, SLOTS[:1000], count)
        values = jnp.where(low % 4 == 0, 0, 10 ** (24 * bits.fraction(low) - 12))
        return tree.set(high % n, values)

    return jax.lax.fori_loop(0, batches, step, SumTree.of(jnp.ones(n, jnp.float32)))


def test_a_million_float32_updates_leave_no_drift():
    tree = churned(300, 1000)
    assert_sums_are_fresh(tree)
    # Any residue of the huge values would swamp these.
    leaves = np.where(np.arange(300) % 7 == 3, 1e-12, 0).astype(np.float32)
    for indices in (np.arange(312) % 300).reshape(-1, 24):
        tree = write(tree, indices, leaves[indices], indices >= 0)
    assert_sums_are_fresh(tree)
    assert_follows(np.asarray(draw(tree, WORDS, SLOTS)), (leaves > 0) / np.count_nonzero(leaves))


@pytest.mark.parametrize("n", [700, 5000])
def test_the_forms_for_accelerators_draw_and_write_as_those_for_a_cpu(monkeypatch, n):
    leaves = np.random.default_rng(0).integers(4, size=n).astype(float)

    def outcome():
        state = vr.samplers.srg(initial_norms=leaves).init(n)
        tree = state.tree.set(jnp.array([3, 699, 3, 40]), jnp.array([9.0, 0.0, 9.0, 5.0]), jnp.arange(4) < 3)
        draw = vr.samplers.srg().sample(replace(state, tree=tree), jax.random.key(0), 2000)
        return (
            tree.nodes,
            (
                draw[:2],
                alias._table(leaves, None),
                rows_at(jnp.reshape(jnp.asarray(leaves), (-1, 5)), draw.indices % 99),
            ),
            exchange(jnp.append(leaves, np.zeros(3)), np.array([5, 9, 5]), np.array([7.0, 8, 7])),
        )

    on_cpu = jax.jit(lambda: outcome())()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, default, **by: by.get("tpu", default)(*x))
    elsewhere = jax.jit(lambda: outcome())()
    chex.assert_trees_all_equal(on_cpu[:2], elsewhere[:2])
    chex.assert_trees_all_equal(*((slots[:n], changes) for _, _, (slots, changes) in (on_cpu, elsewhere)))

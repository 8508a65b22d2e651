"""The samplers that do not learn."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

from tests.helpers.frequencies import assert_follows
from vrjax import samplers
from vrjax.samplers import bits
from vrjax.samplers.alias import alias_table

pytestmark = pytest.mark.quick

N = 13
KEY = jax.random.key(0)
SIZES = np.array([0, 1, 2, 30, 0.5, 0, 7, 1, 1, 4, 0.2, 9, 0])
EVEN = np.full(N, 1 / N)


@partial(jax.jit, static_argnames=("n", "steps", "batch_size"))
def run(sampler, key, smoothness=None, *, n, steps, batch_size):
    def step(state, key):
        draw = sampler.sample(state, key, batch_size)
        return sampler.update(state, draw), (draw.indices, draw.weights)

    state = sampler.init(n, smoothness)
    return *jax.lax.scan(step, state, jax.random.split(key, steps))[1], sampler.probabilities(state)


def draws(*args, **sizes):
    return [np.asarray(array) for array in run(*args, **sizes)]


@pytest.mark.parametrize(
    ("sampler", "expected"),
    [
        pytest.param(samplers.uniform(), EVEN, id="uniform"),
        pytest.param(samplers.shuffled(), EVEN, id="shuffled"),
        pytest.param(samplers.cyclic(), EVEN, id="cyclic"),
        pytest.param(samplers.fixed(SIZES[::-1]), SIZES[::-1] / SIZES.sum(), id="fixed"),
        pytest.param(samplers.lipschitz(), SIZES / SIZES.sum(), id="lipschitz"),
        pytest.param(samplers.lipschitz(0.3), 0.7 * SIZES / SIZES.sum() + 0.3 / N, id="mixed"),
        pytest.param(samplers.lipschitz(1), EVEN, id="wholly mixed"),
    ],
)
def test_draws_follow_the_probabilities(sampler, expected):
    indices, weights, probabilities = draws(sampler, KEY, SIZES, n=N, steps=20000, batch_size=2)
    np.testing.assert_allclose(probabilities, expected, rtol=1e-12)
    assert_follows(indices, expected)
    np.testing.assert_allclose(weights, 1 / (N * expected[indices]), rtol=1e-12)


def test_uniform_draws_are_independent_within_and_between_batches():
    indices = draws(samplers.uniform(), KEY, SIZES, n=N, steps=20000, batch_size=2)[0]
    pairs = np.outer(EVEN, EVEN).ravel()
    assert_follows(N * indices[:, 0] + indices[:, 1], pairs)
    assert_follows(N * indices[::2, 0] + indices[1::2, 0], pairs)


def test_without_replacement_all_distinct_pairs_are_equally_likely():
    indices = draws(samplers.uniform(replace=False), KEY, n=N, steps=20000, batch_size=2)[0]
    assert_follows(N * indices[:, 0] + indices[:, 1], (1 - np.eye(N)).ravel() / (N * (N - 1)))


def test_lipschitz_is_uniform_when_every_term_is_flat():
    indices, weights, _ = draws(samplers.lipschitz(), KEY, np.zeros(N), n=N, steps=20000, batch_size=2)
    assert_follows(indices, EVEN)
    assert (weights == 1).all()


def skewed_sizes(n):
    rng, slots = np.random.default_rng(0), np.arange(n)
    return {
        "equal": np.full(n, 0.1),
        "nearly equal": 1 + 1e-7 * rng.random(n),
        "ties": rng.integers(0, 3, n),
        "only the first": slots == 0,
        "only the last": slots == n - 1,
        "one giant": np.where(slots == 77, 1e12, 1),
        "mostly zero": rng.random(n) * (rng.random(n) < 0.01),
        "zeros last": rng.random(n) * (slots < n // 2),
        "rising": slots**2,
        "thirty decades": 10 ** rng.uniform(-15, 15, n),
    }


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_alias_table_holds_the_distribution(dtype):
    n = 50_001
    for name, sizes in skewed_sizes(n).items():
        sizes = sizes.astype(dtype)
        keep, alias, weights = (np.asarray(part) for part in alias_table(sizes))
        kept = keep / 2.0**32
        mass = kept + np.bincount(alias, 1 - kept, n)
        expected = sizes.astype(float) / sizes.mean(dtype=float)
        assert ((mass > 0) == (sizes > 0)).all(), name
        # Each slot is rounded to 32 bits and to the dtype, and the roundings may all land on one term.
        rounding = 2.0**-32 + 4 * np.finfo(dtype).eps
        assert np.abs(mass - expected).mean() <= 2 * rounding, name
        light = expected < 0.99
        np.testing.assert_allclose(mass[light], expected[light], rtol=2 * rounding, atol=2.0**-32, err_msg=name)
        np.testing.assert_allclose(weights * expected, sizes > 0, rtol=2 * rounding, err_msg=name)


@pytest.mark.parametrize("n", [1, 2, 17, 1024, 10007])
def test_shuffled_visits_every_term_once_a_lap(n):
    indices = draws(samplers.shuffled(), KEY, n=n, steps=n, batch_size=3)[0].reshape(3, n)
    np.testing.assert_array_equal(np.sort(indices), np.tile(np.arange(n), (3, 1)))
    assert n < 10 or len({tuple(lap) for lap in indices} | {tuple(range(n))}) == 4


def test_shuffled_makes_every_order_equally_often():
    orders = draws(samplers.shuffled(), KEY, n=5, steps=12000, batch_size=5)[0]
    distinct, numbers = np.unique(orders, axis=0, return_inverse=True)
    assert len(distinct) == 120
    assert_follows(numbers, np.full(120, 1 / 120))


def test_cyclic_wraps_round_inside_a_batch():
    indices = draws(samplers.cyclic(), KEY, n=3, steps=5, batch_size=7)[0]
    np.testing.assert_array_equal(indices.ravel(), np.arange(35) % 3)


def test_threefry_is_that_of_jax():
    words = np.random.default_rng(0).integers(0, 2**32, 202, dtype=np.uint32)
    words[2:4] = 0, 2**32 - 1
    key, counters = words[:2], words[2:]
    found = jax.jit(bits.threefry)(key, counters[:100], counters[100:])
    np.testing.assert_array_equal(np.concatenate(found), threefry_2x32(key, counters))


@pytest.mark.parametrize("n", [1, 65537, 2**30 - 1])
def test_scaling_bits_to_an_index_is_exact(n):
    high, low = np.random.default_rng(n).integers(0, 2**32, (2, 500), dtype=np.uint32)
    high[:2] = low[:2] = 0, 2**32 - 1
    indices, coins = jax.jit(bits.scale_to, static_argnums=0)(n, high, low)
    products = [n * (a << 32 | b) for a, b in zip(high.tolist(), low.tolist(), strict=True)]
    assert indices.tolist() == [product >> 64 for product in products]
    assert coins.tolist() == [(product >> 32) % 2**32 for product in products]


def sample(sampler, key=KEY, batch_size=1):
    return sampler.sample(sampler.init(N), key, batch_size)


@pytest.mark.parametrize(
    ("call", "error", "phrase"),
    [
        (lambda: samplers.fixed([1, -1]), ValueError, "non-negative"),
        (lambda: samplers.fixed([1, np.nan]), ValueError, "NaN"),
        (lambda: samplers.fixed([1, np.inf]), ValueError, "infinite"),
        (lambda: samplers.fixed([0, 0]), ValueError, "all zero"),
        (lambda: samplers.fixed([[1, 2]]), ValueError, "one-dimensional"),
        (lambda: samplers.fixed([1, 2]).init(3), ValueError, "2 weights"),
        (lambda: samplers.lipschitz(-0.1), ValueError, "mix"),
        (lambda: samplers.lipschitz(1.1), ValueError, "mix"),
        (lambda: samplers.lipschitz().init(N), ValueError, "smoothness"),
        (lambda: samplers.lipschitz().init(N + 1, SIZES), ValueError, "shape"),
        (lambda: samplers.lipschitz().init(N, -SIZES), ValueError, "non-negative"),
        (lambda: samplers.uniform().init(0), ValueError, "n must"),
        (lambda: samplers.shuffled().init(2.5), TypeError, "integer"),
        (lambda: sample(samplers.cyclic(), batch_size=0), ValueError, "batch_size"),
        (lambda: sample(samplers.uniform(replace=False), batch_size=N + 1), ValueError, "without replacement"),
        (lambda: sample(samplers.uniform(), key=0), TypeError, "key"),
    ],
)
def test_bad_input_names_its_cause(call, error, phrase):
    with pytest.raises(error, match=phrase):
        call()

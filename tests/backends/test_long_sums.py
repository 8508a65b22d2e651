"""A loss whose like terms are computed together must be the loss as it was written, to second order."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from vrjax.backends import long_sums

K = 20


@jax.custom_jvp
def steeper(x):
    return x


steeper.defjvp(lambda x, dx: (steeper(*x), 3 * dx[0]))


@jax.custom_vjp
def steeper_backwards(x):
    return x


steeper_backwards.defvjp(lambda x: (x, x), lambda x, cotangent: ((3 + jnp.sin(x)) * cotangent,))


def chained(w, x, _):
    total, state = 0.0, w[0]
    for k in range(K):
        state = jnp.tanh(w[1] * state + x[k])
        total -= (state - x[k + 1]) ** 2 * w[k]
    return total


def with_partial_sums(w, x, _):
    first = sum(w[k] * x[k] for k in range(K))
    return first * (first - sum(jnp.sin(w[k]) for k in range(K))) + (first + first)


def with_output_in_the_chain(w, x, _):
    whole = sum(w[k] * x[k] for k in range(K))
    sum((w[k] ** 2 for k in range(K)), whole)
    return whole


def right_nested(w, x, _):
    total = w[0]
    for k in range(2 * K):
        total = w[k] ** 2 * x[k] + total if k > 2 else w[k] - total
    return total


def random_terms(seed):
    """Three formulas, each used for many terms, with their entries and numbers drawn for each term."""
    unary = [jnp.tanh, jax.nn.softplus, jax.nn.relu, jnp.square, jnp.sin, lambda a: jnp.where(a > 0.1, a, 0.5)]
    binary = [jnp.add, jnp.subtract, jnp.multiply, jnp.multiply, jnp.maximum, lambda a, b: a / (2 + b * b)]

    def loss(w, x, ids):
        own, shared = np.random.default_rng(seed), jnp.exp(w[3])

        def made(shape, depth):
            if depth == 0:
                k = own.integers(3 * K)
                return [w[k], w[k], x[k], w[ids[k]], shared, jnp.asarray(k / 9, w.dtype)][shape.integers(6)]
            if shape.random() < 0.3:
                return unary[shape.integers(6)](made(shape, depth - 1))
            return binary[shape.integers(6)](made(shape, depth - 1), made(shape, depth - 1))

        total = 0
        for kind in np.repeat([2, 0, 2, 1, 0], [2, K, 1, K, 3]):
            term = made(np.random.default_rng([seed, kind]), 3)
            total = total - term if kind == 1 else total + term
        return jnp.sin(total / K)

    return loss


LOSSES = {
    "products": lambda w, x, _: jnp.sin(sum(w[2 * k] * x[K - k] for k in range(K))),
    "one factor for all": lambda w, x, _: sum(w[0] ** 2 * x[k] for k in range(K)) + sum(0.5 * w[k] for k in range(K)),
    "the same term": lambda w, x, _: sum(w[1] ** 3 * x[2] for _ in range(K)),
    "differences": lambda w, x, _: sum((k + 1) * (w[k + 1] - w[k]) ** 2.0 for k in range(K)),
    "pieces": lambda w, x, _: sum(jnp.sum(part**2 * x[:3]) for part in jnp.split(w, K)),
    "columns": lambda w, x, _: sum(jnp.prod(w.reshape(3, K)[:, k]) + (x[k::K] @ w[k : k + 3]) ** 2 for k in range(K)),
    "vectors and numbers": lambda w, x, _: jnp.sum(jnp.sin(sum(w[k : k + 2] * x[k] + w[k] for k in range(K)))),
    "tables": lambda w, x, ids: jnp.sin(sum(w[3 * k : 3 * k + 3][ids[k] % 3 - 3] for k in range(K))),
    "large operands": lambda w, x, _: sum(jnp.outer(w, x)[k, 2] ** 2 + jnp.sum(jnp.outer(w, x + k)) for k in range(K)),
    "sums of sums": lambda w, x, _: sum(jnp.tanh(sum(w[j + k] * x[k] for k in range(K))) for j in range(K)),
    "brackets": lambda w, x, _: (sum(w[k] * x[k] for k in range(K)) - ((x[0] + 1e18) - (x[1] + 1e18))) ** 2,
    "differences of large numbers": lambda w, x, _: sum(
        ((x[k] + 1e18) - (x[k + 1] + 1e18)) + w[k] ** 2 for k in range(K)
    ),
    "roots of zeros in the data": lambda w, x, _: sum(
        a[k] * jnp.sqrt(jnp.abs(b[k]) * (b[k] > least)) for a, b, least in [(w, x, 0), (x, w, -9)] for k in range(K)
    ),
    "custom rule": lambda w, x, _: sum(steeper(w[k]) ** 2 * jax.lax.stop_gradient(w[k + 1]) for k in range(K)),
    "custom backward rule": lambda w, x, _: sum(steeper_backwards(w[k] * x[k]) ** 2 for k in range(K)),
    "branches": lambda w, x, _: sum(jax.lax.cond(w[k] > 0, jnp.sqrt, jnp.square, w[k]) * x[k] for k in range(K)),
    "narrower terms": lambda w, x, _: sum((w[k] * x[k]).astype(jnp.float32).astype(w.dtype) ** 2 for k in range(K)),
    "random numbers": lambda w, x, ids: sum(jax.random.normal(jax.random.key(ids[k])) * w[k] ** 2 for k in range(K)),
    **{f.__name__: f for f in (chained, with_partial_sums, with_output_in_the_chain, right_nested)},
    **{f"random terms {seed}": random_terms(seed) for seed in range(3)},
}


@pytest.mark.quick_cases("float64-products|float32-tables")
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_value_and_two_derivatives_are_those_of_the_loss_as_written(dtype, name):
    rng, loss = np.random.default_rng(0), LOSSES[name]
    w, direction = rng.normal(size=(2, 3 * K)).astype(dtype)
    rows = rng.normal(size=(2, 3 * K)).astype(dtype), rng.integers(3 * K, size=(2, 3 * K))
    assert long_sums.has_any(jax.make_jaxpr(loss)(w, rows[0][0], rows[1][0]).jaxpr)

    def derivatives(loss):
        both = jax.value_and_grad(lambda w: jnp.sum(jax.vmap(loss, (None, 0, 0))(w, *rows)))
        return jax.tree.leaves(jax.jvp(both, (w,), (direction,)))

    together = jax.jit(lambda: derivatives(lambda *inputs: long_sums.vectorised(loss, *inputs)))()
    for found, expected in zip(together, jax.jit(lambda: derivatives(loss))(), strict=True):
        assert found.dtype == expected.dtype
        assert np.isfinite(expected).all()
        assert_allclose(found, expected, atol=1e3 * np.finfo(dtype).eps * (1 + np.abs(expected).max()), rtol=0)


@pytest.mark.quick
def test_the_program_does_not_grow_with_the_number_of_terms():
    def length(terms):
        def loss(w, x):
            return sum(jax.nn.softplus(w[k]) * x[k] - w[k] ** 2 for k in range(terms))

        return len(jax.make_jaxpr(lambda *inputs: long_sums.vectorised(loss, *inputs))(*np.ones((2, terms))).eqns)

    assert length(200) == length(20) < 50


def with_pairs(w, x, ids):
    factors = [jnp.tanh(w[k : k + K] * x[:K])[ids[k] % 3] for k in range(K)]
    return sum(a * b for a, b in itertools.combinations(factors, 2))


def smoothed(w, x, _):
    level, total = w[0], 0.0
    for k in range(1000):
        total, level = total + (level - x[k % K]) ** 2, level + w[1] * (x[k % K] - level)
    return total


@pytest.mark.parametrize("loss", [with_pairs, smoothed])
def test_what_many_terms_share_is_not_computed_again_for_each(loss):
    def entries(function):
        equations = jax.make_jaxpr(function)(np.ones(3 * K), np.ones(3 * K), np.arange(K)).eqns
        return sum(variable.aval.size for equation in equations for variable in equation.outvars)

    assert entries(lambda *inputs: long_sums.vectorised(loss, *inputs)) <= 1.1 * entries(loss)


@pytest.mark.parametrize("is_first_unlike", [False, True])
@pytest.mark.parametrize(("dtype", "epoch"), [("float32", 1.7e9), ("float64", 1.7e18)])
def test_large_terms_that_cancel_as_written_do_not_swallow_the_rest(dtype, epoch, is_first_unlike):
    rng, factors = np.random.default_rng(0), [1.0, -1.0, *np.linspace(0.5, 1, 62).tolist()]
    X = rng.integers(40, size=(500, 64)).astype(dtype)
    X[:, 1] = epoch * (1 + rng.random(500) / 100)
    X[:, 0] = X[:, 1] + (durations := 256 * rng.integers(4, size=500))

    def loss(w, x):
        first = jnp.abs(x[0]) if is_first_unlike else factors[0] * x[0]
        return (w - sum((factors[k] * x[k] for k in range(1, 64)), first)) ** 2

    with jax.enable_x64(dtype == "float64"):
        result = vr.solve(vr.finite_sum(loss, X, np.zeros((), dtype)))
    assert result.converged
    assert_allclose(result.params, np.mean(durations + X[:, 2:] @ np.array(factors[2:])), rtol=1e-5)


def test_a_print_between_the_terms_is_kept(capsys):
    def loss(w):
        jax.debug.print("{}", w[0] * w[1])
        return sum(w[k] * w[k + 1] for k in range(K))

    assert jax.jit(lambda w: long_sums.vectorised(loss, w))(np.full(K + 1, 2.0)) == 4 * K
    jax.effects_barrier()
    assert capsys.readouterr().out == "4.0\n"


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_coefficient_for_each_column_of_a_frame_is_that_of_least_squares(dtype, monkeypatch):
    rng, names, calls = np.random.default_rng(0), [f"x{k}" for k in range(2 * K)], []
    X = rng.normal(size=(500, 2 * K)) * rng.lognormal(size=2 * K)
    frame = pd.DataFrame(X, columns=names).assign(y=X @ rng.normal(size=2 * K) + rng.normal(size=500)).astype(dtype)
    vectorised = long_sums.vectorised
    monkeypatch.setattr(long_sums, "vectorised", lambda *given: calls.append(1) or vectorised(*given))

    def loss(params, row):
        return (sum(params[name] * row[name] for name in names) - row["y"]) ** 2

    result = vr.solve(vr.finite_sum(loss, frame, dict.fromkeys(names, np.zeros((), dtype))))
    assert result.converged
    assert calls
    expected = np.linalg.lstsq(X, frame["y"].to_numpy(float))[0]
    assert_allclose([result.params[name] for name in names], expected, atol=1e-7 if dtype == "float64" else 1e-2)

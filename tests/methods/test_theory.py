"""The papers' theorems hold for `step`. Expectations over one step are exact sums over every possible draw."""

import math
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import vrjax as vr
from tests.helpers.stepping import KEY, N, build
from tests.references import naive

pytestmark = pytest.mark.quick

SHARES = np.array([1.0, 2.0, 3.0, 4.0])
ROWS = np.random.default_rng(1).normal(size=(4, 3)) * np.array([[0.5], [2.0], [1.0], [1.5]])
TARGETS = np.array([1.0, -1.0, -1.0, 1.0])
TINY, TINY_MODEL = vr.linear_problem(ROWS, TARGETS, "logistic"), naive.Model(ROWS, TARGETS, "logistic")
START, STEP_SIZE = np.array([0.3, -0.8, 0.5]), 0.3


@jax.jit
def fork(problem, method, state, streams):
    """What the next step makes of a state under each of many random streams."""
    return jax.vmap(lambda s: method.step(problem, replace(state, clock=replace(state.clock, stream=s))))(streams)


@jax.jit
def begin(problem, method, params):
    return method.init(problem, KEY, params)


def outcomes(problem, method, params, steps, shares=None):
    """The state after some steps, the next one for each possible batch, and those batches' probabilities."""
    following = jax.tree.map(np.asarray, begin(problem, method, params))
    for streams in np.random.default_rng(0).integers(2**32, size=(steps + 1, 2000, 2), dtype=np.uint32):
        state = following
        after, info = jax.tree.map(np.asarray, fork(problem, method, state, streams))
        following = jax.tree.map(lambda leaf: leaf[0], after)
    batches, first, counts = np.unique(info.draw.indices, axis=0, return_index=True, return_counts=True)
    n, size = problem.n, method.batch_size
    assert len(batches) == (n**size if getattr(method.sampler, "replace", True) else math.perm(n, size))
    chances = np.ones(len(batches)) if shares is None else shares[batches].prod(axis=1)
    chances = chances / chances.sum()
    assert scipy.stats.chisquare(counts, counts.sum() * chances).pvalue > 1e-4
    return state, jax.tree.map(lambda leaf: leaf[first], after), chances


def gradient(x):
    return TINY_MODEL.gradients(x).mean(axis=0)


@pytest.mark.parametrize("name", ["sgd", "saga", "svrg", "katyusha", "sarah"])
def test_the_estimate_is_unbiased(name):
    options = {"epoch_length": 8, "restart_ratio": 0.0} if name == "sarah" else {}
    method = getattr(vr, name)(STEP_SIZE, vr.samplers.fixed(SHARES), 2, **options)
    state, after, chances = outcomes(TINY, method, START, 3, SHARES)
    x = state.params.coef
    if name == "katyusha":  # in the first epoch without L2, tau is 1/2
        x = (state.mirror.coef + START) / 2
    if name == "sarah":  # only the estimate's change is unbiased
        estimates, expected = after.estimate.coef - state.estimate.coef, gradient(after.params.coef[0]) - gradient(x)
    else:
        estimates, expected = (x - after.params.coef) / STEP_SIZE, gradient(x)
    assert estimates.std(axis=0).min() > 1e-4
    np.testing.assert_allclose(chances @ estimates, expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize(("size", "with_replacement"), [(3, True), (3, False)])
def test_the_variance_of_a_mini_batch(size, with_replacement):
    method = vr.sgd(STEP_SIZE, vr.samplers.uniform(replace=with_replacement), size)
    _, after, chances = outcomes(TINY, method, START, 0)
    errors = (START - after.params.coef) / STEP_SIZE - gradient(START)
    # The lecture's second formula is exact when sigma^2 is the variance with the divisor n - 1.
    variance = TINY_MODEL.gradients(START).var(axis=0, ddof=0 if with_replacement else 1).sum()
    expected = variance / size * (1 if with_replacement else (4 - size) / 4)
    assert chances @ np.sum(errors**2, axis=1) == pytest.approx(expected, rel=1e-12)


@jax.jit
def solutions(problem, method, spacing):
    """The solution after every `spacing` steps, with axes (seed, record)."""

    def record(state, _):
        state = jax.lax.fori_loop(0, spacing, lambda _, state: method.step(problem, state)[0], state)
        return state, method.solution(problem, state)

    return jax.vmap(lambda key: jax.lax.scan(record, method.init(problem, key), length=20)[1])(
        jax.random.split(KEY, 16)
    )


@pytest.mark.parametrize(("mu", "limit"), [(0.3, "conditioning"), (10.0, "n")])
def test_the_rate_of_sag(mu, limit):
    problem, model = build("squared", l2=mu)
    L = np.sum(model.A**2, axis=1).max() + mu
    rate = min(mu / (16 * L), 1 / (8 * N))
    assert (rate == 1 / (8 * N)) == (limit == "n")
    hessian = model.A.T @ model.A / N + mu * np.eye(model.d)
    optimum, spacing = np.linalg.solve(hessian, model.A.T @ model.y / N), math.ceil(1 / rate)
    errors = np.asarray(solutions(problem, vr.sag(1 / (16 * L)), spacing).coef) - optimum
    gaps = np.einsum("skd,de,ske->k", errors, hessian, errors) / (2 * len(errors))
    # The lecture leaves the constant open. The first gap is enough here, and the bound falls to 2e-9 of it.
    assert np.all(gaps <= optimum @ hessian @ optimum / 2 * (1 - rate) ** (spacing * np.arange(1, 21)))


def test_nesterov_keeps_its_rate_while_its_step_grows():
    """Beck and Teboulle's potential, `2 step t^2 (F - min F)`, stays below the start's squared distance."""
    problem, model = build("logistic", l1=0.002, l2=1e-4)
    method, optimum = vr.nesterov(restart=False), naive.minimiser(model)
    step, state, steps = jax.jit(method.step), begin(problem, method, None), []
    for _ in range(60):
        state, info = step(problem, state)
        excess = model.objective(np.asarray(state.params.coef)) - model.objective(optimum)
        assert 2 * state.last_step * state.weight**2 * excess <= optimum @ optimum
        steps.append(float(info.step_size))
    assert 0 in steps  # a trial has failed
    assert max(steps) > 3 * steps[0]
    assert state.last_step * state.weight**2 >= np.sqrt(steps).sum() ** 2 / 4


# Point-SAGA's proofs have the L2 penalty inside the terms, and so a table of full gradients.


def ridge_term(x, example):
    row, y, mu = example
    return (row @ x - y) ** 2 / 2 + mu / 2 * x @ x


def ridge_prox(x, example, step):
    row, y, mu = example
    return jnp.linalg.solve(step * jnp.outer(row, row) + (1 + step * mu) * jnp.eye(len(x)), x + step * y * row)


def hinge_term(x, example):
    row, y, mu = example
    return jnp.maximum(1 - y * row @ x, 0) + mu / 2 * x @ x


def hinge_prox(x, example, step):
    row, y, mu = example
    x, step = x / (1 + step * mu), step / (1 + step * mu)
    return x + y * row * jnp.clip((1 - y * row @ x) / jnp.maximum(row @ row, 1e-300), 0, step)


@pytest.mark.parametrize("mu", [1e-4, 1e-2, 1.0, 30.0])
def test_point_saga_theorem_5(mu):
    n, L = 4, np.sum(ROWS**2, axis=1).max() + mu
    step = np.sqrt((n - 1) ** 2 + 4 * n * L / mu) / (2 * L * n) - (1 - 1 / n) / (2 * L)
    optimum = np.linalg.solve(ROWS.T @ ROWS / n + mu * np.eye(3), ROWS.T @ TARGETS / n)
    best_table = (ROWS @ optimum - TARGETS)[:, None] * ROWS + mu * optimum

    def lyapunov(state):
        table_part = np.sum((state.table.slots[..., :n, :] - best_table) ** 2, axis=(-2, -1)) / (n * mu * L)
        return table_part + np.sum((state.params - optimum) ** 2, axis=-1)

    problem = vr.finite_sum(ridge_term, (ROWS, TARGETS, np.full(n, mu)), np.zeros(3))
    method = vr.point_saga(step, initial_table="zero", prox=ridge_prox)
    for steps, start in enumerate(np.random.default_rng(0).normal(size=(12, 3))):
        state, after, chances = outcomes(problem, method, optimum + start * 10.0 ** (steps % 3 - 1), steps)
        assert chances @ lyapunov(after) <= lyapunov(state) / (1 + mu * step)


@cache
def hinge_optimum(mu):
    return naive.minimiser(build("hinge", l2=mu)[1])


@pytest.mark.parametrize("table", ["full", "scalar"])
def test_point_saga_theorem_7(table):
    mu = 0.2
    problem, model = build("hinge", l2=mu)
    optimum = hinge_optimum(mu)
    R = np.linalg.norm(optimum)
    B = np.linalg.norm(model.A, axis=1).max() + mu * R  # bounds the subgradients there; the table starts at 0
    step, prox = R / (B * np.sqrt(N)), hinge_prox if table == "full" else None
    if prox:
        problem = vr.finite_sum(hinge_term, (model.A, model.y, np.full(N, mu)), np.zeros(model.d))
    means = solutions(problem, vr.point_saga(step, average=True, prox=prox), 200)
    errors = np.sum((np.asarray(means if prox else means.coef) - optimum) ** 2, axis=-1).mean(axis=0)
    bounds = 2 * np.sqrt(N) * (1 + mu * step) * R * B / (mu * 200 * np.arange(1, 21))
    assert bounds[-1] < R**2 / 10
    assert np.all(errors <= bounds)


SCALES = np.logspace(-8, 10, 37)
# Each derivative is taken at z - move, in an order that does not round a small move away.
SLOPES = {
    "squared": (vr.losses.Squared(), lambda z, y, move: z - y - move),
    "huber": (vr.losses.Huber(0.5), lambda z, y, move: np.clip(z - y - move, -0.5, 0.5)),
    "logistic": (vr.losses.Logistic(), lambda z, y, move: -y * scipy.special.expit(-y * (z - move))),
    "hinge": (vr.losses.Hinge(), lambda z, y, move: -y * (1 - y * z + y * move > 0)),
    "smooth_hinge": (vr.losses.SmoothHinge(0.25), lambda z, y, move: -y * np.clip(4 * (1 - y * z + y * move), 0, 1)),
    "squared_hinge": (vr.losses.SquaredHinge(), lambda z, y, move: -2 * y * np.maximum(1 - y * z + y * move, 0)),
}


def assert_solves_the_prox(name, c, z, y, scale, rtol):
    """`c - loss'(z - scale c)` rises with c, so a change of sign pins the root even where the slope is 1e10."""
    c, z, y, scale = (np.asarray(array, float) for array in (c, z, y, scale))
    slack = rtol * np.abs(c) + 1e-35
    for side in (-1, 1):
        near = c + side * slack
        np.testing.assert_array_less(0, side * (near - SLOPES[name][1](z, y, scale * near)))


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize("name", SLOPES)
def test_the_prox_of_a_loss_is_optimal_at_every_scale(name, dtype, rtol):
    offsets = [-1e4, -30.0, -1.0, 0.0, 0.5, 0.875, 1.0, 3.0, 30.0, 1e4]
    offset, share, y, scale = (a.ravel() for a in np.meshgrid(offsets, [0, 0.01, 0.5, 0.99, 1, 2], [-1.0, 1.0], SCALES))
    z, y, scale = (array.astype(dtype) for array in (y * (offset - share * scale), y, scale))
    c = jax.jit(jax.vmap(SLOPES[name][0].prox_derivative))(z, y, scale)
    assert c.dtype == dtype
    assert_solves_the_prox(name, c, z, y, scale, rtol)


def test_a_point_saga_step_is_a_prox_at_every_scale():
    problem, squared_norms = vr.linear_problem(ROWS, TARGETS, "logistic"), np.sum(ROWS**2, axis=1)

    def first_step(step):
        method = vr.point_saga(step, vr.samplers.cyclic(), initial_table="zero")
        return method.step(problem, method.init(problem, KEY, START))[0]

    steps = SCALES / squared_norms[0]
    states = jax.jit(jax.vmap(first_step))(steps)
    c = np.asarray(states.table.slots)[:, 0]
    assert_solves_the_prox("logistic", c, ROWS[0] @ START, TARGETS[0], SCALES, 1e-13)
    np.testing.assert_allclose(states.params.coef, START - np.outer(steps * c, ROWS[0]), rtol=1e-12)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-6), (np.float64, 1e-14)])
@pytest.mark.parametrize("name", ["elastic_net", "group_lasso", "box"])
def test_the_prox_of_a_penalty_is_optimal_at_every_scale(name, dtype, rtol):
    penalty = {
        "elastic_net": vr.penalties.ElasticNet(0.5, 0.25),
        "group_lasso": vr.penalties.GroupLasso(0.5, np.arange(12) // 3),
        "box": vr.penalties.Box(-0.25, 0.5),
    }[name]
    steps = SCALES.astype(dtype)
    points = (np.random.default_rng(0).normal(size=(len(steps), 12)) * 0.4).astype(dtype)
    points = points if name == "box" else points * steps[:, None]
    x = np.asarray(jax.jit(jax.vmap(penalty.prox))(points, steps), float)
    z, step = points.astype(float), steps.astype(float)[:, None]
    if name == "box":
        np.testing.assert_array_equal(x, np.clip(z, -0.25, 0.5))
        return
    # What is left of (z - x) / step must be a subgradient of half the sum of the groups' norms.
    slope = (z - x) / step - (0.25 * x if name == "elastic_net" else 0)
    slope, x = (array.reshape(-1, 1 if name == "elastic_net" else 3) for array in (slope, x))
    norms = np.linalg.norm(x, axis=1)
    moved = norms > 0
    assert 0.1 < moved.mean() < 0.9
    np.testing.assert_allclose(slope[moved], 0.5 * x[moved] / norms[moved, None], rtol=0, atol=rtol)
    assert np.all(np.linalg.norm(slope[~moved], axis=1) <= 0.5 + rtol)


def test_the_default_step_grows_with_the_batch():
    problem, model = build("squared")
    divisors = {"sgd": 2, "sag": 1, "saga": 3, "svrg": 5, "svrg_plus_plus": 7, "loopless_svrg": 6, "katyusha": 3}
    divisors["sarah"], sizes = 2, np.array([1, 8])

    @jax.jit
    def default_steps(problem):
        methods = [[getattr(vr, name)(batch_size=size) for size in sizes.tolist()] for name in divisors]
        return jnp.array([[method.init(problem, KEY).default_step_size for method in row] for row in methods])

    steps = np.asarray(default_steps(problem))
    assert np.all(np.diff(steps, axis=1) > 0)
    largest, of_mean = np.sum(model.A**2, axis=1).max(), np.linalg.eigvalsh(model.A.T @ model.A / N).max()
    expected = 1 / np.outer(list(divisors.values()), largest / sizes + (1 - 1 / sizes) * of_mean)
    assert np.all(steps <= expected * 1.001)
    np.testing.assert_allclose(steps, expected, rtol=0.1)  # the mean's smoothness is an estimate, rounded up


def test_the_default_step_is_safe_for_batches_in_stored_order():
    # Each batch is eight copies of one row, so it is no smoother than that row, whose L is 1.
    problem = vr.linear_problem(np.repeat(np.eye(20), 8, axis=0), np.arange(160.0), "squared")
    state = begin(problem, vr.sgd(sampler=vr.samplers.cyclic(), batch_size=8), None)
    assert state.default_step_size < 2

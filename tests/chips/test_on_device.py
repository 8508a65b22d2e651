"""What matters most on an accelerator, against NumPy. It runs on JAX's default device, in float32, optimised."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, special

import vrjax as vr

N, D, L2 = 2000, 12, 1e-2
rng = np.random.default_rng(0)
X = (rng.normal(size=(N, D)) * np.geomspace(0.3, 3, D)).astype("f4")
Y = np.sign(X @ rng.normal(size=D) / 3 + rng.logistic(size=N)).astype("f4")


@pytest.fixture(autouse=True)
def _as_users_run():
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", before)


def loss(w, row):
    return jax.nn.softplus(-row[1] * (row[0] @ w))


def gradient(w, rows=slice(None)):
    return X[rows].T @ (-Y[rows] * special.expit(-Y[rows] * (X[rows] @ np.asarray(w, float)))) / len(Y[rows])


def minimum():
    return optimize.root(lambda w: gradient(w) + L2 * w, np.zeros(D), tol=1e-12).x


def problem_of(kind):
    return vr.linear_problem(X, Y, l2=L2) if kind == "linear" else vr.finite_sum(loss, (X, Y), np.zeros(D, "f4"), l2=L2)


def on_device(problem, *arguments, **options):
    """By default, a small linear problem would be taken to the CPU."""
    return vr.solve(problem, *arguments, backend="jax", **options)


@pytest.mark.parametrize("way", ["python", "without the kernel", "jit", "built on the cpu"])
@pytest.mark.parametrize("kind", ["linear", "own"])
def test_the_default_finds_the_minimum(kind, way):
    with jax.default_device("cpu" if way == "built on the cpu" else None):
        problem = problem_of(kind)
    result = {"jit": jax.jit(vr.solve), "without the kernel": on_device}.get(way, vr.solve)(problem)
    assert result.converged
    assert result.objective.devices() == {jax.devices("cpu" if way == "built on the cpu" else None)[0]}
    assert_allclose(getattr(result.params, "coef", result.params), minimum(), atol=5e-3)


@pytest.mark.parametrize("kind", ["linear", "own"])
def test_large_data_that_is_already_on_the_device(kind):
    """The rows are repeated, which leaves the minimum where it was."""
    data = jnp.tile(X, (200, 1)), jnp.tile(Y, 200)
    problem = vr.linear_problem(*data, l2=L2) if kind == "linear" else vr.finite_sum(loss, data, 0 * X[0], l2=L2)
    result = on_device(problem)
    assert result.converged
    assert_allclose(getattr(result.params, "coef", result.params), minimum(), atol=5e-3)


def test_a_small_linear_problem_is_solved_and_resumed_and_walked_without_compiling(compiled):
    problem = problem_of("linear")
    result = vr.solve(problem, state=vr.solve(problem, max_passes=2).state)
    runs = vr.path(problem, "l2", [1.0, L2])
    assert not compiled
    assert_allclose([result.params.coef, runs.params.coef[1, 0]], [minimum()] * 2, atol=5e-3)


def test_its_metric_may_read_an_array_that_is_committed_to_the_device():
    held_out = jax.device_put(X[0], jax.devices()[0])
    result = vr.solve(problem_of("linear"), vr.saga(), metric=lambda params: held_out @ params.coef, tol=1e-6)
    assert_allclose(result.trace.metric[-1], X[0] @ minimum(), atol=0.02)


@pytest.mark.parametrize(
    ("loss", "rows", "options"),
    [("hinge", np.asarray, {}), ("multinomial", np.asarray, {"intercept": True}), ("logistic", sparse.csr_array, {})],
    ids=["hinge", "multinomial", "sparse"],
)
def test_other_linear_problems_reach_the_minimum_of_the_cpu_in_float64(loss, rows, options):
    y = np.digitize(X[:, -1] + Y, [-1, 1]) if loss == "multinomial" else Y
    result = on_device(vr.linear_problem(rows(X), y, loss, l2=L2, **options))
    with jax.enable_x64(True), jax.default_device("cpu"):
        best = vr.solve(vr.linear_problem(X.astype(float), y, loss, l2=L2, **options))
    assert result.converged
    assert_allclose(result.objective, best.objective, rtol=3e-4)


def test_l1_meets_its_optimality_conditions():
    coef = np.asarray(on_device(vr.linear_problem(X, Y, l1=0.02), tol=1e-6).params.coef)
    assert 0 < np.count_nonzero(coef) < D
    assert_allclose(gradient(coef)[coef != 0], -0.02 * np.sign(coef[coef != 0]), atol=1e-4)
    assert np.abs(gradient(coef)).max() < 0.0201


def test_a_sweep_with_folds_and_halving_equals_single_runs():
    folds, options = np.arange(N) % 2, {"max_passes": 4, "tol": 0}
    grid = {"step_size": [1e-4, 1e-3, 0.1, 0.2]}
    runs = vr.sweep(problem_of("linear"), vr.saga(batch_size=50), grid, folds=folds, halving=2, **options)
    assert (runs.status[:, 0, 0] == vr.Status.DROPPED).tolist() == [True, True, False, False]
    coef = on_device(vr.linear_problem(X[1::2], Y[1::2], l2=L2), vr.saga(0.2, batch_size=50), **options).params.coef
    assert_allclose(runs.params.coef[3, 0, 0], coef, atol=1e-4)
    assert_allclose(runs.held_out[3, 0, 0], np.logaddexp(0, -Y[::2] * (X[::2] @ np.asarray(coef))).mean(), rtol=1e-4)


@pytest.mark.parametrize("name", ["srg", "vrb", "systematic"])
def test_a_sampler_learns_the_same_twice_from_batches_with_repeats(name):
    sampling = vr.optax.importance_sampling(getattr(vr.samplers, name)(), 50, 256)

    def step(state, key):
        feedback = vr.optax.feedback(draw := vr.optax.draw(state), jax.random.exponential(key, (256,)))
        return sampling.update(0.0, state, feedback=feedback)[1], draw.indices

    run = jax.jit(lambda: jax.lax.scan(step, sampling.init(0.0), jax.random.split(jax.random.key(0), 50)))
    jax.tree.map(assert_array_equal, run(), run())


def test_float16_with_a_loss_scale_gives_the_norms_and_the_full_gradient():
    def half(w, row):
        return jax.nn.softplus(-row[1] * (row[0].astype("f2") @ w.astype("f2")).astype("f4"))

    optimiser, w = (
        optax.chain(vr.optax.importance_sampling(vr.samplers.srg(), N, 64), vr.optax.svrg(9)),
        jnp.ones(D) / 8,
    )

    @jax.jit
    def step(state):
        draw = vr.optax.draw(state)
        batch = jnp.asarray(X)[draw.indices], jnp.asarray(Y)[draw.indices]
        grads, feedback = vr.optax.weighted_grad(half, w, batch, draw, loss_scale=1024)
        return optimiser.update(grads, state, feedback=feedback, data=(X, Y))[0], draw.indices, feedback.norms

    estimate, rows, norms = step(optimiser.init(w))
    assert_allclose(estimate, gradient(w), atol=3e-3)
    assert_allclose(norms, [np.linalg.norm(gradient(w, [row])) for row in np.asarray(rows)], rtol=2e-2)

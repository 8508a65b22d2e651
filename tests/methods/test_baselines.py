"""PAGE, STORM, MISO and AdaSVRG: their papers' pseudocode, and their papers' guarantees."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrjax as vr
from tests.helpers.stepping import KEY, SHARES, STEP_SIZE, TOLERANCES, D, N, build, scan
from tests.references import naive, naive_methods

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
rng = np.random.default_rng(0)
X = rng.normal(size=(64, 4))
Y = np.sign(X[:, 0] + rng.normal(size=64))
SIZES = np.sum(X**2, axis=1) * 0.0963  # the sigmoid's largest curvature is 1 / (6 sqrt(3))


def draws_of(info):
    return list(zip(np.asarray(info.draw.indices), np.asarray(info.draw.weights, float), strict=True))


def sigmoid_loss(w, row):
    return jax.nn.sigmoid(-row[1] * (row[0] @ w))


def not_convex():
    return vr.finite_sum(sigmoid_loss, (X, Y), np.zeros(4), smoothness=SIZES)


@partial(jax.jit, static_argnames="steps")
def history(problem, method, steps):
    """For 32 seeds: the step sizes, the evaluations, and the squared norm of the gradient before each step."""

    def step(state, _):
        gradient = problem.mean_loss_and_gradient(state.params)[1]
        state, info = method.step(problem, state)
        return state, (info.step_size, info.evaluations, gradient @ gradient)

    return jax.vmap(lambda key: jax.lax.scan(step, method.init(problem, key), length=steps)[1])(
        jax.random.split(KEY, 32)
    )


@DTYPES
def test_page_and_storm_equal_the_pseudocode(dtype):
    problem, model = build("logistic", dtype=dtype, l1=0.01, l2=0.1)
    for method, reference in (vr.page, naive_methods.page), (vr.storm, naive_methods.storm):
        _, iterates, info = scan(problem, method(STEP_SIZE, None, 2), KEY)
        own = (
            {"coins": np.asarray(info.evaluations) > N}
            if method is vr.page
            else {"momentum": lambda t: (t + 1) ** (-2 / 3)}
        )
        expected = list(reference(model, np.zeros(D), STEP_SIZE, draws_of(info), **own))
        assert_allclose(iterates.coef, expected, rtol=0, atol=TOLERANCES[dtype])


def test_page_meets_its_bound_on_the_mean_squared_gradient_and_tosses_a_fair_coin():
    sizes, evaluations, squares = map(np.asarray, history(not_convex(), vr.page(batch_size=8), 2000))
    assert sizes[0, 0] >= 1 / (SIZES.max() * (1 + np.sqrt(64 / 8**2)))  # the paper's Theorem 1
    for steps in 10, 100, 2000:
        assert squares[:, :steps].mean() <= 2 * 0.5 / (sizes[0, 0] * steps)
    assert np.all(evaluations[:, 0] > 64)
    assert np.mean(evaluations[:, 1:] > 64) == pytest.approx(8 / 72, rel=0.05)


def test_storms_mean_squared_gradient_falls_as_the_power_two_thirds():
    problem = vr.finite_sum(
        lambda w, row: sigmoid_loss(w, row) + 0.02 * w @ w, (X, Y), np.zeros(4), smoothness=SIZES + 0.04
    )
    sizes, _, squares = map(np.asarray, history(problem, vr.storm(), 8000))
    assert_allclose(sizes[0], np.arange(1, 8001) ** (-1 / 3) / (2 * (SIZES.max() + 0.04)), rtol=1e-10)
    assert squares[:, 4000:].mean() < 1.15 * squares[:, 500:1000].mean() * 8 ** (-2 / 3)
    assert squares.mean() < squares[:, :1000].mean() * 8 ** (-2 / 3) * np.log(8000) / np.log(1000)


@DTYPES
@pytest.mark.parametrize("sampler", [vr.samplers.fixed(SHARES), vr.samplers.cyclic()], ids=["weighted", "cyclic"])
def test_miso_equals_the_pseudocode_and_its_upper_bound_never_rises(sampler, dtype):
    problem, model = build("logistic", "csr", dtype, l1=0.01, l2=0.1, intercept=True)
    _, iterates, info = scan(problem, vr.miso(None, sampler, 3), KEY)
    sizes = np.sum(model.A**2, axis=1) / 4 / 0.99
    found, expected = (
        naive.flat(iterates, True),
        list(naive_methods.miso(model, np.zeros(D + 1), draws_of(info), N / sizes)),
    )
    assert_allclose(found, [x for x, _ in expected], rtol=0, atol=TOLERANCES[dtype])

    def bound(x, points):
        terms = (
            naive_methods.losses(model, at)[i] + model.gradient(i, at) @ (x - at) + sizes[i] / 2 * (x - at) @ (x - at)
            for i, at in enumerate(points)
        )
        return sum(terms) / N + model.objective(x) - naive_methods.losses(model, x).mean()

    bounds = np.array([bound(x, points) for x, (_, points) in zip(found.astype(float), expected, strict=True)])
    assert np.all(np.diff(bounds) < TOLERANCES[dtype])
    assert np.all(bounds >= [model.objective(x) - 1e-12 for x in found.astype(float)])


def test_miso_keeps_moving_in_float32_when_each_step_is_below_rounding():
    rows = np.tile(X, (400, 1)).astype(np.float32)
    problem = vr.linear_problem(rows, rows @ np.float32([100, 200, 300, 400]), "squared")
    assert_allclose(vr.solve(problem, vr.miso(), max_passes=120, tol=0).params.coef, [100, 200, 300, 400], rtol=5e-6)


@DTYPES
@pytest.mark.parametrize("step_size", [None, 0.3])
def test_adasvrg_equals_the_pseudocode(step_size, dtype):
    problem, model = build("logistic", dtype=dtype, l2=0.01, intercept=True)
    method = vr.adasvrg(step_size, vr.samplers.fixed(SHARES), 2, epoch_length=25)
    earlier = naive.flat(method.init(problem, KEY).snapshot.params, True).astype(float)
    assert_allclose(np.abs(earlier), 0.01, rtol=1e-6)
    _, iterates, info = scan(problem, method, KEY)
    ridge = np.append(np.full(D, 0.01), 0)
    expected = list(naive_methods.adasvrg(model, np.zeros(D + 1), draws_of(info), 25, earlier, ridge, step_size))
    assert_allclose(naive.flat(iterates, True), expected, rtol=0, atol=100 * TOLERANCES[dtype])


def test_adasvrg_meets_adagrads_bound_in_an_epoch_for_any_step_size():
    """The paper's lemmas: the mean excess is at most (D^2 / (2 step) + step) sqrt(G) / m, in expectation."""
    problem, model = build("logistic", l2=0.05)
    best = naive.minimiser(model)
    for step_size in 1e-2, 1.0, 1e2:
        excesses, bounds = [], []
        for key in jax.random.split(KEY, 8):
            state, iterates, _ = scan(problem, vr.adasvrg(step_size, epoch_length=110), key)
            points = np.vstack([np.zeros(D), iterates.coef[:-1]])
            excesses.append(np.mean([model.objective(x) for x in points]) - model.objective(best))
            diameter = np.linalg.norm(points - best, axis=1).max()
            bounds.append((diameter**2 / (2 * step_size) + step_size) * jnp.sqrt(state.squares) / 110)
        assert np.mean(excesses) <= np.mean(bounds)


def test_adasvrg_needs_no_scale_and_records_its_step(tmp_path):
    problems = [vr.linear_problem(scale * X, Y, l2=0.01 * scale**2) for scale in (1.0, 30.0)]
    results = [vr.solve(problem, vr.adasvrg(), metric=lambda x: x.coef[0]) for problem in problems]
    assert all(result.converged for result in results)
    trace = results[0].trace
    assert trace.recorded["step_size"].shape == trace.metric.shape == trace.passes.shape
    state = results[0].state
    assert trace.recorded["step_size"][-1] == pytest.approx(float(state.default_step_size / jnp.sqrt(state.squares)))
    vr.save(tmp_path / "run", results[0])
    assert_allclose(vr.load(tmp_path / "run", problems[0]).trace.recorded["step_size"], trace.recorded["step_size"])
    runs = vr.sweep(problems[0], vr.adasvrg(), {"l2": [0.01, 0.1]}, trace=True)
    assert_allclose(runs[0, 0].trace.recorded["step_size"], trace.recorded["step_size"], rtol=1e-6)

"""`step` makes the iterates of the papers' pseudocode: SAGA, SVRG, SVRG++ and Point-SAGA."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import vrjax as vr
from tests.helpers.stepping import KEY, PENALTIES, SHARES, STEP_SIZE, STEPS, TOLERANCES, WARM, D, N, build, scan
from tests.references import naive, naive_methods

pytestmark = pytest.mark.quick

PAIRS = [(name, loss) for name in ("saga", "svrg", "svrg_plus_plus", "point_saga") for loss in ("squared", "logistic")]
PAIRS.append(("point_saga", "hinge"))


def compare(problem, model, method, reference, start=None, **options):
    """Check every iterate, and return the last state, the steps' info and the naive iterates."""
    state, iterates, info = scan(problem, method, KEY, None if start is None else (start[:D], start[D]))
    draws = list(zip(np.asarray(info.draw.indices), np.asarray(info.draw.weights, float), strict=True))
    start = np.zeros(model.d) if start is None else start[: model.d]
    expected = np.array(list(reference(model, start, method.step_size, draws, **options)))
    assert iterates.coef.dtype == iterates.intercept.dtype == problem.dtype
    assert np.abs(expected[-1] - start).max() > 0.05
    atol = TOLERANCES[problem.dtype.type]
    np.testing.assert_allclose(naive.flat(iterates, problem.intercept), expected, rtol=0, atol=atol)
    assert problem.intercept or not np.any(np.asarray(iterates.intercept))
    return state, info, expected


def penalties_for(name):
    return [(l1, l2) for l1, l2 in PENALTIES if l1 == 0 or name != "point_saga"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", ["dense", "csr"])
@pytest.mark.parametrize(("name", "loss"), PAIRS)
def test_iterates_equal_the_pseudocode(name, loss, rows, dtype):
    options = {"svrg": {"epoch_length": 2 * N}, "svrg_plus_plus": {"epoch_length": N // 4}}.get(name, {})
    for l1, l2 in penalties_for(name):
        problem, model = build(loss, rows, dtype, l1=l1, l2=l2)
        state, info, _ = compare(problem, model, getattr(vr, name)(STEP_SIZE), getattr(naive_methods, name), **options)
    snapshots = {"svrg": 3, "svrg_plus_plus": 4}.get(name, 0)
    assert np.sum(np.asarray(info.evaluations)) == STEPS + snapshots * N
    assert float(state.passes) == pytest.approx(STEPS / N + snapshots)


@pytest.mark.parametrize(
    ("name", "loss", "rows", "dtype", "batch_size", "options"),
    [
        ("saga", "logistic", "csr", np.float64, 8, {}),
        ("saga", "squared", "dense", np.float32, 70, {}),  # so large that repeats are found by sorting
        ("svrg", "squared", "csr", np.float32, 8, {"epoch_length": 13, "average": True}),
        ("svrg_plus_plus", "logistic", "dense", np.float64, 8, {"epoch_length": 3}),
    ],
)
def test_weighted_batches_with_an_intercept_from_a_warm_start(name, loss, rows, dtype, batch_size, options):
    method = getattr(vr, name)(STEP_SIZE, vr.samplers.fixed(SHARES), batch_size, **options)
    options = {"fill_table": True} if name == "saga" else options
    for l1, l2 in PENALTIES:
        problem, model = build(loss, rows, dtype, weighted=True, l1=l1, l2=l2, intercept=True)
        _, info, _ = compare(problem, model, method, getattr(naive_methods, name), WARM, **options)
    indices = np.asarray(info.draw.indices)
    assert any(len(set(batch)) < batch_size for batch in indices)
    np.testing.assert_allclose(info.draw.weights, SHARES.mean() / SHARES[indices], rtol=1e-6)


@pytest.mark.parametrize(
    ("loss", "rows", "table"), [("squared", "csr", "zero"), ("logistic", "dense", "gradient"), ("hinge", "csr", None)]
)
def test_point_saga_with_weights_an_intercept_and_averaging(loss, rows, table):
    for step_size, l2 in [(STEP_SIZE, 0.0), (STEP_SIZE, 0.3), (3.0, 0.01)]:
        problem, model = build(loss, rows, weighted=True, l2=l2, intercept=True)
        method = vr.point_saga(step_size, vr.samplers.lipschitz(0.3), initial_table=table, average=True)
        state, _, expected = compare(problem, model, method, naive_methods.point_saga, WARM, fill_table=table != "zero")
        mean = naive.flat(method.solution(problem, state), True)
        np.testing.assert_allclose(mean, expected.mean(axis=0), rtol=0, atol=1e-11)
        assert float(state.passes) == pytest.approx(STEPS / N + (table != "zero"))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_logistic_prox_over_many_scales(dtype):
    scores = [-3e4, -500.0, -50.0, -3.0, -0.1, 0.0, 0.1, 3.0, 30.0]
    z, step = (grid.ravel().astype(dtype) for grid in np.meshgrid(scores, [0, *np.logspace(-6, 8, 15)]))

    def slope(z, step):
        def residual(c):
            return c - naive.SLOPES["logistic"](z - step * c, 1.0)

        return scipy.optimize.brentq(residual, -1, 0, xtol=1e-300, maxiter=2000)

    found = jax.jit(jax.vmap(vr.losses.Logistic().prox_derivative))(z, np.ones_like(z), step)
    expected = [slope(*pair) for pair in zip(z.tolist(), step.tolist(), strict=True)]
    np.testing.assert_allclose(found, expected, rtol=TOLERANCES[dtype])


@jax.jit
def default_step_size(problem, method):
    return method.step(problem, method.init(problem, KEY))[1].step_size


def test_default_step_sizes_are_the_papers():
    mu = 0.01
    problem, model = build("logistic", l2=mu)
    sizes = np.sum(model.A**2, axis=1) / 4
    L = sizes.max() + mu
    for method, expected in [
        (vr.saga(), 1 / (3 * sizes.max())),
        (vr.svrg_plus_plus(), 1 / (7 * sizes.max())),
        (vr.svrg_plus_plus(sampler=vr.samplers.lipschitz()), 1 / (7 * sizes.mean())),
        (vr.point_saga(), np.sqrt((N - 1) ** 2 + 4 * N * L / mu) / (2 * L * N) - (1 - 1 / N) / (2 * L)),
    ]:
        assert float(default_step_size(problem, method)) == pytest.approx(expected, rel=1e-10), method.name


def test_a_schedule_sees_the_step_count():
    info = scan(build("squared")[0], vr.saga(lambda count: 0.1 / (1 + count)), KEY)[2]
    np.testing.assert_allclose(info.step_size, 0.1 / np.arange(1, STEPS + 1), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "uneven", "options"),
    [("saga", False, {}), ("saga", True, {}), ("svrg", True, {"epoch_length": 4}), ("point_saga", True, {})],
)
def test_a_jitted_step_in_a_python_loop(name, uneven, options):
    problem, model = build("squared", l2=0.3)
    method = getattr(vr, name)(STEP_SIZE, vr.samplers.fixed(SHARES) if uneven else None, **options)
    step, state, draws = jax.jit(method.step), method.init(problem, KEY), []
    for _ in range(10):
        state, info = step(problem, state)
        draws.append((np.asarray(info.draw.indices), np.asarray(info.draw.weights)))
    *_, expected = getattr(naive_methods, name)(model, np.zeros(D), STEP_SIZE, draws, **options)
    np.testing.assert_allclose(state.params.coef, expected, rtol=0, atol=1e-12)

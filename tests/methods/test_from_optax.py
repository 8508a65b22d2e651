"""Optax's optimisers as methods, beside the metric and the starts that sweeps of them need."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vrjax as vr
from tests.helpers.commands import command

N, D = 64, 4
rng = np.random.default_rng(0)
X, Y, KEY = rng.normal(size=(N, D)), rng.normal(size=N), jax.random.key(0)


def problem(dtype=np.float64, **options):
    return vr.linear_problem(X.astype(dtype), Y, "squared", **{"l2": 0.1} | options)


@pytest.mark.slow_cases(r"\[fixed")
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-9), (np.float32, 1e-3)])
@pytest.mark.parametrize("sampler", [None, vr.samplers.srg(), vr.samplers.lipschitz()], ids=["uniform", "srg", "fixed"])
def test_adam_takes_the_steps_of_its_paper(sampler, dtype, rtol):
    method, task = (
        vr.from_optax(optax.adam, learning_rate=0.05, b1=0.8, sampler=sampler, batch_size=8),
        problem(dtype, l1=0.01, intercept=True),
    )
    state, infos = jax.lax.scan(lambda state, _: method.step(task, state), method.init(task, KEY), length=24)
    x, mean, squares, rows = np.append(np.zeros(D), Y.mean()), 0, 0, np.column_stack([X, np.ones(N)])
    for t, (batch, weights) in enumerate(zip(infos.draw.indices, infos.draw.weights, strict=True), 1):
        gradient = (weights * (rows @ x - Y)[batch]) @ rows[batch] / 8 + np.append((0.1 * x + 0.01 * np.sign(x))[:D], 0)
        mean, squares = 0.8 * mean + 0.2 * gradient, 0.999 * squares + 0.001 * gradient**2
        x = x - 0.05 * mean / (1 - 0.8**t) / (np.sqrt(squares / (1 - 0.999**t)) + 1e-8)
    assert_allclose(state.params.flat(), x, rtol=rtol)
    result = vr.solve(task, method, max_passes=3, tol=0)
    assert (result.method.name, result.params.coef.dtype) == ("adam", dtype)
    assert_allclose(result.params.flat(), x, rtol=rtol)


OPTIMISERS = {
    "lbfgs": lambda: vr.from_optax(optax.lbfgs, memory_size=5, sampler=vr.samplers.cyclic(), batch_size=N),
    "momentum": lambda: vr.from_optax(optax.sgd, learning_rate=optax.cosine_decay_schedule(0.02, 800), momentum=0.9),
    "made": lambda: vr.from_optax(optax.chain(optax.clip(1.0), optax.adam(optax.linear_schedule(0.02, 0, 800)))),
    "adafactor": lambda: vr.from_optax(
        optax.adafactor, learning_rate=optax.linear_schedule(0.05, 0, 800), decay_rate=0.7, eps=1e-20
    ),
}


@pytest.mark.slow_cases(r"\[(made|adafactor)")
@pytest.mark.parametrize("name", OPTIMISERS)
def test_other_optimisers_come_near_the_minimum(name):
    task = problem(np.float32)
    best, first = (
        task.objective(np.linalg.solve(X.T @ X / N + 0.1 * np.eye(D), X.T @ Y / N)),
        task.objective(np.zeros(D)),
    )
    assert vr.solve(task, OPTIMISERS[name](), max_passes=400, tol=0).objective - best < 0.03 * (first - best)


def test_a_box_is_kept_and_another_penalty_is_refused():
    method = vr.from_optax(optax.adam, learning_rate=0.1)
    coef = vr.solve(problem(penalty=vr.penalties.Box(0, 0.01)), method, max_passes=9).params.coef
    assert np.all((coef >= 0) & (coef <= 0.01))
    with pytest.raises(ValueError, match="prox of GroupLasso"):
        vr.solve(problem(penalty=vr.penalties.GroupLasso(0.1, np.arange(D) // 2)), method)


def held_out(params):
    return jnp.mean((X[::-1] @ params.coef - Y) ** 2)


def random_start(key):
    return jax.random.normal(key, (D,))


def test_a_sweep_of_its_keywords_and_its_samplers_equals_single_runs_from_each_seeds_own_start(tmp_path):
    def adam(learning_rate=1, b1=0.9, theta=0.5):
        return vr.from_optax(optax.adam, learning_rate=learning_rate, b1=b1, sampler=vr.samplers.srg(theta))

    grid, options = (
        {"learning_rate": [0.01, 0.1], "b1": [0.5, 0.9], "theta": [0.2, 0.8]},
        {"max_passes": 4, "tol": 0, "metric": held_out},
    )
    runs = vr.sweep(
        problem(), adam(), grid, [3, 7, 9], params=random_start, chunk_size=16, checkpoint=tmp_path, **options
    )
    for run in pickle.loads(pickle.dumps(runs)):
        key = jax.random.key(run.settings.pop("seed"))
        single = vr.solve(problem(), adam(**run.settings), key=key, params=random_start(key), **options)
        assert_allclose(run.params.coef, single.params.coef)
        assert_allclose(run.trace.metric, single.trace.metric)
    assert_allclose(runs.to_frame()["metric"], runs.score(held_out).ravel())

    def again(method, **changes):
        return vr.sweep(
            problem(), method, grid, [3, 7, 9], checkpoint=tmp_path, **options | {"params": random_start} | changes
        )

    assert_array_equal(again(adam()).trace.metric, runs.trace.metric)
    with pytest.raises(ValueError, match="another sweep"):
        again(vr.from_optax(optax.nadam, b1=0.9, sampler=vr.samplers.srg()))
    for change in (
        {"metric": None, "trace": True},
        {"metric": lambda params: params.coef[0]},
        {"params": random_start(jax.random.key(3))},
    ):
        with pytest.raises(ValueError, match="another sweep"):
            again(adam(), **change)


@pytest.mark.slow
def test_an_integer_keyword_is_an_axis_too():
    runs = vr.sweep(problem(), OPTIMISERS["lbfgs"](), {"memory_size": [1, 5]}, max_passes=4, tol=0)
    assert runs.objective[1, 0] == pytest.approx(
        float(vr.solve(problem(), OPTIMISERS["lbfgs"](), max_passes=4).objective)
    )
    assert runs.objective[0, 0] != runs.objective[1, 0]


def test_the_metric_is_taken_at_each_entry_of_the_trace_and_drawn():
    def metric(params):
        return {"loss": held_out(params), "positives": jnp.sum(params.coef > 0)}

    result = vr.solve(problem(), vr.saga(), max_passes=3, tol=0, metric=metric)
    expected = [held_out(vr.solve(problem(), vr.saga(), max_passes=passes, tol=0).params) for passes in range(4)]
    assert_allclose(result.trace.metric["loss"], expected)
    runs = vr.sweep(problem(), vr.saga(), seeds=3, max_passes=3, tol=0, metric=metric)
    lines = vr.plot.convergence({"one": result, "three": runs}, metric="loss").axes[0].lines
    assert_allclose(lines[0].get_ydata(), expected)
    assert_allclose(lines[1].get_ydata(), runs.trace.metric["loss"].mean(axis=0))
    _, _, _ = plain = vr.solve(problem(), vr.saga(), max_passes=3, trace=True).trace
    assert plain.metric is None


def test_a_metric_sees_what_its_closure_holds_now():
    def first(params):
        return fold @ params.coef

    for fold in X[:2]:
        result = vr.solve(problem(), vr.saga(), max_passes=3, tol=0, metric=first)
        assert_allclose(result.trace.metric[-1], fold @ result.params.coef)


def test_array_keywords_and_accumulated_steps():
    for rates in np.full(D, 0.1), np.full(D, 0.2):
        method = vr.from_optax(
            lambda rates: optax.scale(-rates), rates=rates, sampler=vr.samplers.cyclic(), batch_size=N
        )
        task = vr.finite_sum(lambda w, e: (e[0] @ w - e[1]) ** 2 / 2, (X, Y), np.zeros(D))
        assert_allclose(vr.solve(task, method, max_passes=1, tol=0).params, rates * (X.T @ Y) / N)
    halves = vr.from_optax(optax.MultiSteps(optax.sgd(0.2), 2), sampler=vr.samplers.cyclic(), batch_size=N // 2)
    assert_allclose(vr.solve(task, halves, max_passes=1, tol=0).params, 0.2 * X.T @ Y / N, rtol=1e-5)


MISTAKES = {
    "pass it as metric=": lambda: vr.solve(problem(), trace=held_out),
    "metric must return a number": lambda: vr.solve(problem(), metric=lambda params: params.coef),
    "written with jax.numpy": lambda: vr.solve(problem(), metric=lambda params: np.asarray(params.coef).sum()),
    "has no metric": lambda: vr.plot.convergence({"run": vr.solve(problem(), trace=True)}, metric=True),
    "already built": lambda: vr.from_optax(optax.adam(0.1), learning_rate=0.1),
    "unexpected keyword argument 'lr'": lambda: vr.from_optax(optax.adam, lr=0.1),
    "learning_rate must be non-negative": lambda: vr.from_optax(optax.adam, learning_rate=-1),
    "'step_size', but .* adam.*learning_rate": lambda: vr.sweep(
        problem(), vr.from_optax(optax.adam), {"step_size": [1]}
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_the_commands_offer_adam(tmp_path):
    table = command("compare", "--methods", "adam,adam-vrb,svrg", "--max-passes", "5", "--plot", tmp_path / "a.png").out
    assert all(f"\n{name} " in table for name in ("Adam", "Adam-VRB", "SVRG"))
    assert (
        "8 learning_rate" in command("sweep", "--method", "adam", "--max-passes", "2", "--plot", tmp_path / "b.png").out
    )

"""However a CPU takes a network's runs, each is the one that the compiled loop makes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax as vr
from vrjax.backends import threads
from vrjax.driver import stepwise

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(24, 6)), RNG.normal(size=24)
RATES = np.geomspace(0.003, 0.3, 4)


def convolution(w, row):
    return (jnp.tanh(jnp.convolve(row[0], w)).sum() - row[1]) ** 2


def compiled(problem, method, seed, **options):
    return jax.jit(lambda problem: vr.solve(problem, method, key=jax.random.key(seed), **options))(problem)


@pytest.mark.parametrize("is_heavy", [False, True], ids=["convolution", "heavy"])
@pytest.mark.parametrize("halving", [None, 2])
def test_runs_in_turn_equal_the_compiled_loop(is_heavy, halving, monkeypatch):
    monkeypatch.setattr(stepwise, "_LEAST_WORK_A_STEP", 0 if is_heavy else np.inf)
    monkeypatch.setattr("vrjax.sweeps.blocks.programs", None)
    loss = (lambda w, row: (jnp.tanh(row[0][:3] @ w) - row[1]) ** 2) if is_heavy else convolution
    problem, options = vr.finite_sum(loss, (X, Y), np.ones(3) / 4, l2=0.1), {"tol": 0, "metric": jnp.sum}
    runs = vr.sweep(
        problem,
        vr.from_optax(optax.adam, batch_size=4),
        {"learning_rate": RATES},
        [3],
        max_passes=4,
        halving=halving,
        **options,
    )
    for run in runs[runs.passes.argmin(), 0], runs[runs.passes.argmax(), 0]:
        expected = compiled(problem, run.method, 3, max_passes=float(run.passes), **options)
        np.testing.assert_allclose(run.params, expected.params, rtol=1e-10)
        np.testing.assert_allclose(run.error, expected.error, rtol=1e-9)
        for name in "objective", "metric":
            ours = getattr(run.trace, name)
            np.testing.assert_allclose(ours, getattr(expected.trace, name)[: len(ours)], rtol=1e-10)


def test_a_run_in_turn_is_verified_before_it_says_converged(monkeypatch):
    monkeypatch.setattr(stepwise, "_LEAST_WORK_A_STEP", 0)
    problem = vr.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2, (X, Y), np.zeros(6))
    run = vr.sweep(problem, vr.svrg(0.05, batch_size=2))[0]
    assert run.converged
    np.testing.assert_allclose(run.params, np.linalg.lstsq(X, Y)[0], atol=1e-4)
    saddle = vr.finite_sum(lambda w, row: (w[0] * w[1] - 1) ** 2 + 0 * row[1], (X, Y), np.zeros(2))
    assert not vr.solve(saddle, vr.svrg(0.05, batch_size=2), max_passes=20).converged


def test_threads_give_every_item_in_each_tasks_order_and_pass_on_errors():
    items = list(threads.interleaved(iter([(task, k) for k in range(50)]) for task in range(5)))
    assert sorted(items, key=lambda item: item[0]) == [(task, k) for task in range(5) for k in range(50)]
    with pytest.raises(ZeroDivisionError):
        list(threads.interleaved((1 / x for x in own) for own in ([1, 2], [1, 0])))


def test_threads_see_the_callers_settings():
    def task():
        yield jnp.zeros(()).dtype

    with jax.enable_x64(False):
        assert list(threads.interleaved([task(), task()])) == [np.float32] * 2

"""Blocks of steps make the iterates of single steps."""

import chex
import jax
import numpy as np
import optax
import pytest

import vrjax as vr
from tests.helpers import own_parts
from tests.helpers.marks import sampled
from vrjax import samplers
from vrjax.backends import step_blocks
from vrjax.core import platform

N, D = 403, 3
rng = np.random.default_rng(0)
X, Y = rng.normal(size=(N, D)) * np.geomspace(0.3, 2, N)[:, None], rng.integers(2, size=N)
METHODS = {
    "saga": vr.saga(optax.linear_schedule(0.1, 0.01, 500), batch_size=3),
    "svrg++": vr.svrg_plus_plus(0.05, samplers.lipschitz(), 2),
    "loopless": vr.loopless_svrg(0.05, samplers.shuffled(), 2),
    "vrb": vr.sgd(0.05, samplers.vrb(), 2, average=True),
    "point_saga": vr.point_saga(sampler=samplers.shuffled()),
    "katyusha": vr.katyusha(0.05, None, 2, epoch_length=90),
    "sarah": vr.sarah(0.3, samplers.lipschitz(), 2, restart_ratio=0.3),
    "catalyst": vr.catalyst(vr.svrg(0.05, samplers.shuffled(), 2, epoch_length=70)),
    "own estimator": vr.sgd(0.05, None, 2, gradient=own_parts.Hybrid(0.1)),
    "own method and sampler": own_parts.Momentum(0.05, own_parts.ByPlace(), 2),
}
USUAL = list(METHODS)
METHODS |= {
    "sarah, shuffled": vr.sarah(0.3, samplers.shuffled(), 2, restart_ratio=0.3),
    "miso": vr.miso(),
    "adasvrg": vr.adasvrg(None, samplers.srg(), 2),
    "sag": vr.sag(0.05, samplers.cyclic(), 2),
    "sag, line search": vr.sag(line_search=True),
    "svrg": vr.svrg(0.05, samplers.srg(), 2, epoch_length=77, average=True),
    "pegasos": vr.pegasos(sampler=samplers.uniform(replace=False), batch_size=4),
    "sdca": vr.sdca(samplers.fixed(np.arange(1, N + 1))),
    "adam": vr.from_optax(optax.adam, sampler=samplers.mabs(bound=4.0, horizon=2000), batch_size=2),
}


@pytest.fixture
def taken(monkeypatch):
    """Shapes programs as for a GPU, and lists the blocks that are traced."""
    lengths, take = [], step_blocks.Blocks.take
    monkeypatch.setattr(platform, "name", lambda: "gpu")
    monkeypatch.setattr(
        step_blocks.Blocks, "take", lambda self, state: lengths.append(self.length) or take(self, state)
    )
    return lengths


def stepped(problem, method, key, steps):
    def run(problem, key, steps):
        return jax.lax.fori_loop(0, steps, lambda _, state: method.step(problem, state)[0], method.init(problem, key))

    return jax.jit(run)(problem, key, steps)


@pytest.mark.parametrize("name", sampled(METHODS, USUAL))
def test_a_run_in_blocks_equals_its_steps_and_stops_at_the_first_that_spends_the_budget(name, taken):
    problem, method, key = vr.linear_problem(X, Y, l2=0.1), METHODS[name], jax.random.key(1)
    state = vr.solve(problem, method, key=key, max_passes=4.6, tol=0, backend="jax").state
    assert taken
    expected = stepped(problem, method, key, state.clock.count - 1)
    assert expected.passes < 4.6 <= state.passes + 1 / N
    expected = jax.jit(method.step)(problem, expected)[0]
    chex.assert_trees_all_close(
        *(jax.tree.leaves({**vars(s), "clock": s.passes}) for s in (state, expected)), atol=1e-10
    )


def test_so_do_the_runs_of_a_sweep_whose_epochs_end_apart(taken):
    problem, method = vr.finite_sum(lambda w, e: (e[0] @ w - e[1]) ** 2, (X, Y), np.zeros(D)), METHODS["loopless"]
    runs = vr.sweep(problem, method, {"l2": [0.1, 1.0]}, 3, max_passes=7, tol=0)
    assert taken
    for seed in range(3):
        single = vr.solve(
            vr.finite_sum(problem.loss.source.function, (X, Y), np.zeros(D), l2=1.0),
            method,
            key=jax.random.key(seed),
            max_passes=7,
            tol=0,
        )
        np.testing.assert_allclose(runs[1, seed].params, single.params, atol=1e-10)
        assert runs.passes[1, seed] == pytest.approx(float(single.passes), abs=1e-9)


def test_runs_that_step_in_turn_as_on_a_tpu_equal_their_steps(monkeypatch):
    monkeypatch.setattr(platform, "name", lambda: "tpu")
    method, problems = METHODS["vrb"], [vr.linear_problem(X[:50], Y[:50], l2=l2) for l2 in (0.1, 1.0)]
    runs = vr.sweep(problems[0], method, {"l2": [0.1, 1.0]}, 2, max_passes=4, tol=0, backend="jax")
    for cell, seed in np.ndindex(2, 2):
        expected = method.solution(problems[cell], stepped(problems[cell], method, jax.random.key(seed), 100))
        np.testing.assert_allclose(runs[cell, seed].params.coef, expected.coef, atol=1e-10)

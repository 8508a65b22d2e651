"""Successive halving, against the same cuts made by hand from single solves."""

import os
import signal

import jax
import numpy as np
import pytest

import vrjax as vr
from tests.helpers.children import child, wait_for
from tests.references import naive
from tests.sweeps.test_checkpoints import KILLED, assert_identical
from vrjax.sweeps import checkpoint as sweep_checkpoint

X, Y, _ = naive.make_data("logistic", n=40, d=5)
PROBLEM = vr.linear_problem(X, Y, "logistic", l2=0.02)
STEPS = np.geomspace(1e-3, 30, 9)
DROPPED = vr.Status.DROPPED


def single(make, step, seed, passes, **options):
    return vr.solve(PROBLEM, make(float(step)), key=jax.random.key(seed), max_passes=passes, **{"tol": 0} | options)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (vr.saga, {"trace": True}),
        (vr.saga, {"chunk_size": 1}),
        (vr.svrg, {"backend": "jax", "chunk_size": 4}),
        (vr.loopless_svrg, {"trace": True}),
    ],
    ids=["kernel", "in turn", "jax", "uneven steps"],
)
def test_each_run_is_the_single_solve_up_to_its_rung(make, options):
    runs = vr.sweep(PROBLEM, make(), {"step_size": STEPS}, 2, max_passes=12, tol=0, halving=2, **options)
    options = {name: value for name, value in options.items() if name != "chunk_size"}
    alive = list(range(9))
    for rung, going_on in (3, 5), (6, 3), (12, 0):
        solves = {cell: [single(make, STEPS[cell], seed, rung, **options) for seed in (0, 1)] for cell in alive}
        alive.sort(key=lambda cell: np.mean([run.objective for run in solves[cell]]))
        for cell in alive[going_on:]:
            for run, expected in zip((runs[cell, 0], runs[cell, 1]), solves[cell], strict=True):
                assert run.passes == expected.passes
                assert run.status == (DROPPED if going_on else expected.status)
                for ours, theirs in zip(*(jax.tree.leaves((x.params, x.trace)) for x in (run, expected)), strict=True):
                    np.testing.assert_allclose(ours, theirs, rtol=1e-8)
        alive = alive[:going_on]


def test_runs_that_converge_before_a_rung_are_not_disturbed():
    options = {"max_passes": 120, "tol": 1e-6, "trace": True}
    whole, halved = (vr.sweep(PROBLEM, vr.saga(), {"step_size": STEPS}, 3, halving=h, **options) for h in (None, 2))
    kept = halved.status != DROPPED
    assert halved.converged.any()
    assert not kept.all()
    np.testing.assert_array_equal(halved.status[kept], whole.status[kept])
    np.testing.assert_array_equal(halved.passes[kept], whole.passes[kept])
    np.testing.assert_allclose(halved.params.coef[halved.converged], whole.params.coef[halved.converged], rtol=1e-10)


def test_the_metric_decides_and_each_method_keeps_its_own_survivors():
    methods = {"SAGA": vr.saga(), "SGD": vr.sgd()}
    options = {"max_passes": 9, "tol": 0, "metric": lambda params: {"loss": params.coef @ params.coef, "other": 0.0}}
    runs = vr.sweep(PROBLEM, methods, {"step_size": STEPS / 100}, halving=3, **options)
    np.testing.assert_array_equal(runs.passes[..., 0], [[9] * 3 + [3] * 6] * 2)  # short steps keep the norm least
    assert runs.best().settings["step_size"] == STEPS[2] / 100  # dropped runs have lower objectives, but do not compete
    assert runs[0, 8, 0].status is DROPPED


def test_a_rung_may_lie_within_the_first_pass():
    runs = vr.sweep(PROBLEM, vr.sgd(), {"step_size": STEPS}, max_passes=2, tol=0, halving=2, trace=True)
    assert sorted(runs.passes.flat) == [0.5] * 4 + [1] * 2 + [2] * 3
    for run in runs:
        expected = single(vr.sgd, run.settings["step_size"], 0, float(run.passes))
        np.testing.assert_allclose(run.params.coef, expected.params.coef, rtol=1e-9)


def with_folds(folder):
    grid, options = {"l2": np.geomspace(1e-4, 10, 8)}, {"max_passes": 12, "tol": 0, "trace": True, "backend": "jax"}
    runs = vr.sweep(PROBLEM, vr.saga(), grid, 2, halving=2, folds=2, chunk_size=8, checkpoint=folder, **options)
    return runs.params, runs.objective, runs.held_out, runs.status, runs.passes, runs.trace


def be_killed_after_the_first_rung(folder):
    save = sweep_checkpoint.Checkpoint.save_if_due

    def save_then_die(self, round_, *others):
        save(self, round_, *others)
        if round_ == 5:
            os.kill(os.getpid(), signal.SIGKILL)

    sweep_checkpoint._SECONDS_BETWEEN_SAVES, sweep_checkpoint.Checkpoint.save_if_due = -np.inf, save_then_die
    with_folds(folder)


@pytest.mark.skipif(KILLED is None, reason="needs SIGKILL")
def test_a_sweep_with_folds_and_halving_resumes_after_a_kill(tmp_path):
    with child(f"import {__name__} as own; own.be_killed_after_the_first_rung({str(tmp_path)!r})") as process:
        unbroken = with_folds(None)
        wait_for(process, KILLED)
    assert sorted(set(unbroken[4].flat)) == [3, 6, 12]
    assert len(list(tmp_path.glob("round_?.npz"))) == 5
    assert_identical(with_folds(tmp_path), unbroken)
    (tmp_path / "round_1.npz").write_bytes(bytes(1000))
    with pytest.warns(UserWarning, match="round_1.npz is damaged"):
        assert_identical(with_folds(tmp_path), unbroken)
    with pytest.raises(ValueError, match="holds another sweep"):
        vr.sweep(PROBLEM, vr.saga(), {"l2": np.geomspace(1e-4, 10, 8)}, 2, max_passes=12, tol=0, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("grid", "options", "phrase"),
    [
        ({"step_size": STEPS}, {"halving": 1}, "at least 2"),
        ({"l2": STEPS}, {"halving": 2}, "metric= or folds="),
        ({"step_size": STEPS}, {"halving": 2, "metric": lambda _: {"a": 0.0, "b": 1.0}}, '"loss"'),
    ],
)
def test_what_cannot_be_ranked_is_refused(grid, options, phrase):
    with pytest.raises(ValueError, match=phrase):
        vr.sweep(PROBLEM, vr.saga(), grid, **options)

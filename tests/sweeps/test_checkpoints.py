"""States go through Orbax and Equinox, and runs and sweeps go on in another process."""

import errno
import json
import os
import shutil
import signal
from dataclasses import replace
from functools import cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import vrjax as vr
from tests.helpers import zoo
from tests.helpers.children import child, wait_for
from tests.helpers.pairings import ALL
from vrjax.sweeps import checkpoint as sweep_checkpoint

pytestmark = pytest.mark.xdist_group("checkpoints")

KEY = jax.random.key(1)
METHOD = vr.saga(0.1, vr.samplers.shuffled())
KILLED = -signal.SIGKILL if hasattr(signal, "SIGKILL") else None


@cache
def shapes():
    found = {name: jax.eval_shape(ALL[name].init, zoo.problem(), KEY) for name in ALL}
    model = eqx.nn.MLP(zoo.D, "scalar", 3, 1, key=KEY, dtype=np.float32)
    network = vr.finite_sum(lambda model, row: model(row) ** 2, zoo.X.astype(np.float32), model)
    return found | {"network": jax.eval_shape(vr.saga(0.1).init, network, KEY)}


def states(seed):
    """Filled with noise, so that a leaf that is not restored shows."""
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: jax.device_put((rng.uniform(0, 99, x.shape) * seed).astype(x.dtype)), shapes())


def assert_identical(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_every_state_goes_through_equinox(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "states.eqx", states(1))
    assert_identical(eqx.tree_deserialise_leaves(tmp_path / "states.eqx", states(0)), states(1))


def test_every_state_goes_through_orbax(tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    with orbax.StandardCheckpointer() as saver:
        saver.save(tmp_path / "states", states(1))
        saver.wait_until_finished()
        assert_identical(saver.restore(tmp_path / "states", states(0)), states(1))


def solve(max_passes, **start):
    return vr.solve(zoo.problem(), METHOD, max_passes=max_passes, tol=0, **start)


def sweep(folder, problem=None, method=METHOD, l2=(0.1, 0.2, 0.3), seeds=3, **changes):
    """Three rounds. The JAX path's first slice is short, and ends in the middle of one."""
    options = {"max_passes": 6, "tol": 0, "trace": True, "backend": "jax", "chunk_size": 3} | changes
    results = vr.sweep(problem or zoo.problem(), method, {"l2": l2}, seeds, checkpoint=folder, **options)
    return results.params, results.objective, results.status, results.passes, results.trace


def save_and_be_killed(folder):
    eqx.tree_serialise_leaves(f"{folder}/run.eqx", solve(2.5, key=KEY).state)
    save = sweep_checkpoint.Checkpoint.save_if_due

    def save_then_die(self, round_, *others):
        save(self, round_, *others)
        if round_ == 1:
            os.kill(os.getpid(), signal.SIGKILL)

    sweep_checkpoint._SECONDS_BETWEEN_SAVES, sweep_checkpoint.Checkpoint.save_if_due = -np.inf, save_then_die
    sweep(f"{folder}/sweep")


@pytest.fixture(scope="module")
def left_behind(tmp_path_factory):
    if KILLED is None:
        pytest.skip("needs SIGKILL")
    folder = tmp_path_factory.mktemp("killed")
    with child(f"from {__name__} import save_and_be_killed; save_and_be_killed({str(folder)!r})") as process:
        wait_for(process, KILLED)
    return folder


@pytest.fixture
def folder(left_behind, tmp_path):
    return shutil.copytree(left_behind / "sweep", tmp_path / "sweep")


def test_a_run_resumes_in_a_new_process(left_behind):
    state = eqx.tree_deserialise_leaves(left_behind / "run.eqx", solve(0).state)
    assert state.passes == 2.5
    resumed, unbroken = solve(3.5, state=state), solve(6, key=KEY)
    assert resumed.passes == unbroken.passes
    np.testing.assert_allclose(resumed.params.coef, unbroken.params.coef, rtol=1e-13)


def test_a_killed_sweep_goes_on_from_the_middle_of_its_round(folder, monkeypatch):
    assert [path.stem[:7] + path.suffix for path in sorted(folder.iterdir())] == [
        "round_0.npz",
        "round_1.npz",
        "sweep.json",
    ]
    unbroken, resume, steps_at_start = sweep(None), sweep_checkpoint.Checkpoint.resume, {}

    def watched(self, round_, *others):
        carry = resume(self, round_, *others)
        steps_at_start[round_] = int(np.max(carry.state.clock.steps.rest))
        return carry

    monkeypatch.setattr(sweep_checkpoint.Checkpoint, "resume", watched)
    assert_identical(sweep(folder, chunk_size=9), unbroken)  # the stored chunks hold
    assert steps_at_start == {1: 2, 2: 0}
    assert sorted(path.name for path in folder.iterdir()) == ["round_0.npz", "round_1.npz", "round_2.npz", "sweep.json"]
    steps_at_start.clear()
    assert_identical(sweep(folder), unbroken)
    assert not steps_at_start


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        (lambda: {"l2": (0.1, 0.2, 0.4)}, "grid"),
        (lambda: {"seeds": 4}, "seeds"),
        (lambda: {"max_passes": 7}, "max_passes"),
        (lambda: {"method": replace(METHOD, step_size=0.2)}, "method.step_size"),
        (lambda: {"method": vr.saga(0.1, vr.samplers.cyclic())}, "method.sampler"),
        (lambda: {"problem": zoo.problem(l1=0.1)}, "l1"),
        (lambda: {"problem": vr.linear_problem(zoo.X, -zoo.Y)}, "data or start"),
        (lambda: {"problem": vr.linear_problem(zoo.X[::-1], zoo.Y[::-1])}, "data or start"),
    ],
)
def test_a_folder_refuses_another_sweep(folder, change, phrase):
    with pytest.raises(ValueError, match=f"holds another sweep: its {phrase} differs"):
        sweep(folder, **change())


@pytest.mark.parametrize(
    ("text", "phrase"),
    [("{", "not the record"), ("[]", "not the record"), (json.dumps({"format": 2, "sweep": {}}), "has format 2")],
)
def test_a_record_that_cannot_be_read_is_named(tmp_path, text, phrase):
    (tmp_path / "sweep.json").write_text(text)
    with pytest.raises(ValueError, match=rf"sweep\.json.* {phrase}"):
        sweep(tmp_path)


def test_a_folder_from_before_there_were_estimators_is_the_plain_ones(tmp_path):
    def run(**options):
        problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared")
        return vr.sweep(problem, vr.sgd(0.1, **options), max_passes=2, checkpoint=tmp_path).objective

    first, record = run(), json.loads((tmp_path / "sweep.json").read_text())
    del record["sweep"]["method.gradient"]
    (tmp_path / "sweep.json").write_text(json.dumps(record))
    assert run() == first
    with pytest.raises(ValueError, match=r"method\.gradient differs"):
        run(gradient=vr.gradients.saga())


@pytest.mark.parametrize("name", ["round_0.npz", "round_1_*"])
@pytest.mark.parametrize("damage", ["cut", "zeroed", "emptied"])
def test_a_damaged_file_is_named_and_its_runs_are_made_again(folder, name, damage):
    [path] = folder.glob(name)
    content = path.read_bytes()
    zeroed = content[:200] + bytes(len(content) // 2) + content[200 + len(content) // 2 :]
    path.write_bytes({"cut": content[:100], "zeroed": zeroed, "emptied": b""}[damage])
    with pytest.warns(UserWarning, match=f"{path.name} is damaged"):
        assert_identical(sweep(folder), sweep(None))


def test_a_damaged_record_is_restored_and_still_refuses_another_sweep(folder):
    (folder / "sweep.json").write_bytes(bytes(100))
    with pytest.warns(UserWarning, match="sweep.json is damaged"), pytest.raises(ValueError, match="seeds differs"):
        sweep(folder, seeds=4)
    assert_identical(sweep(folder), sweep(None))


def test_a_full_disk_is_an_os_error(folder, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr(sweep_checkpoint, "_SECONDS_BETWEEN_SAVES", -np.inf)
    with pytest.raises(OSError, match="No space"):
        sweep(folder)


def test_it_sees_one_row_of_many_but_neither_rounding_nor_storage(tmp_path):
    X, y = np.sin(np.arange(600_000.0) ** 2).reshape(-1, 3), np.cos(np.arange(200_000.0))

    def run(X):
        return vr.sweep(
            vr.linear_problem(X, y, "squared"), vr.sgd(0.01), max_passes=0.01, checkpoint=tmp_path
        ).objective

    assert run(X) == run(scipy.sparse.csr_array(X * (1 + 1e-15)))
    X[123_456, 1] += 0.01
    with pytest.raises(ValueError, match="data or loss differs"):
        run(X)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("kind", ["linear", "own"])
def test_it_sees_a_small_column_beside_one_that_makes_the_losses_overflow(tmp_path, kind, dtype):
    rng = np.random.default_rng(0)
    X, y = np.c_[rng.uniform(2e4, 9e4, 5000), rng.normal(size=(5000, 2))].astype(dtype), rng.poisson(2, 5000)

    def run(X):
        if kind == "own":
            problem = vr.finite_sum(
                lambda w, row: jnp.exp(row[0] @ w) - row[1] * (row[0] @ w), (X, y), np.zeros(3, dtype)
            )
        else:
            problem = vr.linear_problem(X, y, "poisson")
        return vr.sweep(problem, vr.sgd(1e-12), max_passes=0.01, checkpoint=tmp_path).objective

    assert run(X) == run(scipy.sparse.csr_array(X) if kind == "linear" else X.copy())
    for other in X * np.array([1, 1, -1], dtype), np.c_[X[:, :2], rng.permutation(X[:, 2])]:
        with pytest.raises(ValueError, match="data, in some column, differs"):
            run(other)


def late_change(kind, late):
    """Methods whose first steps are the same for any `late`."""

    class Late(vr.gradients.Estimator):
        def init(self, params, setup):
            return ()

        def estimate(self, state, params, batch):
            return optax.tree.scale(jax.numpy.where(batch.count < late, 1.0, 0.5), batch.gradient(params)), state

    return {
        "optimiser": lambda: vr.from_optax(
            optax.adam(optax.warmup_cosine_decay_schedule(0, 0.1, 10, late)), batch_size=1
        ),
        "schedule": lambda: vr.sgd(optax.piecewise_constant_schedule(0.1, {late: 0.5})),
        "estimator": lambda: vr.sgd(0.1, gradient=Late()),
    }[kind]()


def run_with_late_changes(folder, late):
    for kind in "optimiser", "schedule", "estimator":
        yield partial(vr.sweep, zoo.problem(), late_change(kind, late), max_passes=4, checkpoint=f"{folder}/{kind}")


def test_it_knows_a_method_by_what_it_computes_also_in_another_process(tmp_path):
    code = f"from {__name__} import run_with_late_changes as runs; [run() for run in runs({str(tmp_path)!r}, 20)]"
    with child("import tests.conftest; " + code) as process:
        wait_for(process, 0)
    for same, other in zip(*(run_with_late_changes(tmp_path, late) for late in (20, 30)), strict=True):
        assert same().passes == 4
        with pytest.raises(ValueError, match="method's code differs"):
            other()


def plain(w, x):
    return (w["w"] * x + w["b"] - 2) ** 2


def error_rate(rows):
    return lambda w: jnp.mean(w["w"] * rows > 100)


@pytest.mark.parametrize(
    ("of_problem", "of_sweep", "phrase"),
    [
        ({"l2": {"w": 1, "b": 0.5}}, {}, "weight for each leaf"),
        ({"smoothness": 2000}, {}, "smoothness"),
        ({"loss_fn": lambda w, x: plain(w | {"b": jax.lax.stop_gradient(w["b"])}, x)}, {}, "loss's gradient"),
        ({"loss_fn": lambda w, x: plain(w, x) + jax.nn.relu(w["w"] - 1.5)}, {}, "loss's code or constants"),
        ({}, {"metric": error_rate(np.arange(1.0, 5))}, "metric's code or data"),
        ({}, {"params": lambda key: {"w": jnp.where(key == jax.random.key(0), 1.0, -1), "b": 0.0}}, "seeds' starts"),
    ],
)
def test_it_sees_what_the_losses_at_one_point_do_not_show(tmp_path, of_problem, of_sweep, phrase):
    def run(of_problem, of_sweep):
        usual = {"loss_fn": plain, "l2": {"w": 1, "b": 0}, "smoothness": 20}
        problem = vr.finite_sum(data=np.arange(3.0), params={"w": 0.0, "b": 0.0}, **usual | of_problem)
        usual = {"metric": error_rate(np.arange(4.0)), "params": lambda key: {"w": 1.0, "b": 0.0}}
        return vr.sweep(problem, vr.saga(), seeds=2, max_passes=1, tol=0, checkpoint=tmp_path, **usual | of_sweep)

    assert run({}, {}).objective.tolist() == run({}, {}).objective.tolist()
    with pytest.raises(ValueError, match=f"its {phrase} differs"):
        run(of_problem, of_sweep)

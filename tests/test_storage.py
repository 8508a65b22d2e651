"""`save` and `load`, and what the default methods of both releases have stored."""

import gzip
import json
import pickle
import shutil
import zipfile
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax as vr
from tests.helpers import stored

FIXTURES = Path(__file__).parent / "fixtures" / "defaults"
OWN = stored.PROBLEMS["own"]()


def flat(params):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])


def least_squares(l2):
    X, y = stored.rows(30, 3)
    A = np.c_[np.ones(30), X]
    return np.linalg.solve(A.T @ A / 30 + l2 * np.eye(4), A.T @ y / 30)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (None, {"metric": lambda params: {"b": params["b"], "w": list(params["w"])}}),
        (vr.catalyst(vr.saga(0.1, vr.samplers.fixed(np.arange(1, 31)), 2)), {"trace": True}),
    ],
    ids=["default", "named"],
)
def test_a_result_comes_back_whole_and_goes_on(method, options, tmp_path):
    result = vr.solve(OWN, method, max_passes=2, tol=0, **options)
    vr.save(tmp_path / "fit", result)
    opened = vr.load(tmp_path / "fit", OWN)
    jax.tree.map(partial(np.testing.assert_array_equal, strict=True), opened, result)
    more, expected = (
        vr.solve(OWN, run.method, state=run.state, max_passes=3, tol=0, **options) for run in (opened, result)
    )
    assert (more.objective, more.passes) == (expected.objective, expected.passes)


def test_a_model_in_bfloat16_and_a_run_of_a_sweep(tmp_path):
    model = eqx.nn.MLP(3, "scalar", 2, 1, key=jax.random.key(0), dtype=jnp.bfloat16)
    problem = vr.finite_sum(lambda model, row: (model(row[0]) - row[1]) ** 2, stored.rows(30, 3), model)
    run = vr.sweep(problem, vr.sgd(0.1), {"step_size": [0.01]}, max_passes=1, tol=0).best()
    vr.save(tmp_path / "run", run)
    opened = vr.load(tmp_path / "run", problem)
    assert eqx.tree_equal(opened.params, run.params)
    assert opened.method.step_size == 0.01


def test_a_method_that_holds_a_function_is_asked_for(tmp_path):
    method = vr.from_optax(optax.adam, learning_rate=0.1)
    result = vr.solve(OWN, method, max_passes=2, tol=0)
    vr.save(tmp_path / "fit", result)
    with pytest.raises(ValueError, match=r"method\.optimiser, which is a function.*method="):
        vr.load(tmp_path / "fit", OWN)
    assert eqx.tree_equal(vr.load(tmp_path / "fit", OWN, method).state, result.state)


def test_what_does_not_fit_is_named(tmp_path):
    path = tmp_path / "fit"
    vr.save(path, vr.solve(OWN, max_passes=2))
    content = path.read_bytes()
    for problem, message in [(stored.own(31, 3), "30 terms"), (stored.own(30, 4), r"should be float64\[4\]")]:
        with pytest.raises(ValueError, match=message):
            vr.load(path, problem)
    with pytest.raises(ValueError, match="made by lbfgs, not by saga"):
        vr.load(path, OWN, vr.saga())
    for damaged in (b"", b"text", content[:900], content[:2000] + bytes(2000) + content[4000:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            vr.load(path, OWN)
    with path.open("wb") as file:
        np.savez(file, record=json.dumps({"format": 4}))
    with pytest.raises(ValueError, match="has format 4"):
        vr.load(path, OWN)
    with pytest.raises(TypeError, match="what solve returns"):
        vr.save(path, OWN)


@pytest.mark.parametrize("release", ["14c6eed", "a300ab9"])
@pytest.mark.parametrize("name", stored.PROBLEMS)
def test_a_bare_state_of_a_releases_default_opens(release, name, tmp_path):
    with zipfile.ZipFile(FIXTURES / f"states_{release}.zip") as archive:
        record, path = json.loads(archive.read("record.json"))[name], archive.extract(f"{name}.eqx", tmp_path)
    problem = stored.PROBLEMS[name]()
    opened = vr.load(path, problem)
    assert (opened.method.name, opened.passes) == (record["method"], pytest.approx(record["passes"]))
    np.testing.assert_array_equal(flat(opened.state.params), record["params"])
    if name in ("own", "own_wide", "multinomial_wide") and release == "a300ab9":  # which were migrated
        assert vr.solve(problem, state=opened.state).converged


def test_a_bare_state_of_a_named_method_opens_with_that_method(tmp_path):
    result = vr.solve(OWN, vr.sarah(0.1), max_passes=2, tol=0)
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", result.state)
    with pytest.raises(ValueError, match="not a state of a default method"):
        vr.load(tmp_path / "state.eqx", OWN)
    assert vr.load(tmp_path / "state.eqx", OWN, vr.sarah(0.1)).objective == result.objective


def test_pickles_of_the_second_release_open_and_go_on():
    with gzip.open(FIXTURES / "results_a300ab9.pickle.gz") as file:
        saved = pickle.load(file)
    for name, result in saved["results"].items():
        problem = saved["problem"] if name == "own" else stored.PROBLEMS[name]()
        assert result.objective == pytest.approx(float(problem.objective(result.params)), rel=1e-12)
        if name.startswith("own"):
            assert all(vr.solve(problem, method, state=result.state).converged for method in (None, result.method))
    for run in (*saved["sweep"], *saved["path"]):
        np.testing.assert_allclose(flat(run.params), least_squares(run.settings["l2"]), atol=1e-9)
    assert pickle.loads(pickle.dumps(saved["sweep"])).best().objective == saved["sweep"].best().objective


def test_its_sweep_folder_of_the_default_opens(tmp_path):
    folder = shutil.copytree(FIXTURES / "sweep_a300ab9", tmp_path / "sweep")
    written = (folder / "round_0.npz").stat().st_mtime_ns
    runs = vr.sweep(OWN, None, {"l2": [0.01, 0.1]}, checkpoint=folder, metric=lambda params: params["b"])
    assert (folder / "round_0.npz").stat().st_mtime_ns == written
    np.testing.assert_allclose(flat(runs[1, 0].params), least_squares(0.1), atol=1e-9)


def test_a_file_with_more_params_than_the_problem_is_refused(tmp_path):
    def problem(**start):
        return vr.finite_sum(lambda params, x: (sum(params.values()) - x) ** 2, np.arange(4.0), start)

    vr.save(tmp_path / "fit.npz", vr.solve(problem(w=0.0, b=0.0), vr.saga(0.1), max_passes=1))
    with pytest.raises(ValueError, match=r"no place for .*\['b'\]"):
        vr.load(tmp_path / "fit.npz", problem(w=0.0))

"""The commands. Most runs share their data's shape and the default budget, and so their programs."""

import inspect
import os
import re
import subprocess
import sys
import time
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from sklearn.datasets import dump_svmlight_file, load_breast_cancer
from sklearn.linear_model import LogisticRegression, Ridge

import vrjax as vr
from tests.helpers.children import ROOT
from tests.helpers.commands import ROW, command
from vrjax.backends.runtime import cache
from vrjax.cli import compare, methods

pytestmark = [pytest.mark.quick, pytest.mark.xdist_group("cli")]

METHODS = ["SAGA", "SVRG", "SVRG++", "SVRG++NUS", "Point-SAGA"]


def run(*words):
    return command("compare", *words)


def reference_of(output):
    value, slack = re.search(r"reference is (\S+): .* within (\S+) of the minimum", output.out).groups()
    return float(value), float(slack)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def drawn(monkeypatch):
    """What the plot was last given. Skipping the drawing saves most of a run's time."""
    given = {}

    def record(results, optimum, **options):
        given.update(options, results=results, optimum=optimum)

    monkeypatch.setattr(vr.plot, "convergence", record)
    return given


@pytest.fixture(scope="module")
def minimum():
    X, y = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    coef = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-14).fit(X, y).coef_[0]
    return np.mean(np.logaddexp(0, -(2 * y - 1) * (X @ coef))) + coef @ coef / (2 * len(y))


def test_a_program_that_is_first_needed_late_is_not_timed():
    late, calls = cache.program(lambda x: x + 1, None), []
    compare._timed(lambda: calls.append(late(1.0)))
    assert len(calls) == 2
    compare._timed(lambda: calls.append(late(2.0)))
    assert len(calls) == 3


@pytest.fixture(scope="module")
def default(tmp_path_factory):
    """The command with no arguments, with a log of when it compiled and when it read the clock."""
    events, folder = [], tmp_path_factory.mktemp("default")

    def clock():
        events.append("|")
        return time.perf_counter()

    def listen(event, duration, **_):
        events.append("c" if "/compile/" in event else "")

    jax.monitoring.register_event_duration_secs_listener(listen)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(compare, "time", SimpleNamespace(perf_counter=clock))
        output = run()
    jax.monitoring.unregister_event_duration_listener(listen)
    return SimpleNamespace(**vars(output), events="".join(events), folder=folder)


def test_the_default_run_agrees_with_newtons_method(default, minimum):
    assert (default.code, list(default.rows)) == (0, METHODS)
    assert f"l2={1 / 569:g} (no penalty was given" in default.out
    for row in default.rows.values():
        excess = row.objective - minimum
        assert -1e-11 <= excess <= 1.05 * float(row.gap) + 1e-11  # the table rounds
        assert (row.status, excess <= 1e-8 * np.log(2)) == ("converged", True)
    assert default.rows["SVRG++NUS"].passes < default.rows["SVRG++"].passes / 4
    assert reference_of(default)[0] == pytest.approx(minimum, abs=1e-13)
    assert imread(default.folder / "convergence.png").std() > 0


def test_seconds_leave_out_compilation(default):
    stretches = default.events.split("|")
    assert stretches[1::2].count("") == len(METHODS)  # any run that compiled was timed again
    assert stretches[-2] == ""
    assert "c" in stretches[0]
    assert "without compilation" in default.out


def test_a_poor_reference_says_how_poor_it_is(minimum, drawn):
    output = run("--methods", "saga", "--max-passes", 70)
    value, slack = reference_of(output)
    assert output.rows["SAGA"].passes == 70
    assert 1e-6 < value - minimum <= slack
    assert value < output.rows["SAGA"].objective
    assert drawn["optimum"] == value
    assert f"within {slack:.0e}" in drawn["reference"]


def test_l1_alone_means_no_l2_and_point_saga_is_skipped(tmp_path):
    output = run("--l1", "1e-4", "--methods", "point_saga,SAGA", "--plot", "l1.svg")
    assert (output.code, list(output.rows)) == (0, ["SAGA"])
    assert "l1=0.0001, l2=0\n" in output.out
    assert re.search(r"Point-SAGA +skipped: .*L1", output.out)
    assert "<svg" in (tmp_path / "l1.svg").read_text()


@pytest.mark.slow
def test_without_a_penalty_nothing_is_called_certified(drawn):
    output = run("--l2", 0, "--methods", "saga")
    assert output.rows["SAGA"].gap == "-"
    assert "not certified" in drawn["reference"]


def test_seed_and_tol_reach_the_solver(default, drawn):
    assert run("--methods", "saga").rows["SAGA"] == default.rows["SAGA"]
    assert run("--methods", "saga", "--seed", 1).rows["SAGA"].objective != default.rows["SAGA"].objective
    assert list(drawn["results"]) == ["SAGA"]
    assert run("--methods", "point-saga", "--tol", "1e-3").rows["Point-SAGA"].passes < default.rows["Point-SAGA"].passes


def test_a_file_is_solved_in_float64_and_the_callers_jax_is_left_alone():
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 4))
    y = X @ random.normal(size=4) + 3 + random.normal(size=60)
    name = r"$\bad{$.txt"  # not valid TeX
    dump_svmlight_file(X, y, name, zero_based=False)
    with jax.enable_x64(False):
        output = run(
            name, "--loss=squared", "--l2=0.1", "--intercept", "--tol=1e-12", "--methods=saga", "--backend=jax"
        )
        assert not jax.config.jax_enable_x64
    ridge = Ridge(alpha=0.1 * 60).fit(X, y)
    row = output.rows["SAGA"]
    assert (output.code, row.backend) == (0, "jax")
    assert row.objective == pytest.approx(np.mean((ridge.predict(X) - y) ** 2) / 2 + 0.05 * sum(ridge.coef_**2), 1e-9)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("absent.bz2", "no file absent.bz2"),
        ("table.csv", "table.csv, line 1"),
        ("three", "2 classes"),
        ("nan", "(?i:nan)"),
        ("--l2 -1", "--l2: must be a finite number of at least 0"),
        ("--tol nan", "--tol: must be"),
        ("--max-passes 1e12", "--max-passes: must be"),
        ("--seed 1.5", "--seed: must be a whole number"),
        ("--loss cubic", "cubic"),
        ("--methods saga,adagrad", "unknown method 'adagrad'"),
        ("--loss hinge --l1 0.1", "Every method was skipped"),
        ("--plot absent/plot.png", "no folder absent"),
        ("--plot table.csv", "image format"),
        ("--plot .", "is a folder"),
    ],
)
def test_bad_input_fails_with_its_cause_and_writes_nothing(tmp_path, words, cause):
    files = {"table.csv": "a,b\n1,2\n", "three": "1 1:1\n2 1:2\n3 1:3\n", "nan": "1 1:nan\n2 1:2\n"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    output = run(*words.split())
    assert output.code in (1, 2)
    assert re.search(f"error: .*{cause}", output.err)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_ctrl_c_ends_quietly(monkeypatch):
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(compare, "solve", interrupt)
    output = run()
    assert (output.code, output.err.strip()) == (130, "vrjax compare: interrupted.")


def test_a_new_process_imports_lazily_and_exits_with_the_commands_status():
    script = """
import runpy, sys, vrjax
assert callable(vrjax.datasets.load) and callable(vrjax.plot.convergence)
assert not {"sklearn", "matplotlib"} & set(sys.modules)
runpy.run_module("vrjax", run_name="__main__")
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(
        [sys.executable, "-c", script, "compare", "absent.csv"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert done.stderr.endswith("vrjax compare: error: There is no file absent.csv.\n")
    assert "Traceback" not in done.stderr


def test_every_method_has_a_name():
    exported = [getattr(vr, name) for name in vr.__all__]
    functions = {f.__name__ for f in exported if inspect.isfunction(f) and f.__module__.startswith("vrjax.methods.")}
    for name in functions - {"catalyst", "from_optax"}:
        assert methods.BY_NAME[methods.name(name)] is getattr(vr, name)
    assert methods.BY_NAME[methods.name("catalyst_sdca")]().inner.name == "sdca"
    assert len(methods.names("all")) > len(functions)


def test_compare_can_plot_against_its_seconds(drawn):
    output = run("--methods", "saga", "--seconds")
    assert f"{drawn['seconds']['SAGA']:.3f}" == ROW.search(output.out)[3]


def test_an_unforeseen_error_has_no_traceback(monkeypatch):
    monkeypatch.setattr(compare, "run", lambda args: {}["key"])
    output = run()
    assert (output.code, output.err) == (1, "vrjax compare: error: KeyError: 'key'\n")


def test_the_default_sweep_brackets_the_best_step(default, minimum):
    output = command("sweep", "--csv", "runs.csv")
    runs = pd.read_csv("runs.csv").groupby("step_size").objective
    assert (output.code, runs.nunique().tolist()) == (0, [4] * 8)
    means = runs.mean()
    X, _ = load_breast_cancer(return_X_y=True)
    largest = np.max(np.sum(((X - X.mean(axis=0)) / X.std(axis=0)) ** 2, axis=1)) / 4
    assert means.index[2] == pytest.approx(1 / (3 * largest), rel=0.01)
    assert 0 < means.argmin() < 7
    assert f"Lowest mean objective: step_size={means.idxmin():.4g}." in output.out
    assert all(f"{mean:#.10g}" in output.out for mean in means)
    value, slack = reference_of(output)
    assert -1e-13 <= value - minimum <= slack < 1e-3 * (means.min() - minimum)
    assert imread("sweep.png").std() > 0


@pytest.mark.slow
def test_several_methods_are_each_shown_at_their_best_step(tmp_path):
    words = "sweep --method saga,svrg --grid step_size=1e-4,0.01,100 --seeds 2 --csv runs.csv --plot curves.svg"
    output, means = command(*words.split()), pd.read_csv("runs.csv").groupby(["method", "step_size"]).objective.mean()
    assert output.code == 0
    for name in "SAGA", "SVRG":
        assert means[name].idxmin() == 0.01
        assert f"Lowest mean objective of {name}: step_size=0.01." in output.out
        assert name in (tmp_path / "curves.svg").read_text()


@pytest.mark.slow
def test_folds_choose_a_penalty_by_the_held_out_loss_and_halving_drops_the_others(tmp_path):
    words = "sweep --grid l2=1e-3,1,10,100 --folds 3 --halving 2 --seeds 1 --csv runs.csv --plot grid.svg"
    output, runs = command(*words.split()), pd.read_csv("runs.csv")
    assert output.code == 0
    assert runs.groupby("l2").passes.mean().round().tolist()[2:] == [15, 15]
    assert set(runs.status[runs.l2 >= 10]) <= {"dropped", "precision limit"}
    assert runs.fold.tolist() == [0, 1, 2] * 4
    assert "Lowest mean held-out loss: l2=0.001." in output.out
    assert "on the grid's edge" in output.out
    assert "eld-out loss" in (tmp_path / "grid.svg").read_text()


def test_a_grid_gives_a_heat_map_and_goes_on_from_its_checkpoint(minimum, monkeypatch, tmp_path):
    words = f"sweep --method point_saga --grid l2={1 / 569},1 --grid step-size=0.1:0.4:3 --seeds 2 --seed 7"
    words = f"{words} --tol 1e-9 --max-passes 200 --checkpoint saved".split()
    output = command(*words, "--csv", "first.csv", "--plot", "grid.svg")
    runs = pd.read_csv("first.csv")
    assert output.code == 0
    assert (runs.step_size.unique().tolist(), runs.seed.unique().tolist()) == ([0.1, 0.2, 0.4], [7, 8])
    assert set(runs.status) == {"converged"}
    np.testing.assert_allclose(runs.objective[:6], minimum, atol=1e-9)
    assert "cannot be ranked" in output.out
    assert "Final relative error" in (tmp_path / "grid.svg").read_text()

    monkeypatch.setattr(vr.plot, "heatmap", lambda *args, **options: None)
    monkeypatch.setattr("vrjax.driver.runner.Runner.slices", None)  # so no step can be taken
    assert command(*words, "--csv", "again.csv").code == 0
    assert pd.read_csv("again.csv").equals(runs)
    assert "holds another sweep" in command(*words, "--seed", 8).err

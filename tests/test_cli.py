"""The command line and its plot. Most runs share the built-in data and the default budget, and so their programs."""

import contextlib
import io
import re
import subprocess
import sys
import time
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from matplotlib.image import imread
from sklearn.datasets import dump_svmlight_file, load_breast_cancer
from sklearn.linear_model import LogisticRegression, Ridge

import vrjax as vr
from vrjax.cli import compare, main
from vrjax.result import Trace

pytestmark = pytest.mark.xdist_group("cli")

METHODS = ["SAGA", "SVRG", "SVRG++", "SVRG++NUS", "Point-SAGA"]
ROW = re.compile(r"^(\S+) +([\d.]+) +([\d.]+) +(\S+) +(\S+)  (converged|out of budget|diverged) +(jax|native)$", re.M)


def run(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            code = main(["compare", *map(str, words)])
        except SystemExit as stop:
            code = stop.code
    rows = {
        name: SimpleNamespace(passes=float(passes), objective=float(objective), gap=gap, status=status, backend=backend)
        for name, passes, _, objective, gap, status, backend in ROW.findall(out.getvalue())
    }
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue(), rows=rows)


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
    coef = LogisticRegression(C=1, fit_intercept=False, solver="newton-cholesky", tol=1e-14).fit(X, y).coef_[0]
    return np.mean(np.logaddexp(0, -(2 * y - 1) * (X @ coef))) + coef @ coef / (2 * len(y))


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
        assert excess <= 1e-8 * np.log(2) if row.status == "converged" else row.passes >= 100
    assert default.rows["Point-SAGA"].status == "converged"
    assert default.rows["SVRG++NUS"].objective - minimum < 0.1 * (default.rows["SVRG++"].objective - minimum)
    assert reference_of(default)[0] == pytest.approx(minimum, abs=1e-13)
    assert imread(default.folder / "convergence.png").std() > 0


def test_seconds_leave_out_compilation(default):
    stretches = default.events.split("|")
    assert stretches[1::2] == [""] * len(METHODS)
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
        ("--methods saga,adam", "unknown method 'adam'"),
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
    done = subprocess.run([sys.executable, "-c", script, "compare", "absent"], capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.endswith("vrjax compare: error: There is no file absent.\n")
    assert "Traceback" not in done.stderr


def traced(objectives, status=vr.Status.OUT_OF_BUDGET):
    objectives = np.array(objectives)
    trace = Trace(2.0 * np.arange(objectives.shape[-1]), objectives, objectives)
    return vr.Result(None, objectives[..., -1], 0, 0, 0, np.int32(status), None, trace, vr.saga(), False)


def lines_of(figure):
    return {line.get_label(): line for line in figure.axes[0].lines}


def test_the_plot_shows_the_excess_over_the_optimum():
    results = {"a": traced([5.0, 3.0, 2.0]), "b": traced([5.0, 9.0, np.inf], vr.Status.DIVERGED)}
    given = vr.plot.convergence(results, 1.0)
    np.testing.assert_array_equal(lines_of(given)["a"].get_xydata(), [[0, 4], [2, 2], [4, 1]])
    np.testing.assert_array_equal(lines_of(given)["b (diverged)"].get_ydata(), [4, 8, np.nan])
    assert given.axes[0].get_yscale() == "log"
    found = vr.plot.convergence(results)
    np.testing.assert_array_equal(lines_of(found)["a"].get_ydata(), [3, 1, np.nan])
    assert "= 2: the lowest objective" in found.axes[0].texts[0].get_text()


def test_a_name_keeps_its_colour():
    def colours(names):
        figure = vr.plot.convergence(dict.fromkeys(names, traced([2.0, 1.0])), 0.0)
        return {name: line.get_color() for name, line in lines_of(figure).items()}

    all_of, few = colours([*METHODS, "mine"]), colours(["mine", "svrg_plus_plus", "point_saga"])
    assert len(set(all_of.values())) == len(all_of)
    assert list(few.values()) == [all_of["mine"], all_of["SVRG++"], all_of["Point-SAGA"]]


def test_runs_with_nothing_to_show_still_give_a_plot(tmp_path):
    vr.plot.convergence({"at once": traced([1.0]), "never": traced([1.0, np.nan])}, path="empty.png")
    assert imread(tmp_path / "empty.png").std() > 0


@pytest.mark.parametrize(
    ("results", "optimum", "cause"),
    [
        ({}, None, "empty"),
        (traced([1.0]), None, "map names"),
        ({"a": replace(traced([1.0]), trace=None)}, None, "trace=True"),
        ({"a": traced([[1.0], [2.0]])}, None, "many runs"),
        ({"a": traced([1.0])}, np.nan, "finite"),
    ],
)
def test_what_cannot_be_plotted(results, optimum, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        vr.plot.convergence(results, optimum)

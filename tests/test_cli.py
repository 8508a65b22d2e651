"""The commands. Most runs share their data's shape and the default budget, and so their programs."""

import contextlib
import csv
import inspect
import io
import re
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from sklearn.datasets import dump_svmlight_file, load_breast_cancer
from sklearn.linear_model import LogisticRegression, Ridge

import vrjax as vr
from vrjax.cli import compare, main, methods

pytestmark = pytest.mark.xdist_group("cli")

SAVED = Path(__file__).parent / "fixtures" / "model.npz"
METHODS = ["SAGA", "SVRG", "SVRG++", "SVRG++NUS", "Point-SAGA"]
ROW = re.compile(r"^(\S+) +([\d.]+) +([\d.]+) +(\S+) +(\S+)  (converged|out of budget|diverged) +(jax|native)$", re.M)


def run(*words):
    return command("compare", *words)


def command(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            code = main(list(map(str, words)))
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
    done = subprocess.run([sys.executable, "-c", script, "compare", "absent.csv"], capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.endswith("vrjax compare: error: There is no file absent.csv.\n")
    assert "Traceback" not in done.stderr


def test_every_method_has_a_name():
    exported = [getattr(vr, name) for name in vr.__all__]
    functions = {f.__name__ for f in exported if inspect.isfunction(f) and f.__module__.startswith("vrjax.methods.")}
    for name in functions - {"catalyst"}:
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
    monkeypatch.setattr(sys.modules["vrjax.sweeps.sweep"], "slices", None)  # so no step can be taken
    assert command(*words, "--csv", "again.csv").code == 0
    assert pd.read_csv("again.csv").equals(runs)
    assert "holds another sweep" in command(*words, "--seed", 8).err


def table(names, rows=60):
    """Three features, and the number and the class that they nearly determine."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(rows, 3)), columns=["a", "b", "c"])
    value = frame.to_numpy() @ [1, -2, 0.5] + 1 + random.normal(size=rows)
    frame.insert(1, "kind", value if names is None else np.array(names)[np.digitize(value, [0, 2][: len(names) - 1])])
    return frame


def csv_of(output):
    return pd.read_csv(io.StringIO(output.out), keep_default_na=False)


@pytest.mark.parametrize(
    ("loss", "names"),
    [("logistic", ["zebra", "ant"]), ("logistic", [2, 10]), ("multinomial", ["sí", "a, b", "no"]), ("squared", None)],
)
def test_fit_and_predict_agree_with_scikit_learn(loss, names):
    frame = table(names)
    frame.to_csv("train.csv", index=False)
    frame[["c", "a", "b"]].to_csv("new.csv", index=False)
    X, y = frame[["a", "b", "c"]].to_numpy(), frame.kind.to_numpy()
    peer = (Ridge(alpha=1) if names is None else LogisticRegression(solver="newton-cg", tol=1e-12)).fit(X, y)

    fit = command("fit", "train.csv", "--label", "kind", "--loss", loss, "--tol", "1e-13")
    assert (fit.code, fit.err) == (0, "")
    with np.load("model.npz", allow_pickle=False) as saved:
        assert all(saved[name].dtype != object for name in saved)
        np.testing.assert_allclose(saved["coef"].T, peer.coef_.squeeze(), atol=1e-5)
    scored = command("predict", "model.npz", "train.csv")
    new = command("predict", "model.npz", "new.csv", *([] if names is None else ["--scores"]))
    assert (scored.code, new.code, new.err) == (0, 0, "")
    assert csv_of(scored).prediction.equals(csv_of(new).prediction)
    if names is None:
        np.testing.assert_allclose(csv_of(new).prediction, peer.predict(X), atol=1e-5)
        assert f"squared error: {np.sqrt(np.mean((peer.predict(X) - y) ** 2)):.3f}"[:-1] in scored.err
    else:
        assert list(map(str, csv_of(new).prediction)) == list(map(str, peer.predict(X)))
        np.testing.assert_allclose(csv_of(new)[[f"p({c})" for c in peer.classes_]], peer.predict_proba(X), atol=1e-5)
        assert f"Accuracy: {peer.score(X, y):.2%}" in scored.err


def test_a_table_without_a_header_keeps_its_label_column():
    frame = table([0, 1])
    frame.to_csv("train.csv", index=False, header=False)
    frame.drop(columns="kind").to_csv("new.csv", index=False, header=False)
    assert command("fit", "train.csv", "--label", "1").code == 0
    scored, new = command("predict", "model.npz", "train.csv"), command("predict", "model.npz", "new.csv")
    assert (scored.out, new.err) == (new.out, "")
    assert f"Accuracy: {np.mean(csv_of(new).prediction == frame.kind):.2%}" in scored.err


def test_a_narrow_libsvm_file_is_read_with_the_training_files_columns(tmp_path):
    frame = table(None)
    X = frame[["a", "b", "c"]].to_numpy()
    dump_svmlight_file(X, frame.kind, "train", zero_based=True)
    (tmp_path / "test").write_text("0 1:2\n")  # by itself it would count from 1, and have one column
    assert command("fit", "train", "--loss=squared", "--tol=1e-13", "-o", "ridge").code == 0
    assert command("predict", "ridge", "test", "-o", "out.csv").out == ""
    expected = Ridge(alpha=1).fit(X, frame.kind).predict([[0, 2, 0]])
    np.testing.assert_allclose(pd.read_csv("out.csv").prediction, expected, atol=1e-5)


def test_a_fit_that_did_not_converge_says_so_twice():
    table(["x", "y"]).to_csv("train.csv", index=False)
    fit = command("fit", "train.csv", "--label", "kind", "--max-passes", 1)
    assert (fit.code, "did not converge" in fit.err) == (3, True)
    predict = command("predict", "model.npz", "train.csv")
    assert (predict.code, "did not converge" in predict.err) == (0, True)


def test_a_failed_save_leaves_the_old_model(tmp_path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    table(["x", "y"]).to_csv("train.csv", index=False)
    (tmp_path / "model.npz").write_text("old")
    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    fit = command("fit", "train.csv", "--label", "kind")
    assert (fit.code, fit.err) == (1, "vrjax fit: error: No space left on device\n")
    assert (tmp_path / "model.npz").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


def test_a_model_in_format_1_still_opens(tmp_path):
    """`vrjax fit` made it from `table(["low", "middle", "high"])`. It must never be made again."""
    (tmp_path / "new.csv").write_text("c,b,kind,a\n0,2,low,0\n0,0,middle,0\n0,-2,huge,0\n")
    output = command("predict", SAVED, "new.csv", "--scores")
    assert csv_of(output).prediction.tolist() == ["low", "middle", "high"]
    frame = table(["low", "middle", "high"])
    peer = LogisticRegression(solver="newton-cg", tol=1e-12).fit(frame[["a", "b", "c"]].to_numpy(), frame.kind)
    expected = peer.predict_proba([[0, 2, 0], [0, 0, 0], [0, -2, 0]])
    np.testing.assert_allclose(csv_of(output)[["p(high)", "p(low)", "p(middle)"]], expected, atol=1e-4)
    assert re.search(r"2 of 3 rows.*never saw.*huge", output.err, re.S)


def altered(path, **changes):
    with np.load(SAVED) as saved:
        np.savez(path, **{name: value for name, value in (dict(saved) | changes).items() if value is not None})


@pytest.mark.parametrize(
    ("classes", "cells"),
    [
        (["=1+1", "@SUM(A1)", "-2+3"], ["'=1+1", "'@SUM(A1)", "'-2+3"]),
        (["\t=A1", "+A1", 'a"\nb'], ["'\t=A1", "'+A1", 'a"\nb']),
        (["+", "-", "-1.5"], ["+", "-", "-1.5"]),
        ([-1.0, 0.25, 3.0], ["-1", "0.25", "3"]),
    ],
)
def test_labels_never_become_formulas(tmp_path, classes, cells):
    altered("model.npz", classes=classes, coef=np.eye(3), intercept=np.zeros(3))
    (tmp_path / "new.csv").write_text("a,b,c\n1,0,0\n0,1,0\n0,0,1\n")
    header, *rows = csv.reader(io.StringIO(command("predict", "model.npz", "new.csv", "--scores").out))
    assert [row[0] for row in rows] == cells
    assert all(name.startswith("p") for name in header)


def test_a_hinge_model_gives_margins_and_warnings_are_one_line(tmp_path):
    altered("model.npz", loss="hinge", classes=["é", "ü"], coef=[1.0, 0, 0], intercept=0.5)
    (tmp_path / "new.csv").write_text("a,b,c,kind\n1,0,0,ü\n-1,0,0,é\n", encoding="cp1252")
    output = command("predict", "model.npz", "new.csv", "--scores")
    assert output.out == "prediction,margin(ü)\nü,1.5\né,-0.5\n"
    assert re.fullmatch(r"vrjax predict: warning: .*Windows-1252.*\nAccuracy: 100.00%.*\n", output.err)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 2}, "format version 2"),
        ({"format_version": None}, "not a model"),
        ({"coef": None}, "no coef"),
        ({"coef": np.ones((3, 2))}, "shapes"),
        ({"coef": np.full((3, 3), np.nan)}, "not finite"),
        ({"coef": "text"}, "coef has dtype"),
        ({"classes": np.array(["a", "b", "c"], object)}, "damaged.*pickle"),
        ({"loss": "logistic"}, "3 classes"),
        ({"loss": "cubic"}, "'cubic' is unknown"),
        ({"column_names": ["a"]}, "1 column names for 3"),
    ],
)
def test_a_damaged_model_is_refused(changes, cause):
    altered("model.npz", **changes)
    output = command("predict", "model.npz", "unread.csv")
    assert (output.code, output.out) == (1, "")
    assert re.search(f"error: model.npz .*{cause}", output.err)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("sweep --grid speed=1,2", "names 'speed'"),
        ("sweep --grid step_size", "NAME=A,B,C"),
        ("sweep --grid step_size=0:1:3", "above 0"),
        ("sweep --grid step_size=-1,1", "step_size"),
        ("sweep --grid l2=1 --grid l2=2", "l2 twice"),
        ("sweep --grid l2=1,2 --l2 3", "both set l2"),
        ("sweep --grid l1=1,2 --grid l2=1,2 --grid step_size=1,2 --plot a.png", "at most two"),
        ("sweep --seeds 0", "--seeds: must be"),
        ("sweep --method adam", "unknown method"),
        ("sweep --loss hinge", "smooth"),
        ("sweep --label kind", "none was given"),
        ("sweep --checkpoint data.csv", "is a file"),
        ("sweep data.csv --csv data.csv", "own input"),
        ("fit", "required: FILE"),
        ("fit data.csv --label colour", "no column is named 'colour'"),
        ("fit data.csv --label kind", r"3 \(p, q, r\). Use --loss multinomial"),
        ("fit data.csv --label kind --loss huber", "labels are text"),
        ("fit one.csv", "at least 2 classes"),
        ("fit data.csv -o ./data.csv", "own input"),
        ("fit data.csv -o absent/model.npz", "no folder absent"),
        ("predict absent.npz data.csv", "no model file"),
        ("predict data.csv model.npz", "MODEL comes before FILE"),
        ("predict cut.npz data.csv", "cut.npz is damaged"),
        ("predict model.npz one.csv", "lacks 'b', 'c'"),
        ("predict model.npz huge.csv", "Row 2 of huge.csv"),
        ("predict model.npz data.csv -o model.npz", "own input"),
    ],
)
def test_the_other_commands_fail_with_the_cause_and_write_nothing(tmp_path, words, cause):
    files = {
        "data.csv": b"a,b,c,kind\n1,2,3,p\n2,3,4,q\n3,4,6,r\n",
        "one.csv": b"a,label\n1,p\n2,p\n",
        "huge.csv": b"a,b,c\n1,1,1\n1.7e308,-1.7e308,1\n",
        "model.npz": SAVED.read_bytes(),
        "cut.npz": SAVED.read_bytes()[:500],
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    output = command(*words.split())
    assert output.code in (1, 2)
    assert re.search(f"error: .*{cause}", output.err)
    assert not re.search(r"\wError", output.err)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == files

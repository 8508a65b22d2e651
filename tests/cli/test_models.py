"""`vrjax fit` and `predict`, and the failures that they share with `sweep`."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression, Ridge

from tests.helpers.commands import command
from vrjax.cli import main

pytestmark = [pytest.mark.quick, pytest.mark.xdist_group("cli models")]

SAVED = Path(__file__).parents[1] / "fixtures" / "model.npz"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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


@pytest.mark.parametrize(("is_terminal", "shown"), [(False, "猫"), (True, r"\u732b")])
def test_labels_that_the_locale_cannot_spell_are_not_lost(monkeypatch, is_terminal, shown):
    table(["猫", "dog"]).to_csv("train.csv", index=False)
    written = io.BytesIO()
    written.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(written, encoding="cp1252"))
    assert main(["fit", "train.csv", "--label", "kind"]) == 0
    assert main(["predict", "model.npz", "train.csv"]) == 0
    assert set(written.getvalue().decode().split("prediction")[1].split()) == {shown, "dog"}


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


def test_a_replaced_file_keeps_its_permissions(tmp_path):
    (tmp_path / "new.csv").write_text("a,b,c\n1,0,0\n")
    (tmp_path / "out.csv").touch(0o600)
    assert command("predict", SAVED, "new.csv", "-o", "out.csv").code == 0
    assert (tmp_path / "out.csv").stat().st_mode & 0o777 == 0o600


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
        ("sweep --method adagrad", "unknown method"),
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


@pytest.mark.parametrize("kept", [["01"], ["01", "A"]])
def test_labels_are_text_if_the_models_are(kept):
    frame = table(["A", "B", "01"], 90).sort_values("kind")
    frame = frame.iloc[max(np.sum(frame.kind == "01") - 25, 0) :]
    frame.to_csv("train.csv", index=False)
    assert command("fit", "train.csv", "--label", "kind", "--loss", "multinomial").code == 0
    (test := frame[frame.kind.isin(kept)][:30]).to_csv("test.csv", index=False)
    scored = command("predict", "model.npz", "test.csv")
    right = np.mean(np.array(scored.out.split()[1:]) == test.kind.to_numpy())
    assert right > 0.5
    assert scored.err.startswith(f"Accuracy: {right:.2%}")


def test_a_missing_label_does_not_stop_the_predictions():
    (frame := table(["no", "yes"])).to_csv("train.csv", index=False)
    command("fit", "train.csv", "--label", "kind")
    frame.assign(kind=["?", *frame.kind[1:]]).to_csv("test.csv", index=False)
    found = command("predict", "model.npz", "test.csv")
    assert found.out == command("predict", "model.npz", "train.csv").out
    assert "some rows have no label" in found.err


def test_a_plot_does_not_overwrite_the_table():
    assert "would overwrite the table" in command("sweep", "--csv", "o.png", "--plot", "./o.png").err

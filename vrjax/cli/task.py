"""The problem that a command's flags describe."""

import argparse
import importlib.util
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vrjax import datasets
from vrjax.cli import labels
from vrjax.problems.build_linear import linear_problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.losses import as_loss


class Task(NamedTuple):
    problem: LinearProblem
    data: datasets.Dataset
    title: str


def load(args: argparse.Namespace, swept: Collection[str] = ()) -> Task:
    """Read the data, build the problem, and print what it is. A penalty that is `swept` counts as given."""
    if args.file is None:
        if args.label is not None or args.zero_based is not None:
            raise ValueError("--label and --zero-based say how to read FILE, but none was given.")
        data = _example()
        name, origin = "breast cancer", "Wisconsin diagnostic breast cancer (UCI, from scikit-learn), standardised"
    else:
        data = datasets.read(args.file, label=args.label, zero_based=args.zero_based)
        name, origin = Path(args.file).name, args.file
    rows, columns = data.X.shape
    label = "" if data.label_name is None else f", labels from {data.label_name!r}"
    print(f"Data:    {origin}: {rows} rows, {columns} columns{label}")
    _check_labels(np.asarray(data.y), args.loss)

    chooses_l2 = args.l1 is None and args.l2 is None and not {"l1", "l2"} & set(swept)
    penalties = {"l1": args.l1 or 0.0, "l2": 1 / rows if chooses_l2 else args.l2 or 0.0}
    problem = linear_problem(data.X, data.y, args.loss, penalties["l1"], penalties["l2"], args.intercept)
    words = [f"{args.loss} loss", *(f"{key}={value:g}" for key, value in penalties.items() if key not in swept)]
    settings = ", ".join(words + ["intercept"] * args.intercept)
    print(f"Problem: {settings}{' (no penalty was given, so l2 = 1/rows)' if chooses_l2 else ''}", flush=True)
    return Task(problem, data, f"{name}: {settings}")


def _check_labels(y: np.ndarray, loss: str) -> None:
    """Say which flag is wrong, which `linear_problem` cannot."""
    targets, classes = as_loss(loss).targets, np.unique(y)
    found = f"{len(classes)} ({labels.listed(classes)})"
    if targets == "real":
        if labels.are_text(y):
            raise ValueError(f"--loss {loss} needs numbers, but the labels are text ({labels.listed(classes)}).")
    elif len(classes) == 1:
        raise ValueError(f"--loss {loss} needs at least 2 classes, but the labels have {found}.")
    elif targets == "binary" and len(classes) > 2:
        raise ValueError(
            f"--loss {loss} needs 2 classes, but the labels have {found}. Use --loss multinomial for classes"
            f"{'' if labels.are_text(y) else ', or --loss squared for quantities'}."
        )


def _example() -> datasets.Dataset:
    X, y = _breast_cancer()
    return datasets.Dataset((X - X.mean(axis=0)) / X.std(axis=0), 2.0 * y - 1)


def _breast_cancer() -> tuple[np.ndarray, np.ndarray]:
    """From scikit-learn's file, if it is where it has always been. Importing that library takes a second."""
    spec = importlib.util.find_spec("sklearn")
    if spec and spec.origin and (file := Path(spec.origin).parent / "datasets/data/breast_cancer.csv").exists():
        table = np.loadtxt(file, delimiter=",", skiprows=1)
        return table[:, :-1], table[:, -1]
    from sklearn.datasets import load_breast_cancer

    return load_breast_cancer(return_X_y=True)

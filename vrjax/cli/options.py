"""The flags that commands share, and the problem that they describe."""

import argparse
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np

from vrjax import datasets
from vrjax.problems.linear import LinearProblem, linear_problem
from vrjax.problems.losses import BY_NAME
from vrjax.solve import Backend

_MOST_PASSES = 10**6  # a trace has an entry for each


class Task(NamedTuple):
    """A problem, and the words for it."""

    problem: LinearProblem
    data_name: str
    settings: str


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a LIBSVM file, plain or compressed (default: the breast cancer data that ships in scikit-learn)",
    )
    group = parser.add_argument_group("problem", "mean loss + l2/2 ||coef||^2 + l1 ||coef||_1")
    group.add_argument("--loss", choices=list(BY_NAME), default="logistic", help="(default: %(default)s)")
    group.add_argument("--l1", type=_number(float), help="the L1 penalty (default: 0)")
    group.add_argument("--l2", type=_number(float), help="the L2 penalty (default: 1/rows, or 0 if --l1 is given)")
    group.add_argument("--intercept", action="store_true", help="fit an intercept, which is not penalised")


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("solver")
    group.add_argument(
        "--max-passes",
        type=_number(float, _MOST_PASSES),
        default=100.0,
        metavar="N",
        help="each run's budget, in passes over the data (default: %(default)g)",
    )
    group.add_argument(
        "--tol",
        type=_number(float),
        default=1e-8,
        help="stop at this duality gap, relative to the start; 0 uses the whole budget (default: %(default)g)",
    )
    group.add_argument("--seed", type=_number(int, 2**32 - 1), default=0, help="(default: %(default)s)")
    group.add_argument(
        "--backend",
        choices=get_args(Backend),
        default="auto",
        help="native is the C++ kernel; auto takes it where it applies (default: %(default)s)",
    )


def load_task(args: argparse.Namespace) -> Task:
    """Read the data, build the problem, and print what it is."""
    if args.file is None:
        X, y = _example()
        name, origin = "breast cancer", "Wisconsin diagnostic breast cancer (UCI, from scikit-learn), standardised"
    else:
        X, y = datasets.load(args.file)
        name, origin = Path(args.file).name, args.file
    rows, columns = X.shape
    chooses_l2 = args.l1 is None and args.l2 is None
    l1, l2 = args.l1 or 0.0, 1 / rows if chooses_l2 else args.l2 or 0.0
    problem = linear_problem(X, y, loss=args.loss, l1=l1, l2=l2, intercept=args.intercept)
    settings = f"{args.loss} loss, l1={l1:g}, l2={l2:g}{', intercept' if args.intercept else ''}"
    print(f"Data:    {origin}: {rows} rows, {columns} columns")
    print(f"Problem: {settings}{' (no penalty was given, so l2 = 1/rows)' if chooses_l2 else ''}", flush=True)
    return Task(problem, name, settings)


def check_plot_path(path: Path) -> None:
    """Fail before the work, not after it."""
    from matplotlib.backend_bases import FigureCanvasBase

    # pgf needs a TeX installation.
    formats = sorted(set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"})
    if path.is_dir():
        raise ValueError(f"--plot needs a file name, but {path} is a folder.")
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"--plot {path}: the name must end in an image format, one of {', '.join(formats)}.")
    if not path.parent.is_dir():
        raise ValueError(f"--plot {path}: there is no folder {path.parent}.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"Cannot write the plot to {path}: permission denied. Choose another place with --plot.")


def _example() -> tuple[np.ndarray, np.ndarray]:
    from sklearn.datasets import load_breast_cancer

    X, y = load_breast_cancer(return_X_y=True)
    return (X - X.mean(axis=0)) / X.std(axis=0), 2.0 * y - 1


def _number(kind: type, at_most: float = math.inf) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not 0 <= value <= at_most or value == math.inf:
            what = "a whole number" if kind is int else "a finite number"
            limits = "of at least 0" if at_most == math.inf else f"from 0 to {at_most}"
            raise argparse.ArgumentTypeError(f"must be {what} {limits}, got {text!r}")
        return value

    return parse

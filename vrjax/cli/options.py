"""The flags that commands share."""

import argparse
import math
from collections.abc import Callable
from typing import get_args

from vrjax.driver.arguments import Backend
from vrjax.problems.losses import BY_NAME

_MOST_PASSES = 10**6  # a trace has an entry for each


def add_data_arguments(parser: argparse.ArgumentParser, *, has_example: bool = False) -> None:
    example = " (default: the breast cancer data that ships in scikit-learn)" if has_example else ""
    parser.add_argument(
        "file",
        nargs="?" if has_example else None,
        metavar="FILE",
        help=f"a LIBSVM, CSV, TSV or .npz file, plain or compressed, or the name of a known data set{example}",
    )
    parser.add_argument(
        "--label", metavar="COLUMN", help="a table's label column, by name or number: 0 is the first, -1 the last"
    )
    parser.add_argument(
        "--zero-based",
        action=argparse.BooleanOptionalAction,
        help="whether a LIBSVM file counts its columns from 0",
    )


def add_problem_arguments(parser: argparse.ArgumentParser, *, intercept: bool = False) -> None:
    group = parser.add_argument_group("problem", "mean loss + l2/2 ||coef||^2 + l1 ||coef||_1")
    group.add_argument("--loss", choices=list(BY_NAME), default="logistic", help="(default: %(default)s)")
    group.add_argument("--l1", type=number(float), help="the L1 penalty (default: 0)")
    group.add_argument("--l2", type=number(float), help="the L2 penalty (default: 1/rows, or 0 if --l1 is given)")
    group.add_argument(
        "--intercept",
        action=argparse.BooleanOptionalAction,
        default=intercept,
        help=f"fit an intercept, which is not penalised (default: {'yes' if intercept else 'no'})",
    )


def add_solver_arguments(
    parser: argparse.ArgumentParser, *, max_passes: float, tol: float, example_passes: int | None = None
) -> None:
    """With `example_passes`, `max_passes` is None unless it is given, and the command settles it."""
    for_example = f", or {example_passes} without FILE" if example_passes else ""
    group = parser.add_argument_group("solver")
    group.add_argument(
        "--max-passes",
        type=number(float, _MOST_PASSES),
        default=None if example_passes else float(max_passes),
        metavar="N",
        help=f"each run's budget, in passes over the data (default: {max_passes:g}{for_example})",
    )
    group.add_argument(
        "--tol",
        type=number(float),
        default=tol,
        help="stop at this duality gap, relative to the start; 0 uses the whole budget (default: %(default)g)",
    )
    group.add_argument("--seed", type=number(int, 2**32 - 1), default=0, help="(default: %(default)s)")
    group.add_argument(
        "--backend",
        choices=get_args(Backend),
        default="auto",
        help="native is the C++ kernel; auto takes it where it applies (default: %(default)s)",
    )


def number(kind: type, at_most: float = math.inf, *, at_least: int = 0) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not at_least <= value <= at_most or value == math.inf:
            what = "a whole number" if kind is int else "a finite number"
            limits = f"of at least {at_least}" if at_most == math.inf else f"from {at_least} to {at_most}"
            raise argparse.ArgumentTypeError(f"must be {what} {limits}, got {text!r}")
        return value

    return parse

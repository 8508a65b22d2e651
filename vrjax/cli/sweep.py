"""`vrjax sweep`: one method over a grid of settings and seeds."""

import argparse
import math
import sys
import time
from functools import partial
from pathlib import Path
from typing import cast

import jax
import numpy as np

from vrjax import plot
from vrjax.backends.runtime import cache
from vrjax.cli import methods, options, outputs, reference, task
from vrjax.core.trees import PyTree
from vrjax.driver.result import Status
from vrjax.driver.solve import solve
from vrjax.methods.from_optax import FromOptax
from vrjax.methods.parts.base import Method
from vrjax.methods.sdca import Sdca
from vrjax.problems.base import Problem
from vrjax.sweeps.grid import axes_of
from vrjax.sweeps.results import Sweep
from vrjax.sweeps.sweep import MAX_RUNS, sweep

SUMMARY = "Run one method over a grid of settings and seeds, print a table and plot it."

_STEP_FACTORS = 2.0 ** np.arange(-2, 6)
_DEFAULT_PLOT = Path("sweep.png")
_MOST_CURVES, _MOST_ROWS = 10, 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data_arguments(parser, has_example=True)
    options.add_problem_arguments(parser)
    options.add_solver_arguments(parser, max_passes=30, tol=0)
    group = parser.add_argument_group("sweep")
    group.add_argument("--method", type=methods.name, default="saga", help=f"{methods.LISTED} (default: %(default)s)")
    group.add_argument(
        "--grid",
        type=_axis,
        action="append",
        metavar="NAME=VALUES",
        help="a setting and its values, as step_size=0.1,0.3,1 or, evenly on a log scale, as l2=FIRST:LAST:COUNT. "
        "Give it once for each setting (default: step sizes from 1/4 to 32 times the method's own)",
    )
    group.add_argument(
        "--seeds",
        type=options.number(int, MAX_RUNS, at_least=1),
        default=4,
        metavar="N",
        help="how many seeds, counting up from --seed (default: %(default)s)",
    )
    group.add_argument("--csv", type=Path, metavar="PATH", help="write a table with one row a run")
    group.add_argument("--plot", type=Path, metavar="PATH", help=f"where the plot goes (default: {_DEFAULT_PLOT})")
    group.add_argument(
        "--checkpoint", type=Path, metavar="FOLDER", help="save progress here; the same command goes on from it"
    )


def run(args: argparse.Namespace) -> None:
    grid = _checked_grid(args)
    plot_path = _checked_outputs(args, grid)
    work = task.load(args, swept=[name.split(".")[-1] for name in grid])
    method = methods.BY_NAME[args.method]()
    grid = grid or _default_grid(work.problem, method)
    changes_problem = any(axis.changes_problem for axis in axes_of(grid, work.problem, method))
    cells = math.prod(map(len, grid.values()))
    draws_curves = len(grid) <= 1 and cells <= _MOST_CURVES and not changes_problem

    seeds = range(args.seed, args.seed + args.seeds)
    print(f"Solver:  {args.method}, at most {args.max_passes:g} passes, tol={args.tol:g}")
    sizes = [f"{len(values)} {name}" for name, values in grid.items()]
    print(f"Grid:    {' x '.join([*sizes, f'{args.seeds} seed' + 's' * (args.seeds > 1)])}\n", flush=True)
    began = time.perf_counter()
    results = sweep(
        work.problem,
        method,
        grid,
        seeds,
        max_passes=args.max_passes,
        tol=args.tol,
        trace=draws_curves,
        progress=sys.stderr.isatty(),
        backend=args.backend,
        checkpoint=args.checkpoint,
    )
    _print_table(results)
    print(
        f"It took {time.perf_counter() - began:.1f} s, with compilation, on the {results.backend} backend.", flush=True
    )

    if args.csv:
        results.to_csv(args.csv)
        print(f"Wrote {args.csv}.")
    title = f"{args.method} on {work.title}"
    if plot_path is None:
        print("There is no plot, because more than two settings vary.")
    elif draws_curves:
        lowest, source = _reference(results, work.problem, args)
        plot.convergence(results, lowest, reference=source, title=title, path=plot_path)
        print(f"Wrote {plot_path}. Its reference is {lowest!r}: {source}.")
    else:
        plot.heatmap(results, title=title, path=plot_path)
        print(f"Wrote {plot_path}.")
    if (results.status == Status.DIVERGED).all():
        raise ValueError("Every run diverged. Try smaller step sizes.")


def _checked_grid(args: argparse.Namespace) -> dict[str, np.ndarray]:
    grid: dict[str, np.ndarray] = {}
    for name, values in args.grid or []:
        if name in grid:
            raise ValueError(f"--grid names {name} twice.")
        if name in ("l1", "l2") and getattr(args, name) is not None:
            raise ValueError(f"--{name} and --grid {name}=... both set {name}. Give one of them.")
        grid[name] = values
    return grid


def _checked_outputs(args: argparse.Namespace, grid: dict[str, np.ndarray]) -> Path | None:
    if args.csv:
        outputs.check("--csv", args.csv, args.file)
    if args.checkpoint and args.checkpoint.exists() and not args.checkpoint.is_dir():
        raise ValueError(f"--checkpoint needs a folder, but {args.checkpoint} is a file.")
    if sum(len(values) > 1 for values in grid.values()) > 2:
        if args.plot:
            raise ValueError("--plot can show at most two settings that vary. Use --csv for a larger grid.")
        return None
    outputs.check_plot(args.plot or _DEFAULT_PLOT, args.file)
    return args.plot or _DEFAULT_PLOT


def _default_grid(problem: Problem, method: Method) -> dict[str, np.ndarray]:
    """Step sizes around the method's own. A method that has none to set is swept over seeds alone."""
    method.check(problem)
    if isinstance(method, FromOptax):
        rate = cast(float, method.numbers["learning_rate"])
        print(f"Rates:   1/4 to 32 times the default, {rate:.4g}")
        return {"learning_rate": rate * _STEP_FACTORS}
    if isinstance(method, Sdca) or not hasattr(method, "step_size"):
        return {}
    state = _start(problem, method)
    own = float(state.default_step_size if hasattr(state, "default_step_size") else state.trial)
    print(f"Steps:   1/4 to 32 times the method's default, {own:.4g}")
    return {"step_size": own * _STEP_FACTORS}


@cache.jit
def _start(problem: Problem, method: Method) -> PyTree:
    return method.init(problem, jax.random.key(0))


def _print_table(results: Sweep) -> None:
    *settings, _ = results.axes.items()
    shape = results.status.shape[:-1]
    objective, error, passes = results.band(), results.band(results.error).mean, results.passes.mean(axis=-1)

    def row(names: list[str], *rest: str) -> None:
        left = "".join(f"{word:>{max(len(name), 9) + 2}}" for word, (name, _) in zip(names, settings, strict=True))
        print(left + "{:>8}{:>17}{:>10}{:>10}  {}".format(*rest))

    row([name for name, _ in settings], "passes", "objective", "+-", "error", "status")
    for _, cell in zip(range(_MOST_ROWS), np.ndindex(*shape), strict=False):
        counts = zip(*np.unique(results.status[cell], return_counts=True), strict=True)
        reach = objective.high[cell] - objective.mean[cell]
        numbers = (objective.mean[cell], "#.10g"), (reach, ".1e"), (error[cell], ".1e")
        row(
            [f"{values[i]:.4g}" for (_, values), i in zip(settings, cell, strict=True)],
            f"{passes[cell]:.1f}",
            *("-" if np.isnan(value) else format(value, spec) for value, spec in numbers),
            ", ".join(f"{count} {Status(code)}" for code, count in counts),
        )
    if math.prod(shape) > _MOST_ROWS:
        print(f"... and {math.prod(shape) - _MOST_ROWS} more. --csv writes every run.")
    print("\nMeans over seeds. +- is the 95% confidence interval; error is what --tol is compared with.")
    if results.problem_axes:
        print("The grid changes the problem, so its objectives cannot be ranked.")
    elif settings and not np.isnan(objective.mean).all():
        best = np.unravel_index(np.nanargmin(objective.mean), shape)
        words = (f"{name}={values[i]:.4g}" for (name, values), i in zip(settings, best, strict=True))
        print(f"Lowest mean objective: {', '.join(words)}.")


def _reference(results: Sweep, problem: Problem, args: argparse.Namespace) -> tuple[float, str]:
    """A sweep keeps no states to go on from, so the longer run is a new one, by the library's own choice of method."""
    run_method = partial(solve, problem, max_passes=max(args.max_passes, 100), trace=True)
    runs = [run_method()] + ([] if (results.status == Status.DIVERGED).all() else [results.best()])
    return reference.find(runs, run_method)


def _axis(text: str) -> tuple[str, np.ndarray]:
    name, _, given = text.partition("=")
    try:
        if ":" in given:
            first, last, count = given.split(":")
            if not (0 < float(first) < math.inf and 0 < float(last) < math.inf and 2 <= int(count) <= MAX_RUNS):
                raise argparse.ArgumentTypeError(
                    f"in {text!r}, FIRST and LAST must be above 0, and COUNT from 2 to {MAX_RUNS}"
                )
            # Rounded, so that 1e-5:1e-1:5 gives 0.0001 and 1:8:4 gives whole numbers.
            values = np.array([float(f"{v:.12g}") for v in np.geomspace(float(first), float(last), int(count))])
        else:
            values = np.array([float(word) for word in given.split(",")])
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be NAME=A,B,C or NAME=FIRST:LAST:COUNT, got {text!r}") from None
    is_whole = np.all((values == np.round(values)) & (np.abs(values) < 2**31))
    return name.strip().replace("-", "_"), values.astype(int) if is_whole else values

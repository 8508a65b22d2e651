"""`vrjax sweep`: methods over a grid of settings, folds and seeds."""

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
from vrjax.cli import methods, options, outputs, reference, sweep_table, task
from vrjax.core.trees import PyTree
from vrjax.driver.result import Status
from vrjax.driver.solve import solve
from vrjax.methods.from_optax import FromOptax
from vrjax.methods.parts.base import Method
from vrjax.problems.base import Problem
from vrjax.sweeps.grid import has
from vrjax.sweeps.results import Sweep
from vrjax.sweeps.sweep import MAX_RUNS, sweep

SUMMARY = "Run one or more methods over a grid of settings and seeds, print a table and plot it."

_DEFAULT_PLOT = Path("sweep.png")
_MOST_CURVES = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data_arguments(parser, has_example=True)
    options.add_problem_arguments(parser)
    options.add_solver_arguments(parser, max_passes=30, tol=0)
    group = parser.add_argument_group("sweep")
    group.add_argument(
        "--method",
        type=methods.names,
        default="saga",
        help=f"one or more, separated by commas, of {methods.LISTED} (default: %(default)s)",
    )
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
    at_least_two = options.number(int, MAX_RUNS, at_least=2)
    group.add_argument("--folds", type=at_least_two, metavar="K", help="rank the settings by K-fold cross-validation")
    group.add_argument(
        "--halving",
        type=at_least_two,
        metavar="F",
        help="successive halving: at each rung, keep the best 1/F of the settings and give them F times the passes",
    )
    group.add_argument("--csv", type=Path, metavar="PATH", help="write a table with one row a run")
    group.add_argument("--plot", type=Path, metavar="PATH", help=f"where the plot goes (default: {_DEFAULT_PLOT})")
    group.add_argument(
        "--checkpoint", type=Path, metavar="FOLDER", help="save progress here; the same command resumes from it"
    )


def run(args: argparse.Namespace) -> None:
    grid = _checked_grid(args)
    _check_outputs(args)
    work = task.load(args, swept=[name.split(".")[-1] for name in grid])
    chosen = {name: methods.BY_NAME[name]() for name in args.method}
    is_alone, names = len(chosen) == 1, ", ".join(chosen)
    grid = grid or _default_grid(work.problem, list(chosen.values()))
    changes_problem = any(has(name, problem=work.problem) for name in grid)
    are_few = len(grid) <= 1 and math.prod(map(len, grid.values())) <= _MOST_CURVES
    draws_curves = (are_few or not is_alone) and not (changes_problem or args.folds)
    plot_path = _checked_plot(args, grid, draws_curves)

    seeds = range(args.seed, args.seed + args.seeds)
    print(f"Solver:  {names}, at most {args.max_passes:g} passes, tol={args.tol:g}")
    sizes = [f"{len(values)} {name}" for name, values in grid.items()] + [f"{args.folds} folds"] * bool(args.folds)
    print(f"Grid:    {' x '.join([*sizes, f'{args.seeds} seed' + 's' * (args.seeds > 1)])}\n", flush=True)
    began = time.perf_counter()
    results = sweep(
        work.problem,
        chosen[names] if is_alone else chosen,
        grid,
        seeds,
        max_passes=args.max_passes,
        tol=args.tol,
        trace=draws_curves,
        progress=sys.stderr.isatty(),
        backend=args.backend,
        checkpoint=args.checkpoint,
        folds=args.folds,
        halving=args.halving,
    )
    tuned = sweep_table.show(results)
    print(
        f"It took {time.perf_counter() - began:.1f} s, with compilation, on the {results.backend} backend.", flush=True
    )

    if args.csv:
        results.to_csv(args.csv)
        print(f"Wrote {args.csv}.")
    title = f"{names} on {work.title}"
    if plot_path is None:
        print("There is no plot, because more than two things vary.")
    elif draws_curves:
        lowest, source = _reference(results, work.problem, args)
        plot.convergence(
            results if is_alone or not tuned else tuned, lowest, reference=source, title=title, path=plot_path
        )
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


def _check_outputs(args: argparse.Namespace) -> None:
    if args.csv:
        outputs.check("--csv", args.csv, args.file)
        if args.csv.resolve() == (args.plot or _DEFAULT_PLOT).resolve():
            raise ValueError(f"The plot would overwrite the table, since both go to {args.csv}.")
    if args.checkpoint and args.checkpoint.exists() and not args.checkpoint.is_dir():
        raise ValueError(f"--checkpoint needs a folder, but {args.checkpoint} is a file.")


def _checked_plot(args: argparse.Namespace, grid: dict[str, np.ndarray], draws_curves: bool) -> Path | None:
    if not draws_curves and sum(len(values) > 1 for values in (args.method, *grid.values())) > 2:
        if args.plot:
            raise ValueError("--plot can show at most two settings that vary, the method among them. Use --csv.")
        return None
    outputs.check_plot(args.plot or _DEFAULT_PLOT, args.file)
    return args.plot or _DEFAULT_PLOT


def _default_grid(problem: Problem, chosen: list[Method]) -> dict[str, np.ndarray]:
    """Step sizes around the methods' own. Those that have none to set are swept over seeds alone."""
    if not (steps := [step for method in chosen if (step := _own_step(problem, method)) is not None]):
        return {}
    least, most = min(steps), max(steps)
    values = least * 2.0 ** np.arange(-2, 6 + round(math.log2(most / least)))
    if len(chosen) > 1:
        print(f"Steps:   1/4 to 32 times the methods' defaults, {least:.4g} to {most:.4g}")
    elif isinstance(chosen[0], FromOptax):
        print(f"Rates:   1/4 to 32 times the default, {least:.4g}")
        return {"learning_rate": values}
    else:
        print(f"Steps:   1/4 to 32 times the method's default, {least:.4g}")
    return {"step_size": values}


def _own_step(problem: Problem, method: Method) -> float | None:
    method.check(problem)
    if isinstance(method, FromOptax):
        return cast(float, method.numbers["learning_rate"])
    if not (hasattr(method, "step_size") and has("step_size", method)):
        return None
    state = _start(problem, method)
    return float(state.default_step_size if hasattr(state, "default_step_size") else state.trial)


@cache.jit
def _start(problem: Problem, method: Method) -> PyTree:
    return method.init(problem, jax.random.key(0))


def _reference(results: Sweep, problem: Problem, args: argparse.Namespace) -> tuple[float, str]:
    """The longer run is a new one, by the library's own choice of method."""
    run_method = partial(solve, problem, max_passes=max(args.max_passes, 100), trace=True)
    runs = [run_method()]
    if np.isfinite(objectives := np.where(results.status == Status.DIVERGED, np.inf, results.objective)).any():
        runs.append(results[np.unravel_index(np.nanargmin(objectives), objectives.shape)])  # type: ignore[index]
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

"""`vrjax compare`: several methods on one problem."""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax

from vrjax import plot
from vrjax.backends.runtime import cache
from vrjax.cli import methods, options, outputs, reference, task
from vrjax.driver.result import Result
from vrjax.driver.solve import solve

SUMMARY = "Run several methods on one problem, print a table and plot their convergence."

_DEFAULT_METHODS = "saga,svrg,svrg++,svrg++nus,point-saga"
_PASSES, _EXAMPLE_PASSES = 100, 8000  # the example is small, and badly conditioned
_ROW = "{:<20}{:>7}{:>10}{:>17}{:>10}  {:<17}{}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data_arguments(parser, has_example=True)
    options.add_problem_arguments(parser)
    options.add_solver_arguments(parser, max_passes=_PASSES, tol=1e-8, example_passes=_EXAMPLE_PASSES)
    parser.add_argument(
        "--methods",
        type=methods.names,
        default=_DEFAULT_METHODS,
        metavar="A,B",
        help=f"all, or some of {methods.LISTED} (default: %(default)s)",
    )
    parser.add_argument(
        "--plot",
        type=Path,
        default="convergence.png",
        metavar="PATH",
        help="where the plot goes (default: %(default)s)",
    )
    parser.add_argument("--seconds", action="store_true", help="plot against seconds, not passes")


def run(args: argparse.Namespace) -> None:
    outputs.check_plot(args.plot, args.file)
    work = task.load(args)
    if args.max_passes is None:
        args.max_passes = float(_PASSES if args.file else _EXAMPLE_PASSES)
    run_method = partial(solve, work.problem, max_passes=args.max_passes, trace=True, backend=args.backend)
    key = jax.random.key(args.seed)

    print(f"Solver:  at most {args.max_passes:g} passes, tol={args.tol:g}, seed {args.seed}, default step sizes\n")
    print(_ROW.format("method", "passes", "seconds", "objective", "gap", "status", "backend"), flush=True)
    results, seconds = {}, {}
    for name in args.methods:
        method = methods.BY_NAME[name]()
        try:
            # The start meets this tolerance, so the call compiles the whole loop and takes no step.
            jax.block_until_ready(run_method(method, key=key, tol=2.0))
        except ValueError as refusal:
            print(f"{name:<20}skipped: {refusal}", flush=True)
            continue
        results[name], seconds[name] = _timed(partial(run_method, method, key=key, tol=args.tol))
        print(_row(name, results[name], seconds[name]), flush=True)
    if not results:
        raise ValueError("Every method was skipped, for the reasons in the table.")

    print("\nseconds: without compilation; with the stopping tests, and the objective after each pass for the plot.")
    print("gap:     the duality gap, an upper bound on objective - minimum. It needs an L1 or L2 penalty.", flush=True)
    lowest, source = reference.find(results.values(), run_method)
    times = seconds if args.seconds else None
    plot.convergence(results, lowest, seconds=times, reference=source, title=work.title, path=args.plot)
    print(f"Wrote {args.plot}. Its reference is {lowest!r}: {source}.")


def _timed(run: Callable[[], Result]) -> tuple[Result, float]:
    """A run that has needed one more program, as for a verdict, is timed again."""
    for _ in range(2):
        traces, began = cache.traces(), time.perf_counter()
        result = jax.block_until_ready(run())
        seconds = time.perf_counter() - began
        if cache.traces() == traces:
            break
    return result, seconds


def _row(name: str, result: Result, seconds: float) -> str:
    passes, objective, gap = float(result.passes), float(result.objective), float(result.gap)
    numbers = f"{passes:.1f}", f"{seconds:.3f}", f"{objective:#.10g}", "-" if math.isnan(gap) else f"{gap:.1e}"
    return _ROW.format(name, *numbers, result.status, result.backend)

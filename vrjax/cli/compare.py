"""`vrjax compare`: several methods on one problem."""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

from vrjax import plot, samplers
from vrjax.cli import options
from vrjax.methods.base import Method
from vrjax.methods.point_saga import point_saga
from vrjax.methods.saga import saga
from vrjax.methods.svrg import svrg
from vrjax.methods.svrg_plus_plus import svrg_plus_plus
from vrjax.result import Result, Status
from vrjax.solve import solve

SUMMARY = "Run several methods on one problem, print a table and plot their convergence."

_METHODS: dict[str, Callable[[], Method]] = {
    "SAGA": saga,
    "SVRG": svrg,
    "SVRG++": svrg_plus_plus,
    "SVRG++NUS": lambda: svrg_plus_plus(sampler=samplers.lipschitz()),
    "Point-SAGA": point_saga,
}
_ROW = "{:<12}{:>7}{:>10}{:>17}{:>10}  {:<15}{}"
_REFERENCE_ROUNDS, _REFERENCE_TOL = 4, 1e-14


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem_arguments(parser)
    options.add_solver_arguments(parser)
    parser.add_argument(
        "--methods",
        type=_method_names,
        default=list(_METHODS),
        metavar="A,B",
        help=f"some of {','.join(_METHODS).lower()} (default: all)",
    )
    parser.add_argument(
        "--plot",
        type=Path,
        default="convergence.png",
        metavar="PATH",
        help="where the plot goes (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    options.check_plot_path(args.plot)
    task = options.load_task(args)
    run_method = partial(solve, task.problem, max_passes=args.max_passes, trace=True, backend=args.backend)
    key = jax.random.key(args.seed)

    print(f"Solver:  at most {args.max_passes:g} passes, tol={args.tol:g}, seed {args.seed}, default step sizes\n")
    print(_ROW.format("method", "passes", "seconds", "objective", "gap", "status", "backend"), flush=True)
    results = {}
    for name in args.methods:
        method = _METHODS[name]()
        try:
            # The start meets this tolerance, so the call compiles the whole loop and takes no step.
            jax.block_until_ready(run_method(method, key=key, tol=2.0))
        except ValueError as refusal:
            print(f"{name:<12}skipped: {refusal}", flush=True)
            continue
        began = time.perf_counter()
        results[name] = jax.block_until_ready(run_method(method, key=key, tol=args.tol))
        print(_row(name, results[name], time.perf_counter() - began), flush=True)
    if not results:
        raise ValueError("Every method was skipped, for the reasons in the table.")

    print("\nseconds: without compilation; with the stopping tests, and the objective after each pass for the plot.")
    print("gap:     the duality gap, an upper bound on objective - minimum. It needs an L1 or L2 penalty.", flush=True)
    lowest, reference = _reference(results, run_method)
    plot.convergence(results, lowest, reference=reference, title=f"{task.data_name}: {task.settings}", path=args.plot)
    print(f"Wrote {args.plot}. Its reference is {lowest!r}: {reference}.")


def _row(name: str, result: Result, seconds: float) -> str:
    passes, objective, gap = float(result.passes), float(result.objective), float(result.gap)
    numbers = f"{passes:.1f}", f"{seconds:.3f}", f"{objective:#.10g}", "-" if math.isnan(gap) else f"{gap:.1e}"
    return _ROW.format(name, *numbers, result.status, result.backend)


def _reference(results: dict[str, Result], run_method: Callable[..., Result]) -> tuple[float, str]:
    """The objective that the plot measures from, and how far it can be trusted.

    The best run goes on well past its budget. Measured from its own last point, its curve would plunge at the end.
    """
    runs = list(results.values())
    sound = [result for result in runs if result.status != Status.DIVERGED]
    if sound:
        best = min(sound, key=lambda result: float(result.objective))
        for _ in range(_REFERENCE_ROUNDS):  # one longer call would need a longer trace, and so compile again
            best = run_method(best.method, state=best.state, tol=_REFERENCE_TOL)
            runs.append(best)
            if best.status != Status.OUT_OF_BUDGET:
                break

    traces = [result.trace for result in runs if result.trace is not None]
    objectives = np.concatenate([trace.objective for trace in traces])
    gaps = np.concatenate([trace.gap for trace in traces])
    lowest = float(np.min(objectives, initial=np.inf, where=np.isfinite(objectives)))
    source = "lowest objective of a longer run" if sound else "lowest objective seen"
    certified = np.isfinite(objectives) & np.isfinite(gaps)
    if not certified.any():
        return lowest, f"{source}, not certified"
    # Every point bounds the minimum from below. No bound is finer than the rounding of its objective and gap.
    objectives, gaps = objectives[certified], gaps[certified]
    slack = float(np.min(lowest - objectives + gaps + 16 * np.spacing(objectives)))
    return lowest, f"{source}, within {_rounded_up(slack):.0e} of the minimum"


def _rounded_up(bound: float) -> float:
    """To one digit, so that it is still a bound when printed."""
    if bound <= 1e-300:
        return 0.0
    unit = 10.0 ** math.floor(math.log10(bound))
    return math.ceil(bound / unit) * unit


def _method_names(text: str) -> list[str]:
    by_word = {name.lower(): name for name in _METHODS}
    words = [word.strip().lower().replace("_plus", "+").replace("_", "-") for word in text.split(",")]
    for word in words:
        if word not in by_word:
            raise argparse.ArgumentTypeError(f"unknown method {word!r}; the methods are {', '.join(by_word)}")
    return [by_word[word] for word in dict.fromkeys(words)]

"""The time from arrays to coefficients at a small relative suboptimality: `solve(problem)` against other libraries.

Each solver gets the least budget that reaches it, and whichever of sparse and dense input suits it better. A peer is
dropped once it has taken twice the time of the best so far, or a second more.
The finalists then take turns. Their first calls are timed in new processes, once the imports are done.
"""

import argparse
import math
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import vrjax as vr
from experiments.benchmarks import peers, race_tasks, timing
from experiments.benchmarks.peers import Solver
from experiments.benchmarks.race_tasks import Task

PINNED = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


class Course(NamedTuple):
    tasks: list[Task]
    target: float  # of relative suboptimality
    most_seconds: float


COURSES = {"narrow": Course(race_tasks.NARROW, 1e-8, 3.0), "wide": Course(race_tasks.WIDE, 1e-6, 10.0)}


class Entry(NamedTuple):
    seconds: float
    name: str
    run: Any


def ours(task: Task, X: Any, y: np.ndarray, budget: int | None, target: float = 0) -> list[np.ndarray]:
    """With no budget, it stops by itself, once it has proved that it is at the target."""
    problem = task.problem(X, y)
    result = vr.solve(problem, tol=target) if budget is None else vr.solve(problem, max_passes=budget, tol=0)
    assert budget is not None or result.converged
    return [np.asarray(part) for part in result.params]


def inputs(solver: Solver, X: Any) -> Iterator[tuple[str, Any]]:
    if "sparse" in solver.takes:
        yield solver.name, scipy.sparse.csr_matrix(X).asformat(solver.sparse_format)
    if "dense" in solver.takes and ("sparse" not in solver.takes or X.nnz > 0.1 * math.prod(X.shape)):
        yield f"{solver.name} (dense)", X.toarray(order=solver.dense_order)


def qualify(
    run: Callable[[int], Any], is_solved: Callable[[Any], bool], limit: float, is_tolerance: bool = False
) -> tuple[float, int] | None:
    """The time and the least budget that solves the task, to within 5%; None if that takes over `limit` seconds."""

    def attempt(budget: int) -> tuple[bool, float]:
        found = []
        seconds = timing.seconds(lambda: found.append(run(budget)))
        return is_solved(found[0]), seconds

    run(1)  # compiles, for those that do
    low, high = 0, 1
    while not (outcome := attempt(high))[0]:
        if outcome[1] > limit or high > 10**5:
            return None
        growth = min(max(1.1 * limit / outcome[1], 1.2), 4)
        low, high = high, high + 3 if is_tolerance else math.ceil(growth * high)  # one far too tight may take hours
    while high - low > max(1, high // 20):
        middle = (low + high) // 2
        low, high, outcome = (low, middle, trial) if (trial := attempt(middle))[0] else (middle, high, outcome)
    return min(outcome[1], attempt(high)[1]), high


def heats(
    X: Any, y: np.ndarray, solvers: Iterable[Solver], is_solved: Callable[[Any], bool], limit: float, verbose: bool
) -> list[Entry]:
    """The entries that finish, the quickest first."""
    entries: list[Entry] = []
    for solver in solvers:
        for name, matrix in inputs(solver, X):
            run = partial(solver.fit, matrix, y)
            try:
                found = qualify(run, is_solved, limit, solver.is_by_tolerance)
            except Exception as error:
                print(f"  {name} does not run: {error!r:.100}", file=sys.stderr)
                continue
            if verbose:
                outcome = f"{1e3 * found[0]:.1f} ms, budget {found[1]}" if found else f"over {1e3 * limit:.0f} ms"
                print(f"  {name}: {outcome}", file=sys.stderr, flush=True)
            if found:
                entries.append(Entry(found[0], name, partial(run, found[1])))
                if not name.startswith(peers.COMPILING):  # or the best peer of a first call could be dropped
                    limit = min(limit, 2 * found[0], found[0] + 1)
    return sorted(entries, key=lambda entry: entry.seconds)


def first_call(task: Task, name: str, X: Any, y: np.ndarray, budget: int) -> float:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    fits = {solver.name: solver.fit for solver in peers.solvers(task, *X.shape)} | {"vrjax": partial(ours, task)}
    time.sleep(0.2)  # for the threads that the imports have left spinning
    return timing.seconds(partial(fits[name.removesuffix(" (dense)")], X, y, budget))


def race(task: Task, course: Course, verbose: bool) -> tuple[float, float]:
    """Prints the task's row, and returns the best peer's time over ours, for a repeated call and for a first."""
    X, y = task.arrays()
    at_zero, least = task.ends(X, y)

    def is_solved(params: Any) -> bool:
        excess = (task.objective(X, y, params) - least) / (at_zero - least)
        if excess < -1e-11:
            raise SystemExit(f"{task}: a solver is below what was taken for the minimum.")
        return excess <= course.target

    own = heats(X, y, [Solver("vrjax", partial(ours, task))], is_solved, course.most_seconds, verbose)
    others = heats(X, y, peers.solvers(task, *X.shape), is_solved, course.most_seconds, verbose)
    prompt = [entry for entry in others if not entry.name.startswith(peers.COMPILING)][:2] or others[:1]
    first, *firsts = (timing.in_new_process(first_call, task, x.name, *x.run.args[-3:]) for x in (own[0], *prompt))
    their_first, others = min(firsts, default=course.most_seconds), others[:2]
    matrix = own[0].run.args[1]
    calls = {entry.name: entry.run for entry in own + others}
    times = timing.best_of(calls | {"by itself": partial(ours, task, matrix, y, None, course.target)}, 3, rest=0.15)
    seconds = min(times[entry.name] for entry in own)
    theirs, name = min(((times[entry.name], entry.name) for entry in others), default=(course.most_seconds, "or more"))
    cells = [str(task), vr.solve(task.problem(matrix, y), max_passes=0).method.name]
    cells += [f"{1e3 * seconds:.1f}", f"{1e3 * times['by itself']:.1f}", f"{1e3 * theirs:.1f} {name}"]
    cells += [f"{theirs / seconds:.2f}", f"{1e3 * first:.0f}", f"{1e3 * their_first:.0f}", f"{their_first / first:.2f}"]
    print(f"| {' | '.join(cells)} |", flush=True)
    return theirs / seconds, their_first / first


def free_the_blas(module: str) -> None:
    """Start again without the settings that would keep the peers from the best BLAS kernel."""
    if any(name in os.environ for name in PINNED):
        free = {name: value for name, value in os.environ.items() if name not in PINNED}
        sys.exit(subprocess.call([sys.executable, "-m", module, *sys.argv[1:]], env=free))


def main() -> None:
    free_the_blas(__spec__.name)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", help="only the problems whose names start so")
    parser.add_argument("--course", choices=list(COURSES), help="only these problems")
    parser.add_argument("--verbose", action="store_true", help="show every solver's time")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    starts = tuple(args.data) or ""
    for name, course in COURSES.items():
        tasks = [task for task in course.tasks if str(task).startswith(starts) or task.data.startswith(starts)]
        if tasks and args.course in (None, name):
            print(f"\nThe {name} problems, to {course.target:g}:\n")
            print("| problem | chosen | ms | proved | best peer, ms | ratio | first call | peer's | ratio |")
            print("|---|---|--:|--:|---|--:|--:|--:|--:|")
            ratios = np.array([race(task, course, args.verbose) for task in tasks])
            for call, column in zip(("Repeated", "First"), ratios.T, strict=True):
                mean = np.exp(np.log(column).mean())
                print(f"\n{call} calls: the least ratio is {column.min():.2f}, and the geometric mean {mean:.2f}.")


if __name__ == "__main__":
    main()

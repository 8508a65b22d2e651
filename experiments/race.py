"""The time from arrays to coefficients at relative suboptimality 1e-8: `solve(problem)` against other libraries.

Each solver gets the least budget that reaches it, and whichever of sparse and dense input suits it better. A peer is
dropped once it has taken twice the time of the best of its kind. The finalists then take turns.
"""

import argparse
import math
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import vrjax as vr
from experiments import data, peers, timing
from experiments.data import Optimum
from experiments.peers import Solver

TASKS = [
    ("a9a", "logistic", "l2"),
    ("w8a", "logistic", "l2"),
    ("w8a", "logistic", "l1"),
    ("w8a", "squared", "l1"),
    ("ijcnn1", "logistic", "l1"),
    ("ijcnn1", "squared", "l1"),
    ("skin_nonskin", "logistic", "l1"),
    ("mushrooms", "logistic", "l2"),
    ("news20_multiclass", "logistic", "l2"),
    ("covtype_binary_scale", "logistic", "l2"),
]
TARGET, MOST_SECONDS = 1e-8, 3.0
PINNED = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


class Entry(NamedTuple):
    seconds: float
    name: str
    run: Callable[[], Any]


def ours(task: Optimum, X: Any, y: np.ndarray, budget: int | None) -> np.ndarray:
    """With no budget, it stops by itself at the default tolerance."""
    problem = vr.linear_problem(X, y, task.loss, l1=task.l1, l2=task.l2)
    result = vr.solve(problem) if budget is None else vr.solve(problem, max_passes=budget, tol=0)
    assert budget is not None or result.converged
    return np.asarray(result.params.coef)


def inputs(solver: Solver, X: Any) -> Iterator[tuple[str, Any]]:
    if not solver.is_dense_only:
        yield solver.name, scipy.sparse.csr_matrix(X).asformat(solver.sparse_format)
    if solver.is_dense_only or X.nnz > 0.1 * math.prod(X.shape):
        yield f"{solver.name} (dense)", X.toarray(order=solver.dense_order)


def qualify(run: Callable[[int], Any], is_solved: Callable[[Any], bool], limit: float) -> tuple[float, int] | None:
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
        low, high = high, 2 * high
    while high - low > max(1, high // 20):
        middle = (low + high) // 2
        low, high, outcome = (low, middle, trial) if (trial := attempt(middle))[0] else (middle, high, outcome)
    return min(outcome[1], attempt(high)[1]), high


def heats(task: Optimum, X: Any, y: np.ndarray, solvers: Iterator[Solver], verbose: bool) -> dict[bool, list[Entry]]:
    """The entries that finish, the quickest first, by whether they are stochastic."""
    entries: dict[bool, list[Entry]] = {True: [], False: []}
    for solver in solvers:
        for name, matrix in inputs(solver, X):
            rivals = entries[True] + ([] if solver.is_stochastic else entries[False])
            limit, run = min([MOST_SECONDS] + [2 * entry.seconds for entry in rivals]), partial(solver.fit, matrix, y)
            try:
                found = qualify(run, lambda coef: task.relative(task.objective(X, y, np.ravel(coef))) <= TARGET, limit)
            except Exception as error:
                print(f"  {name} does not run: {error!r:.100}", file=sys.stderr)
                continue
            if found:
                entries[solver.is_stochastic].append(Entry(found[0], name, partial(run, found[1])))
            if verbose:
                outcome = f"{1e3 * found[0]:.1f} ms, budget {found[1]}" if found else f"over {1e3 * limit:.0f} ms"
                print(f"  {name}: {outcome}", file=sys.stderr, flush=True)
    return {kind: sorted(found, key=lambda entry: entry.seconds) for kind, found in entries.items()}


def race(task: Optimum, verbose: bool) -> tuple[float, float]:
    """Prints the task's row, and returns the ratios to the best stochastic peer and to the best of all."""
    X, y = data.binary_task(task.data)
    jax.clear_caches()
    first = timing.seconds(partial(ours, task, X, y, None))
    own = heats(task, X, y, iter([Solver("vrjax", True, partial(ours, task))]), verbose)[True]
    others = heats(task, X, y, peers.solvers(task, *X.shape), verbose)
    groups = own, others[True][:2], others[True][:2] + others[False][:2]
    finalists = {entry.name: entry.run for group in groups for entry in group}
    times = timing.best_of(
        finalists | {"by itself": partial(ours, task, own[0].run.args[1], y, None)}, repeats=3, rest=0.15
    )
    best = [min(((times[e.name], e.name) for e in group), default=(MOST_SECONDS, "or more")) for group in groups]
    cells = [f"{task.data.split('_')[0]}, {task.loss}, {'l1' if task.l1 else 'l2'}={task.l1 + task.l2:g}"]
    cells += [vr.solve(vr.linear_problem(own[0].run.args[1], y, task.loss, task.l1, task.l2), max_passes=0).method.name]
    cells += [f"{1e3 * best[0][0]:.1f}", f"{1e3 * times['by itself']:.1f}", f"{1e3 * first:.0f}"]
    cells += [
        cell for seconds, name in best[1:] for cell in (f"{1e3 * seconds:.1f} {name}", f"{seconds / best[0][0]:.1f}")
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    return best[1][0] / best[0][0], best[2][0] / best[0][0]


def main() -> None:
    if any(name in os.environ for name in PINNED):  # they would keep the peers from the best BLAS kernel
        free = {name: value for name, value in os.environ.items() if name not in PINNED}
        sys.exit(subprocess.call([sys.executable, "-m", __spec__.name, *sys.argv[1:]], env=free))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", help="only the sets whose names start so")
    parser.add_argument("--verbose", action="store_true", help="show every solver's time")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    known = {(row.data, row.loss, "l1" if row.l1 else "l2"): row for row in data.optima()}
    tasks = [known[task] for task in TASKS if task[0].startswith(tuple(args.data) or "")]
    print("| problem | chosen | warm, ms | to `tol` | first call | best stochastic peer | ratio | best peer | ratio |")
    print("|---|---|--:|--:|--:|---|--:|---|--:|")
    stochastic, any_kind = np.transpose([race(task, args.verbose) for task in tasks])
    print(f"\nAgainst stochastic peers, the least ratio is {stochastic.min():.1f}.")
    print(
        f"Against all, the least is {any_kind.min():.1f}, and the geometric mean {np.exp(np.log(any_kind).mean()):.1f}."
    )


if __name__ == "__main__":
    main()

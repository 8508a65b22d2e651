"""The wide methods' time and memory, at ten times the rows and at ten times the columns, on synthetic sparse rows.

A row has 40 entries at any width, so only the rows add non-zeros. Each case runs for the same passes, in a process of
its own. Memory is how far its peak rises above what the process holds once the run is compiled, on Linux.
"""

import ctypes
import multiprocessing
import re
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import vrjax as vr
from experiments.benchmarks import timing
from vrjax.methods.augmented_lagrangian import AugmentedLagrangian
from vrjax.methods.shrinking_sdca import ShrinkingSdca
from vrjax.methods.working_set import WorkingSet

N, D, ENTRIES, PASSES = 20_000, 20_000, 40, 12
CASES = {
    "working_set, logistic, L1": (WorkingSet, "logistic", 0.1, 0.0),
    "shrinking_sdca, hinge": (ShrinkingSdca, "hinge", 0.0, 1.0),
    "augmented_lagrangian, hinge, L1": (lambda: AugmentedLagrangian(WorkingSet()), "hinge", 0.1, 0.0),
    "saga, 10 classes, L1 and L2": (vr.saga, "multinomial", 0.1, 1.0),
    "saga, Poisson": (vr.saga, "poisson", 0.0, 1.0),
}


def megabytes(name: str) -> float:
    return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(name: str, n: int, d: int) -> tuple[float, float]:
    jax.config.update("jax_enable_x64", True)
    (make, loss, l1, l2), rng = CASES[name], np.random.default_rng(0)
    places = ((np.arange(ENTRIES) + rng.random((n, ENTRIES))) * (d // ENTRIES)).astype(np.int32)
    values = rng.normal(size=n * ENTRIES) / np.sqrt(ENTRIES)
    X = scipy.sparse.csr_array((values, places.ravel(), ENTRIES * np.arange(n + 1)), (n, d))
    scores = X @ rng.normal(size=d) + rng.normal(size=n)
    y = {"multinomial": np.digitize(scores, np.linspace(-2, 2, 9)), "poisson": rng.poisson(np.exp(scores / 4))}
    problem = vr.linear_problem(X, y.get(loss, scores > 0), loss, l1 / n, l2 / n, intercept=True)
    vr.solve(problem, make(), max_passes=0, tol=0)
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, passes = megabytes("VmRSS"), vr.solve(problem, make(), max_passes=PASSES, tol=0).passes
    peak = megabytes("VmHWM") - before
    seconds = min(timing.seconds(lambda: vr.solve(problem, make(), max_passes=PASSES, tol=0)) for _ in range(2))
    return 1e3 * seconds / float(passes), peak


def main() -> None:
    print("| method | ms a pass | ten times the rows | the columns | MB | ten times the rows | the columns |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in CASES:
            found = np.array([pool.apply(measure, (name, n, d)) for n, d in ((N, D), (10 * N, D), (N, 10 * D))])
            cells = [f"{base:.1f} | {rows / base:.1f}x | {columns / base:.1f}x" for base, rows, columns in found.T]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

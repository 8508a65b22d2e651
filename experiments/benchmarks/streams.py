"""A logistic fit of a file of correlated rows that is sorted by its label: as a stream, in memory, and by SciPy.

Each fit is a first call in a new process, from the memory map to the answer. It needs Linux, and room for the file.
"""

import argparse
import contextlib
import re
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize
from scipy.special import expit

import vrjax as vr
from experiments.benchmarks import timing
from experiments.benchmarks.race import free_the_blas

COLUMNS, ROWS_A_BLOCK, L2 = 100, 2**15, 1e-6
MOST_SECONDS = 60


def write(folder: Path, gigabytes: float) -> None:
    """Neighbouring columns have a correlation of 0.95. All the negative rows come first."""
    n, rng = int(gigabytes * 1e9 / 8 / COLUMNS), np.random.default_rng(0)
    root = np.linalg.cholesky(0.95 ** np.abs(np.subtract.outer(*[np.arange(COLUMNS)] * 2)))
    coef, ends = rng.normal(size=COLUMNS) / 5, [0, n]
    X = np.lib.format.open_memmap(folder / "X.npy", "w+", float, (n, COLUMNS))
    while ends[0] < ends[1]:
        rows = rng.standard_normal((min(ROWS_A_BLOCK, ends[1] - ends[0]), COLUMNS)) @ root.T
        is_positive = rows @ coef + rng.logistic(size=len(rows)) > 0
        low, high = ends[0] + np.sum(~is_positive), ends[1] - np.sum(is_positive)
        X[ends[0] : low], X[high : ends[1]], ends = rows[~is_positive], rows[is_positive], [low, high]
    X.flush()
    np.save(folder / "y.npy", np.where(np.arange(n) < ends[0], -1.0, 1.0))


class Counted:
    def __init__(self, rows: Any) -> None:
        self.rows, self.shape, self.reads = rows, rows.shape, 0.0

    def __getitem__(self, where: slice) -> Any:
        rows = self.rows[where]
        self.reads += len(rows) / len(self.rows)
        return rows


@contextlib.contextmanager
def private_memory() -> Iterator[list[int]]:
    """The kilobytes that no file backs, every few milliseconds."""
    found, is_over = [], threading.Event()

    def watch() -> None:
        while not found or not is_over.wait(0.005):
            found.append(int(re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[0]))

    thread = threading.Thread(target=watch)
    thread.start()
    time.sleep(0.02)
    try:
        yield found
    finally:
        is_over.set()
        thread.join()


def as_linear(X: Any, y: Any) -> Any:
    return vr.linear_problem(X, y, l2=L2)


def as_finite_sum(X: Any, y: Any) -> Any:
    return vr.finite_sum(lambda w, row: jax.nn.softplus(-row[1] * (row[0] @ w)), (X, y), np.zeros(COLUMNS), l2=L2)


def ours(folder: Path, build: Callable[[Any, Any], Any], is_streamed: bool) -> tuple[float, list[str]]:
    jax.config.update("jax_enable_x64", True)
    X, y = (np.load(folder / name, mmap_mode="r") for name in ("X.npy", "y.npy"))
    source = Counted(X)
    with private_memory() as kilobytes:
        began = time.perf_counter()
        result = vr.solve(build(vr.stream(source) if is_streamed else X, y))
        seconds = time.perf_counter() - began
    assert result.converged, result
    counts = [f"{float(result.passes):.1f}", f"{source.reads:.1f}" if is_streamed else ""]
    return float(result.objective), [*counts, f"{seconds:.1f}", f"{(max(kilobytes) - kilobytes[0]) / 1024:.0f}"]


def by_scipy(folder: Path, minimum: float) -> list[str]:
    """Until its relative suboptimality is 1e-8, which it is told."""
    X, y = (np.load(folder / name, mmap_mode="r") for name in ("X.npy", "y.npy"))
    excesses, began = [], time.perf_counter()

    def objective(coef: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = 0.0, np.zeros(COLUMNS)
        for rows, labels in (
            (X[k : k + ROWS_A_BLOCK], y[k : k + ROWS_A_BLOCK]) for k in range(0, len(y), ROWS_A_BLOCK)
        ):
            margins = labels * (rows @ coef)
            loss, gradient = loss + np.logaddexp(0, -margins).sum(), gradient - (labels * expit(-margins)) @ rows
        value = loss / len(y) + L2 / 2 * coef @ coef
        excesses.append((value - minimum) / (np.log(2) - minimum))
        if excesses[-1] <= 1e-8 or time.perf_counter() - began > MOST_SECONDS:
            raise StopIteration
        return value, gradient / len(y) + L2 * coef

    with private_memory() as kilobytes, contextlib.suppress(StopIteration):
        scipy.optimize.minimize(objective, np.zeros(COLUMNS), jac=True, method="L-BFGS-B", tol=0)
    seconds = f"{time.perf_counter() - began:.1f}" + f" (stopped at {min(excesses):.0e})" * bool(min(excesses) > 1e-8)
    return [str(len(excesses)), str(len(excesses)), seconds, f"{(max(kilobytes) - kilobytes[0]) / 1024:.0f}"]


def main() -> None:
    free_the_blas(__spec__.name)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "gigabytes", type=float, nargs="*", default=[2, 8], help="only the first is also fitted in memory"
    )
    sizes = parser.parse_args().gigabytes
    print("| GB | fit | passes | times read | seconds | private MB |\n|--:|---|--:|--:|--:|--:|")
    for size in sizes:
        with tempfile.TemporaryDirectory() as name:
            write(folder := Path(name), size)
            for kind, build in ("`linear_problem`", as_linear), ("`finite_sum`", as_finite_sum):
                for is_streamed in (True, False) if size == sizes[0] else (True,):
                    minimum, cells = timing.in_new_process(ours, folder, build, is_streamed)
                    print(
                        f"| {size:g} | {kind}, {'streamed' if is_streamed else 'in memory'} | {' | '.join(cells)} |",
                        flush=True,
                    )
            if size == sizes[0]:
                cells = timing.in_new_process(by_scipy, folder, minimum)
                print(f"| {size:g} | SciPy's L-BFGS-B, in blocks | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

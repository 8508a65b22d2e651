"""Ten times the rows: the time of a pass, how near it is to only reading them, and the peak memory (on Linux)."""

import re
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import vrjax as vr
from experiments.benchmarks import timing
from experiments.benchmarks.pass_speed import ours

SIZES = (400_000, 4_000_000)
METHODS = {
    "the default": None,
    "newton": vr.newton(),
    "point_saga": vr.point_saga(sampler=vr.samplers.shuffled()),
    "saga": vr.saga(),
}


def synthetic(n: int, sparse: bool) -> tuple[Any, np.ndarray]:
    """20 entries a row, of 20 or 200 columns."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 20))
    y = X[:, 0] + rng.standard_normal(n) > 0
    if not sparse:
        return X, y
    columns = rng.integers(0, 10, (n, 20), np.int32) + 10 * np.arange(20, dtype=np.int32)
    return scipy.sparse.csr_array((X.ravel(), columns.ravel(), 20 * np.arange(n + 1, dtype=np.int32)), (n, 200)), y


def arrays(X: Any) -> list[np.ndarray]:
    return [X.data, X.indices, X.indptr] if scipy.sparse.issparse(X) else [X]


def read_once(X: Any) -> None:
    for array in arrays(X):
        array.view(np.uint32).max()


def resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def peak_memory(name: str, sparse: bool) -> float:
    """Over the size of the data. It includes the caller's own copy, and compiling."""
    vr.solve(vr.linear_problem(*synthetic(1000, sparse), l2=1e-4), METHODS[name], max_passes=1)
    interpreter = resident("VmRSS")
    X, y = synthetic(SIZES[1], sparse)
    jax.block_until_ready(
        vr.solve(vr.linear_problem(X, y, l2=1e-4), METHODS[name], max_passes=4 if METHODS[name] else 1000)
    )
    return (resident("VmHWM") - interpreter) / sum(array.nbytes for array in [*arrays(X), y])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 3:
        print(f"{peak_memory(sys.argv[1], sys.argv[2] == 'True'):.3f}")
        return
    print("| rows | method | ms a pass, n=4e5 | n=4e6 | ratio | over one core's reading | peak memory over data |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for sparse in (False, True):
        tasks = {n: synthetic(n, sparse) for n in SIZES}
        problems = {n: vr.linear_problem(*task, l2=1e-4) for n, task in tasks.items()}
        (reading,) = timing.best_of({"read": partial(read_once, tasks[SIZES[1]][0])}).values()
        for name, method in METHODS.items():
            runs = {n: partial(ours, method, problem) for n, problem in problems.items()}
            few, many = (3, 7) if name in ("newton", "the default") else (1, 3)
            made = float(runs[SIZES[1]](many).passes - runs[SIZES[1]](few).passes)
            small, large = (seconds * (many - few) / made for seconds in timing.per_unit(runs, few, many, 3).values())
            peak = subprocess.check_output([sys.executable, "-m", __spec__.name, name, str(sparse)], text=True).strip()
            cells = f"{1e3 * small:.1f} | {1e3 * large:.0f} | {large / small:.1f} | {large / reading:.1f} | {peak}"
            print(f"| {'CSR' if sparse else 'dense'} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()

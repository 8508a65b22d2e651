"""A first `solve`, and a second `vrjax compare`, each in a new process, and optionally beside another checkout's.

That one needs its kernel built in place. The two take turns, and each time is the median of its rounds.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.benchmarks import timing

COMMAND = "import runpy; runpy.run_module('vrjax', run_name='__main__')"
SOLVE = """
import time, jax, numpy as np, scipy.sparse, vrjax as vr
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
X = {}
y = X @ rng.normal(size=X.shape[1]) + rng.normal(size=X.shape[0]) > 0
began = time.perf_counter()
result = jax.block_until_ready({})
print(time.perf_counter() - began)
assert result.converged
"""
DENSE = "rng.normal(size=(20000, 30)) / 4"
SPARSE = "scipy.sparse.random_array((20000, {}), density={}, random_state=rng).tocsr()"
OWN = "vr.finite_sum(lambda w, row: jax.nn.softplus((1 - 2 * row[1]) * row[0] @ w), (X, y), np.zeros(30), l2=1e-3)"
CASES = {
    "30 dense columns": (DENSE, "vr.solve(vr.linear_problem(X, y, l2=1e-3, intercept=True))"),
    "120 sparse columns": (SPARSE.format(120, 0.1), "vr.solve(vr.linear_problem(X, y, l2=1e-4))"),
    "30 dense columns, `saga()`": (DENSE, "vr.solve(vr.linear_problem(X, y, l2=1e-3), vr.saga())"),
    "20,000 sparse columns, L1": (SPARSE.format(20000, 0.002), "vr.solve(vr.linear_problem(X, y, l1=1e-4))"),
    "30 dense columns, `finite_sum`": (DENSE, f"vr.solve({OWN})"),
    "the same, inside `jit`": (DENSE, f"jax.jit(vr.solve)({OWN})"),
}


def seconds(checkout: Path, case: str | None, folder: str) -> float:
    environment = os.environ | {"XDG_CACHE_HOME": folder}
    code = timing.importing_from(checkout) + (COMMAND if case is None else SOLVE.format(*CASES[case]))
    began = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", code, "compare"], cwd=folder, env=environment)
    return time.perf_counter() - began if case is None else float(printed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, nargs="?", help="another checkout's folder")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    checkouts = [Path(__file__).parents[2], *([args.other.resolve()] if args.other else [])]
    print("| first call | seconds | the other's | ratio |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        seconds(checkouts[0], None, folder)
        for case in (*CASES, None):
            rounds = [[seconds(checkout, case, folder) for checkout in checkouts] for _ in range(args.rounds)]
            ours, *others = map(statistics.median, zip(*rounds, strict=True))
            against = "".join(f" {theirs:.2f} | {ours / theirs:.2f} |" for theirs in others)
            print(f"| {case or 'a second `vrjax compare`'} | {ours:.2f} |{against}", flush=True)


if __name__ == "__main__":
    main()

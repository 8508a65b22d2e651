"""One process runs SAGA on problems of 1,000 different shapes, and prints its mappings and its memory, on Linux."""

import re
from pathlib import Path

import numpy as np

import vrjax as vr

SHAPES = 1000


def main() -> None:
    rng = np.random.default_rng(0)
    print("| shapes | mappings | MB |\n|--:|--:|--:|")
    for count in range(1, SHAPES + 1):
        X = rng.normal(size=(100 + count, 3 + count % 7))
        assert vr.solve(vr.linear_problem(X, X[:, 0] > 0, l2=0.01), vr.saga()).converged
        if count in (1, 50) or count % 100 == 0:
            mappings = Path("/proc/self/maps").read_bytes().count(b"\n")
            kilobytes = int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1])
            print(f"| {count} | {mappings} | {kilobytes / 1024:.0f} |", flush=True)


if __name__ == "__main__":
    main()

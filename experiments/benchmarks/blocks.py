"""A pass of `solve` on the JAX path in blocks of steps, against the same pass one step at a time."""

from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import vrjax as vr
from experiments.benchmarks import timing
from vrjax.backends import step_blocks

N, D = 50_000, 22
METHODS = {
    "`saga`": vr.saga(0.01),
    "`saga`, batches of 32": vr.saga(0.1, batch_size=32),
    "`svrg`": vr.svrg(0.01),
    "`point_saga`, shuffled": vr.point_saga(0.01, vr.samplers.shuffled()),
}


def run(problem: vr.Problem, method: vr.Method, passes: int) -> Any:
    return vr.solve(problem, method, max_passes=passes, tol=0, backend="jax").params


def main() -> None:
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(N + 1, D)).astype(np.float32), rng.integers(2, size=N + 1)
    # One row apart, so that each has a compiled program of its own.
    problems = {"single": vr.linear_problem(X[:-1], y[:-1], l2=1e-4), "blocks": vr.linear_problem(X, y, l2=1e-4)}
    print(f"| jax {jax.__version__} | single steps, ms a pass | in blocks | ratio |\n|---|--:|--:|--:|")
    for name, method in METHODS.items():
        with mock.patch.object(step_blocks, "_FEWEST_TERMS_ON_A_CPU", N + 1):
            times = timing.per_unit({how: partial(run, problem, method) for how, problem in problems.items()}, 3, 12, 3)
        single, whole = (1e3 * seconds for seconds in times.values())
        print(f"| {name} | {single:.1f} | {whole:.1f} | {single / whole:.1f} |", flush=True)


if __name__ == "__main__":
    main()

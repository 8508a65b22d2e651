"""A step in a user's own `lax.scan` at n = 1e4 and 1e6, the memory that it needs, and a first solve's compile time."""

import subprocess
import sys
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import lax

import vrjax as vr
from experiments.benchmarks import timing

METHODS = {
    "saga": vr.saga(),
    "svrg": vr.svrg(),
    "svrg++nus": vr.svrg_plus_plus(sampler=vr.samplers.lipschitz(), epoch_length=10**6),
    "point_saga": vr.point_saga(),
}
STEPS = 50_000


def make_problem(n: int, sparse: bool) -> Any:
    rng = np.random.default_rng(0)
    if sparse:
        columns = rng.integers(0, 9, (n, 14)) + 9 * np.arange(14)
        X = scipy.sparse.csr_array((rng.normal(size=14 * n), columns.ravel(), 14 * np.arange(n + 1)))
    else:
        X = rng.normal(size=(n, 22))
    return vr.linear_problem(X, rng.random(n) < 0.5, l2=1e-4)


@partial(jax.jit, static_argnames="steps")
def scan(problem: Any, method: vr.Method, state: Any, steps: int) -> Any:
    return lax.scan(lambda state, _: (method.step(problem, state)[0], None), state, length=steps)[0]


def first_solve(name: str, backend: Any) -> float:
    """What a first call takes beyond a second: tracing and compiling."""
    call = partial(vr.solve, make_problem(10**4, sparse=True), METHODS[name], max_passes=1, backend=backend)
    return timing.seconds(call) - timing.seconds(call)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 3:
        print(f"{first_solve(*sys.argv[1:]):.1f}")
        return
    print(f"jax {jax.__version__}\n\n| rows | method | ns at n=1e4 | ns at n=1e6 | ratio | bytes a row |")
    print("|---|---|--:|--:|--:|--:|")
    for sparse in (False, True):
        problems = {n: make_problem(n, sparse) for n in (10**4, 10**6)}
        for name, method in METHODS.items():
            init = jax.jit(method.init)
            runs = {n: partial(scan, p, method, init(p, jax.random.key(0))) for n, p in problems.items()}
            small, large = timing.per_unit(runs, STEPS // 5, STEPS).values()
            memory = scan.lower(*runs[10**6].args, STEPS).compile().memory_analysis()
            per_row = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 10**6
            cells = f"{small * 1e9:.0f} | {large * 1e9:.0f} | {large / small:.1f} | {per_row:.0f}"
            print(f"| {'CSR, 14 of 126' if sparse else 'dense, 22'} | {name} | {cells} |", flush=True)
    print("\n| first solve, in a new process | kernel, s | JAX, s |\n|---|--:|--:|")
    for name in METHODS:
        commands = ([sys.executable, "-m", __spec__.name, name, backend] for backend in ("native", "jax"))
        print(f"| {name} |", " | ".join(subprocess.check_output(c, text=True).strip() for c in commands), "|")


if __name__ == "__main__":
    main()

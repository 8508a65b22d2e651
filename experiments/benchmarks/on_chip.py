"""The sweep and race tables for JAX's default device. The data is synthetic and float32, so nothing is downloaded.

The race is the time from arrays on the device to relative suboptimality 1e-4, warm, with the least budget that
suffices. The peer is `optax.lbfgs` on the same device, as one compiled loop.

A sweep is also timed with and without XLA's command buffers for loops, each in a new process. With them, a GPU runs a
whole loop as one CUDA graph. Other devices ignore the flag.
"""

import argparse
import os
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import vrjax as vr
from experiments.benchmarks import sweep_speed, timing
from experiments.benchmarks.race import qualify

L2, TARGET, MOST_SECONDS = 1e-5, 1e-4, 10.0
SHAPES = (1_000_000, 128), (200_000, 1024)
COMMAND_BUFFERS = {
    "without": "--xla_gpu_enable_command_buffer=-WHILE,-CONDITIONAL",
    "with": "--xla_gpu_enable_command_buffer=+WHILE,+CONDITIONAL",
}
METHODS = {
    "`solve(problem)`": None,
    "`saga`, batches of 256": vr.saga(batch_size=256),
    "`svrg`, batches of 256": vr.svrg(batch_size=256),
    "`preconditioned_svrg`": vr.preconditioned_svrg(),
}


@jax.jit
def objective(coef: Array, X: Array, y: Array) -> Array:
    return jnp.mean(jax.nn.softplus(-y * jnp.matmul(X, coef, precision="highest"))) + L2 / 2 * jnp.sum(coef**2)


@jax.jit
def lbfgs(X: Array, y: Array, iterations: int) -> Array:
    optimiser, function, start = optax.lbfgs(), partial(objective, X=X, y=y), jnp.zeros(X.shape[1], X.dtype)

    def step(_: Array, run: Any) -> Any:
        value, gradient = optax.value_and_grad_from_state(function)(run[0], state=run[1])
        updates, state = optimiser.update(gradient, run[1], run[0], value=value, grad=gradient, value_fn=function)
        return run[0] + updates, state

    return lax.fori_loop(0, iterations, step, (start, optimiser.init(start)))[0]


def ours(method: vr.Method | None, X: Array, y: Array, passes: int) -> Array:
    return vr.solve(vr.linear_problem(X, y, l2=L2), method, max_passes=passes, tol=0).params.coef


def race(n: int, d: int) -> None:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d), np.float32) * np.geomspace(0.03, 1, d, dtype=np.float32)
    X, y = jax.device_put((X, np.sign(X @ rng.normal(size=d) * 6 / d**0.5 + rng.logistic(size=n)).astype(np.float32)))
    best = float(objective(lbfgs(X, y, 200), X, y))
    goal, limit, peer = best + TARGET * (np.log(2) - best), MOST_SECONDS, None
    solvers = {"`optax.lbfgs`": lbfgs} | {name: partial(ours, method) for name, method in METHODS.items()}
    for name, solver in solvers.items():
        run = partial(solver, X, y)
        found = qualify(
            lambda budget, run=run: run(budget).block_until_ready(), lambda coef: objective(coef, X, y) <= goal, limit
        )
        seconds = timing.best_of({name: partial(run, found[1])}, 3)[name] if found else np.inf
        peer = peer or seconds
        shown = f"{1e3 * seconds:.0f} | {peer / seconds:.1f}" if found else f"over {1e3 * limit:.0f} |"
        print(f"| {n:,} x {d} | {name} | {shown} |", flush=True)


def sweep_seconds(rows: int) -> tuple[float, float]:
    """Of the first call, and of a repeated one."""
    problem, grid = sweep_speed.synthetic(rows), {"step_size": np.geomspace(0.01, 10, 32)}
    run = partial(vr.sweep, problem, vr.saga(batch_size=64), grid, max_passes=3, tol=0, backend="jax")
    return timing.seconds(run), timing.best_of({"sweep": run}, 3)["sweep"]


def command_buffers(rows: int) -> None:
    print("| command buffers for loops | first, ms | repeated, ms |\n|---|--:|--:|")
    for name, flag in COMMAND_BUFFERS.items():
        with mock.patch.dict(os.environ, XLA_FLAGS=f"{os.environ.get('XLA_FLAGS', '')} {flag}"):
            first, repeated = timing.in_new_process(sweep_seconds, rows)
        print(f"| {name} | {1e3 * first:.0f} | {1e3 * repeated:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1, help="of the rows; a small one shows that it runs")
    share = parser.parse_args().share
    command_buffers(round(100_000 * share))  # before this process takes the chip
    print(
        f"\n{jax.devices()[0].device_kind}, jax {jax.__version__}\n\n"
        "| sweep | ms | against, ms | ratio |\n|---|---|---|--:|"
    )
    sweep_speed.on_accelerator(round(100_000 * share))
    print("\n| logistic regression | solver | ms | L-BFGS's time over it |\n|---|---|--:|--:|")
    for n, d in SHAPES:
        race(round(n * share), d)


if __name__ == "__main__":
    main()

"""The sweep and race tables for JAX's default device. The data is synthetic and float32, so nothing is downloaded.

The race is the time from arrays on the device to relative suboptimality 1e-4, each entry in a new process. The peer is
`optax.lbfgs` on the same device, as one compiled loop. It and the named methods get the least budget that suffices, and
their first call is the repeated one plus what compiling added to a call with a budget of 1. The default method runs as
users call it, so it also has to find out when to stop.

A sweep is also timed with and without XLA's command buffers for loops, each in a new process. With them, a GPU runs a
whole loop as one CUDA graph. Other devices ignore the flag.
"""

import argparse
import os
from collections.abc import Callable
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
SHAPES = (20_000, 32), (1_000_000, 128), (200_000, 1024)
COMMAND_BUFFERS = {
    "without": "--xla_gpu_enable_command_buffer=-WHILE,-CONDITIONAL",
    "with": "--xla_gpu_enable_command_buffer=+WHILE,+CONDITIONAL",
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


def named(method: Callable[[], vr.Method], X: Array, y: Array, passes: int) -> Array:
    return vr.solve(vr.linear_problem(X, y, l2=L2), method(), max_passes=passes, tol=0).params.coef


def default_for_linear(X: Array, y: Array, _: int) -> Array:
    return vr.solve(vr.linear_problem(X, y, l2=L2)).params.coef


def default_for_own(X: Array, y: Array, _: int) -> Array:
    def loss(coef: Array, row: tuple[Array, Array]) -> Array:
        return jax.nn.softplus(-row[1] * (row[0] @ coef))

    return vr.solve(vr.finite_sum(loss, (X, y), np.zeros(X.shape[1], X.dtype), l2=L2)).params


SOLVERS = {
    "`optax.lbfgs`": lbfgs,
    "the default, `linear_problem`": default_for_linear,
    "the default, `finite_sum`": default_for_own,
    "`preconditioned_svrg`": partial(named, vr.preconditioned_svrg),
    "`saga`, batches of 256": partial(named, partial(vr.saga, batch_size=256)),
    "`svrg`, batches of 256": partial(named, partial(vr.svrg, batch_size=256)),
}


def entry(name: str, n: int, d: int, goal: float | None) -> tuple[float, float, float]:
    """The seconds of the first call and of a repeated one; and the objective to reach, which the peer works out."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d), np.float32) * np.geomspace(0.03, 1, d, dtype=np.float32)
    y = np.sign(X @ (rng.normal(size=d) * 6 / d**0.5).astype(np.float32) + rng.logistic(size=n)).astype(np.float32)
    X, y = jax.block_until_ready(jax.device_put((X, y)))
    run = partial(SOLVERS[name], X, y)
    compiling = timing.seconds(partial(run, 1)) - timing.seconds(partial(run, 1))
    if goal is None:
        best = float(objective(lbfgs(X, y, 200), X, y))
        goal = best + TARGET * (np.log(2) - best)
    found = qualify(lambda budget: run(budget).block_until_ready(), lambda x: objective(x, X, y) <= goal, MOST_SECONDS)
    repeated = timing.best_of({name: partial(run, found[1])}, 3)[name] if found else np.inf
    return compiling + repeated, repeated, goal


def race(n: int, d: int) -> None:
    goal, peer = None, None
    for name in SOLVERS:
        first, repeated, goal = timing.in_new_process(entry, name, n, d, goal)
        peer = peer or (first, repeated)
        shown = f"{first:.2f} | {peer[0] / first:.2f} | {1e3 * repeated:.0f} | {peer[1] / repeated:.2f}"
        print(f"| {n:,} x {d} | {name} | {shown if repeated < np.inf else 'not reached | | |'} |", flush=True)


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
    command_buffers(round(100_000 * share))
    print("\n| logistic regression | solver | first, s | L-BFGS's over it | repeated, ms | L-BFGS's over it |")
    print("|---|---|--:|--:|--:|--:|")
    for n, d in SHAPES:
        race(round(n * share), d)
    print(f"\n{jax.devices()[0].device_kind}, jax {jax.__version__}")  # only now, since this process keeps the chip
    print("\n| sweep | ms | against, ms | ratio |\n|---|---|---|--:|")
    sweep_speed.on_accelerator(round(100_000 * share))


if __name__ == "__main__":
    main()

"""A sweep of Adam's learning rate for three networks, against the same runs written by hand.

Each entry runs in a new process, twice, in float32, and ends with every run's loss on all the data. The peers are
`vmap` of a scanned run, a Python loop over that run, and a Python loop over a jitted step.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vrjax as vr
from experiments.benchmarks import networks, timing
from experiments.benchmarks.networks import Network

BATCH, PASSES = 32, 5


class Task(NamedTuple):
    network: Network
    data: tuple[np.ndarray, np.ndarray]
    rates: np.ndarray
    seeds: int

    def loss(self, params: Any, example: Any) -> Any:
        return self.network.losses(params, jax.tree.map(lambda x: x[None], example))[0][0]


def task(name: str) -> Task:
    rng, rates = np.random.default_rng(0), np.geomspace(1e-4, 1e-2, 8)
    if name == "transformer":
        tokens = rng.integers(0, 8, (1024, 33), np.int32).cumsum(axis=1, dtype=np.int32) % 64
        return Task(networks.transformer(64, 32, 32, 2), (tokens[:, :-1], tokens[:, 1:]), rates, 1)
    X = rng.standard_normal((8192 if name == "MLP" else 2048, 784), np.float32)
    data = X, (X @ rng.normal(size=(784, 10))).argmax(axis=1).astype(np.int32)
    return (
        Task(networks.mlp(784, 64, 10), data, rates, 2)
        if name == "MLP"
        else Task(networks.cnn(8, 16, 32, 10), data, rates, 1)
    )


def by_sweep(own: Task) -> Callable[[], Any]:
    def run() -> np.ndarray:
        problem = vr.finite_sum(own.loss, own.data, own.network.start(0))
        adam = vr.from_optax(optax.adam, batch_size=BATCH)
        return vr.sweep(problem, adam, {"learning_rate": own.rates}, own.seeds, max_passes=PASSES, tol=0).objective

    return run


def by_hand(way: str, own: Task) -> Callable[[], Any]:
    n, start = len(own.data[0]), own.network.start(0)

    def loss(params: Any, batch: Any) -> Any:
        return own.network.losses(params, batch)[0].mean()

    def step(run: Any, indices: Any, rate: Any, data: Any) -> Any:
        updates, state = optax.adam(rate).update(jax.grad(loss)(run[0], [x[indices] for x in data]), run[1])
        return optax.apply_updates(run[0], updates), state

    def batches(seed: Any) -> Any:
        return jax.random.randint(jax.random.key(seed), (PASSES * n // BATCH, BATCH), 0, n)

    def scanned(rate: Any, seed: Any, data: Any) -> Any:
        run = start, optax.adam(rate).init(start)
        return loss(jax.lax.scan(lambda run, rows: (step(run, rows, rate, data), None), run, batches(seed))[0][0], data)

    one_step, whole_loss = jax.jit(step, donate_argnums=0), jax.jit(loss)

    def stepwise(rate: Any, seed: int, data: Any) -> Any:
        run = jax.tree.map(jnp.copy, (start, optax.adam(rate).init(start)))
        for rows in np.random.default_rng(seed).integers(0, n, (PASSES * n // BATCH, BATCH), np.int32):
            run = one_step(run, rows, rate, data)
        return whole_loss(run[0], data)

    mapped = jax.jit(jax.vmap(jax.vmap(scanned, (None, 0, None)), (0, None, None)))
    single = jax.jit(scanned) if way == "loop over runs" else stepwise

    def run() -> np.ndarray:
        data, rates = jax.device_put(own.data), own.rates.astype(np.float32)
        if way == "vmap":
            return np.asarray(mapped(rates, np.arange(own.seeds), data))
        return np.array([[single(rate, seed, data) for seed in range(own.seeds)] for rate in rates])

    return run


PEERS = {way: partial(by_hand, way) for way in ("vmap", "loop over runs", "loop over steps")}


def timed(name: str, way: str) -> tuple[float, float]:
    """The first call, and the quicker of two more."""
    run = (PEERS | {"sweep": by_sweep})[way](task(name))
    return timing.seconds(run), min(timing.seconds(run) for _ in range(2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=["MLP", "CNN", "transformer"])
    print(f"| network | call | `sweep` | {' | '.join(PEERS)} | over the fastest |\n|---|---|{'--:|' * 5}")
    for name in parser.parse_args().networks:
        times = np.array([timing.in_new_process(timed, name, way) for way in ("sweep", *PEERS)])
        for call, row in zip(("first", "repeated"), times.T, strict=True):
            print(
                f"| {name} | {call} | {' | '.join(f'{x:.2f}' for x in row)} | {row[0] / row[1:].min():.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()

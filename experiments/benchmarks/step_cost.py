"""What a whole training step costs with importance sampling, in plain Adam steps, and in their peak memory."""

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np

import vrjax as vr
from experiments.benchmarks import networks, timing
from experiments.benchmarks.networks import Loop, Network

N, BATCH_SIZE = 10_000, 128
LOOPS = {
    "plain": Loop(),
    "`vrb()`, exact norms": Loop(vr.samplers.vrb(), has_exact_norms=True),
    "`systematic()`, exact norms": Loop(vr.samplers.systematic(), has_exact_norms=True),
    "`systematic()`, free score": Loop(vr.samplers.systematic()),
}


def report(name: str, network: Network, examples: Any, steps: int, rounds: int) -> None:
    """In each round, every loop takes these steps. The median of the rounds' ratios holds up on a noisy machine."""
    examples, params = jax.device_put(examples), network.start(0)
    schedule = np.random.default_rng(0).integers(N, size=(steps, BATCH_SIZE)), np.full(steps, 1e-4, np.float32)
    runs, peaks = {}, {}
    for label, loop in LOOPS.items():
        run = network.start(0), loop.optimiser(N, BATCH_SIZE).init(params)
        step = jax.jit(partial(loop.step, network), donate_argnums=0).lower(run, examples, *(x[0] for x in schedule))
        memory, runs[label] = step.compile().memory_analysis(), [loop.trainer(network), run]
        peaks[label] = memory.temp_size_in_bytes + memory.output_size_in_bytes

    def advance(run: list[Any]) -> Any:
        run[1] = run[0](run[1], examples, *schedule)
        return run[1]

    seconds = np.array([[timing.seconds(partial(advance, run)) for run in runs.values()] for _ in range(rounds + 1)])[
        1:
    ]
    ratios = dict(zip(LOOPS, np.median(seconds / seconds[:, :1], axis=0), strict=True))
    cells = [name, f"{sum(leaf.size for leaf in jax.tree.leaves(params)):,}"]
    cells += [f"{1e3 * np.median(seconds[:, 0]) / steps:.2f} ms, {peaks['plain'] / 1e6:.0f} MB"]
    cells += [f"{ratios[label]:.2f}, {peaks[label] / peaks['plain']:.2f}" for label in list(LOOPS)[1:]]
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the models whose names start so")
    starts, rng = tuple(parser.parse_args().names) or "", np.random.default_rng(0)
    images, text = (rng.random((N, 784), np.float32), rng.integers(10, size=N)), rng.integers(1000, size=(N, 65))
    print(f"| jax {jax.__version__} | parameters | {' | '.join(LOOPS)} |\n|---{'|--:' * (len(LOOPS) + 1)}|")
    for name, *case in (
        ("MLP", networks.mlp(784, 256, 256, 10), images, 40, 61),
        ("CNN", networks.cnn(32, 64, 128, 10), images, 3, 61),
        ("transformer", networks.transformer(1000, 64, 128, 2), (text[:, :-1], text[:, 1:]), 1, 11),
    ):
        if name.startswith(starts):
            report(name, *case)


if __name__ == "__main__":
    main()

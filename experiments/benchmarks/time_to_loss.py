"""Seconds to a training loss on four real tasks: importance sampling against Adam on reshuffled data.

Every contender picks its learning rate and schedule from the same grid, on seeds of their own. The samplers keep their
default settings. Compiling and scoring are off the clock.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import vrjax as vr
from experiments import data
from experiments.benchmarks import networks
from experiments.benchmarks.networks import Loop, Network
from experiments.papers import figures

BATCH_SIZE, SEEDS, TUNING_SEEDS, RECORDS = 64, range(5), (100, 101), 100
RATES = 5e-3, 1e-2, 2.5e-3, 2e-2, 1e-3  # the likelier ones first, so that the others are dropped early
# A cosine falls to a tenth over this share of the task's most steps. An infinite one is a constant rate.
HORIZONS = 0.33, 0.22, 0.5, 0.15, 0.1, math.inf
LOOPS = {
    "reshuffled": Loop(),
    "systematic, free score": Loop(vr.samplers.systematic()),
    "VRB, exact norms": Loop(vr.samplers.vrb(), has_exact_norms=True),
}


class Task(NamedTuple):
    network: Network
    training: Any
    held_out: Any
    target: float
    most_steps: int

    @staticmethod
    def of(network: Network, X: np.ndarray, y: np.ndarray, *goal: Any) -> "Task":
        parts = np.split(np.random.default_rng(0).permutation(len(y)), [len(y) * 4 // 5])
        return Task(network, *(jax.device_put((X[at].astype("float32"), y[at].astype("int32"))) for at in parts), *goal)


def _images(*names: str) -> list[np.ndarray]:
    files = [np.load(data.folder() / f"{name}.npz") for name in names]
    return [np.concatenate([file[part] for file in files]) for part in "Xy"]


def mnist(share_of_rare_digits: float, most_steps: int) -> Task:
    X, y = _images("mnist_test_10k", "mnist_5k")
    is_kept = (y < 5) | (np.random.default_rng(0).random(len(y)) < share_of_rare_digits)
    return Task.of(networks.mlp(784, 128, 128, 10), X[is_kept] / 255, y[is_kept], 0.003, most_steps)


def silhouettes() -> Task:
    X, y = _images("caltech101_silhouettes")
    return Task.of(networks.cnn(8, 16, 128, 101), X, y - 1, 0.1, 4000)


def kdd() -> Task:
    X, y = data.binary_task("kdd04_bio_train")
    X = X.toarray()
    return Task.of(networks.mlp(74, 64, 64, 2), (X - X.mean(axis=0)) / X.std(axis=0), y > 0, 0.003, 30_000)


TASKS: dict[str, Callable[[], Task]] = {
    "MNIST": partial(mnist, 1, 4000),
    "imbalanced MNIST": partial(mnist, 0.03, 2000),
    "silhouettes, CNN": silhouettes,
    "kdd04": kdd,
}


class Record(NamedTuple):
    steps: int
    seconds: float
    loss: float
    params: Any


class Trainer:
    def __init__(self, task: Task, loop: Loop) -> None:
        self.task, self.loop, self.advance = task, loop, loop.trainer(task.network)
        self.loss = jax.jit(lambda params, examples: task.network.losses(params, examples)[0].mean())
        self.parts = list(zip(*(jnp.array_split(part, 16) for part in task.training), strict=True))

    def records(self, rate: float, horizon: float, seed: int, is_trial: bool = False) -> Iterator[Record]:
        """Up to the first that reaches the target. A trial keeps no params, and knows only whether it has."""
        task, rng, n = self.task, np.random.default_rng(seed), len(self.task.training[0])
        order = np.concatenate([rng.permutation(n) for _ in range(task.most_steps * BATCH_SIZE // n + 1)])
        batches = order[: task.most_steps * BATCH_SIZE].astype("int32").reshape(RECORDS, -1, BATCH_SIZE)
        progress = np.minimum(np.arange(task.most_steps) / task.most_steps / horizon, 1)
        rates = (rate * (0.55 + 0.45 * np.cos(np.pi * progress))).astype("float32").reshape(RECORDS, -1)
        params, seconds = task.network.start(seed), 0.0
        run = jax.block_until_ready((params, self.loop.optimiser(n, BATCH_SIZE, seed).init(params)))
        for number in range(RECORDS):
            began = time.perf_counter()
            run = jax.block_until_ready(self.advance(run, task.training, batches[number], rates[number]))
            seconds += time.perf_counter() - began
            loss = self.least_loss(run[0]) if is_trial else float(self.loss(run[0], task.training))
            yield Record(
                (number + 1) * rates.shape[1], seconds, loss, None if is_trial else jax.tree.map(np.array, run[0])
            )
            if loss <= task.target:
                return

    def least_loss(self, params: Any) -> float:
        """A lower bound, which is the loss itself unless it is above the target."""
        n, total = len(self.task.training[0]), 0.0
        for part in self.parts:
            total += float(self.loss(params, part)) * len(part[0]) / n
            if not total <= self.task.target:
                break
        return total

    def tuned(self) -> tuple[float, float]:
        """The rate and horizon that take the fewest steps. A trial is dropped once it cannot win."""
        best, fewest = (RATES[0], HORIZONS[-1]), math.inf
        for setting in ((rate, horizon) for horizon in HORIZONS for rate in RATES):
            steps = 0.0
            for done, seed in enumerate(TUNING_SEEDS, 1):
                limit = fewest * done / len(TUNING_SEEDS) - steps
                within = itertools.takewhile(
                    lambda record, limit=limit: record.steps <= limit, self.records(*setting, seed, True)
                )
                steps += next((record.steps for record in within if record.loss <= self.task.target), math.inf)
                if steps == math.inf:
                    break
            best, fewest = (setting, steps) if steps < fewest else (best, fewest)
        return best

    def predicted_gain(self, params: Any) -> float:
        examples = jax.tree.map(lambda part: part[: 100 * BATCH_SIZE], self.task.training)
        return float(vr.diagnostics.sampling_gain(self.task.network.losses(params, examples)[1]))


def race(name: str, task: Task, panel: Any) -> None:
    trainers = {label: Trainer(task, loop) for label, loop in LOOPS.items()}
    with ThreadPoolExecutor(2) as pool:  # tuning counts steps, so it may share the cores
        settings = dict(zip(trainers, pool.map(Trainer.tuned, trainers.values()), strict=True))
    runs: dict[str, list[list[Record]]] = {label: [] for label in trainers}
    for seed in SEEDS:  # record by record in turns, so that a slow spell hits them all
        turns = list(itertools.zip_longest(*(each.records(*settings[label], seed) for label, each in trainers.items())))
        for own, records in zip(runs.values(), zip(*turns, strict=True), strict=True):
            own.append([record for record in records if record])
    baseline = None
    for label, trainer in trainers.items():
        ends = [(*run[-1][:2],) if run[-1].loss <= task.target else (math.inf,) * 2 for run in runs[label]]
        held_out = [[float(trainer.loss(record.params, task.held_out)) for record in run] for run in runs[label]]
        (steps, seconds), (rate, horizon) = np.median(ends, axis=0), settings[label]
        baseline, (quickest, *_, slowest) = baseline or seconds, sorted(end[1] for end in ends)
        cells = [name, label, f"{rate:g}, {'constant' if horizon == math.inf else round(horizon * task.most_steps)}"]
        cells += [f"{steps:.0f}", f"{seconds:.2f} ({quickest:.2f} to {slowest:.2f})", f"{baseline / seconds:.2f}"]
        cells += [f"{np.median([pick(losses) for losses in held_out]):.3g}" for pick in (lambda x: x[-1], min)]
        print(f"| {' | '.join(cells)} |", flush=True)
        for seed, run in enumerate(runs[label]):
            x, y = zip(*((record.seconds, record.loss) for record in run), strict=True)
            panel.plot(x, y, color=f"C{list(LOOPS).index(label)}", linewidth=0.9, label=None if seed else label)
    halfway = runs["reshuffled"][0][len(runs["reshuffled"][0]) // 2]
    print(f"| {name} | `sampling_gain` halfway: {trainers['reshuffled'].predicted_gain(halfway.params):.1f} |")
    panel.set(title=name, xlabel="seconds", ylabel="training loss", yscale="log")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the tasks whose names start so")
    parser.add_argument("--out", type=Path, default=Path("docs/figures"), help="the folder for the figure")
    options, (figure, panels) = parser.parse_args(), figures.panels(2, 2)
    print(
        f"| jax {jax.__version__} | | rate, cosine's steps | steps | seconds | speed-up | held-out loss | its least |"
    )
    print("|---|---|---|--:|--:|--:|--:|--:|")
    for (name, make), panel in zip(TASKS.items(), np.ravel(panels), strict=True):
        if name.startswith(tuple(options.names) or ""):
            race(name, make(), panel)
    figures.save(figure, options.out / "time_to_loss.png")


if __name__ == "__main__":
    main()

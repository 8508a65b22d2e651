"""Successive halving against running every point, for an MLP on MNIST.

Each seed draws its own 64 points of AdamW's settings, its own start and its own batches. Both sweeps record the loss
on held-out images, and are timed in a new process, compiling included, and then again.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
import optax

import vrjax as vr
from experiments import data
from experiments.benchmarks import networks, timing

POINTS, PASSES, TRAINING_ROWS, SEEDS = 64, 16, 8000, 5
NETWORK = networks.mlp(784, 64, 10)


def best_loss(seed: int, halving: int | None, X: np.ndarray, y: np.ndarray) -> float:
    def loss(params: Any, example: Any) -> Any:
        return NETWORK.losses(params, jax.tree.map(lambda x: x[None], example))[0][0]

    def held_out(params: Any) -> Any:
        return NETWORK.losses(params, (X[TRAINING_ROWS:], y[TRAINING_ROWS:]))[0].mean()

    logs = np.random.default_rng(seed).uniform([-4.5, -4, -2], [-1, 0.5, -0.3], (POINTS, 3))
    points = [{"learning_rate": rate, "weight_decay": decay, "b1": 1 - rest} for rate, decay, rest in 10**logs]
    problem = vr.finite_sum(loss, (X[:TRAINING_ROWS], y[:TRAINING_ROWS]), NETWORK.start(seed))
    adamw, options = vr.from_optax(optax.adamw, batch_size=64), {"max_passes": PASSES, "tol": 0, "metric": held_out}
    runs = vr.sweep(problem, adamw, points, [seed], halving=halving, **options)
    return float(np.nanmin(runs.metric[runs.status != vr.Status.DROPPED]))


def timed(halving: int | None) -> list[tuple[float, float]]:
    """Each seed's seconds and best loss. Only the first seed's call compiles."""
    with np.load(data.folder() / "mnist_test_10k.npz") as file:
        order = np.random.default_rng(0).permutation(len(file["y"]))
        X, y = file["X"][order].reshape(len(order), -1).astype(np.float32) / 255, file["y"][order].astype(np.int32)
    return [timing.with_seconds(partial(best_loss, seed, halving, X, y)) for seed in range(SEEDS)]


def main() -> None:
    whole, halved = (np.array(timing.in_new_process(timed, halving)) for halving in (None, 4))
    print(f"| seed | all, s | halving, s | speed-up | all, best loss | halving, best loss | ratio |\n|{'--:|' * 7}")
    for seed, ((slow, best), (quick, found)) in enumerate(zip(whole, halved, strict=True)):
        times = f"{slow:.1f} | {quick:.1f} | {slow / quick:.2f}"
        print(f"| {seed} | {times} | {best:.4f} | {found:.4f} | {found / best:.3f} |")
    speed_up, ratio = np.median(whole[:, 0] / halved[:, 0]), np.median(halved[:, 1] / whole[:, 1])
    print(f"| median | | | {speed_up:.2f} | | | {ratio:.3f} |")


if __name__ == "__main__":
    main()

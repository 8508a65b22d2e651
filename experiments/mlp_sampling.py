"""An MLP trained with Adam on imbalanced MNIST digits: uniform sampling against SRG and VRB."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from matplotlib.figure import Figure

import vrjax as vr
from experiments import data

RARE_EXAMPLES, HIDDEN, BATCH_SIZE, LEARNING_RATE, STEPS_A_RECORD = 30, 32, 32, 1e-3, 50


def initial_params(seed: int) -> Any:
    rng, params = np.random.default_rng(seed), {}
    for layer, shape in (("1", (784, HIDDEN)), ("2", (HIDDEN, 10))):
        params["w" + layer] = rng.normal(0, (2 / shape[0]) ** 0.5, shape).astype(np.float32)
        params["b" + layer] = np.zeros(shape[1], np.float32)
    return jax.device_put(params)


def logits(params: Any, image: Array) -> Array:
    return jax.nn.relu(image @ params["w1"] + params["b1"]) @ params["w2"] + params["b2"]


def loss(params: Any, example: Any) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, example[0]), example[1])


def output_error(params: Any, example: Any) -> Array:
    """The norm of the loss's gradient with respect to the logits."""
    return jnp.linalg.norm(jax.nn.softmax(logits(params, example[0])) - jax.nn.one_hot(example[1], 10))


class Contender(NamedTuple):
    sampler: vr.samplers.Sampler
    proxy: Callable[[Any, Any], Array] | None = None


CONTENDERS = {
    "uniform": Contender(vr.samplers.uniform()),
    "SRG": Contender(vr.samplers.srg()),
    "VRB": Contender(vr.samplers.vrb()),
    "SRG, proxy": Contender(vr.samplers.srg(), output_error),
    "VRB, proxy": Contender(vr.samplers.vrb(), output_error),
}


def imbalanced_digits() -> tuple[Array, Array]:
    """Every 0 to 4, and the first few of each of 5 to 9."""
    with np.load(data.folder() / "mnist_test_10k.npz") as file:
        images, labels = file["X"], file["y"]
    rows = np.concatenate([np.flatnonzero(labels == k)[: None if k < 5 else RARE_EXAMPLES] for k in range(10)])
    return jnp.asarray(images[rows] / 255, jnp.float32), jnp.asarray(labels[rows], jnp.int32)


def trainer(contender: Contender, n: int) -> tuple[Any, Any]:
    """Functions that start a run from a seed, and that advance it to its next record."""

    def optimiser(key: Array | None = None) -> optax.GradientTransformationExtraArgs:
        sampling = vr.optax.importance_sampling(contender.sampler, n, BATCH_SIZE, key)
        return optax.chain(sampling, optax.adam(LEARNING_RATE))

    init = jax.jit(lambda params, key: optimiser(key).init(params))

    def start(seed: int) -> Any:
        params = initial_params(seed)
        return params, init(params, jax.random.key(seed))

    def advance(run: Any, examples: Any) -> Any:
        def step(_: Array, run: Any) -> Any:
            params, state = run
            draw = vr.optax.draw(state)
            batch = [part[draw.indices] for part in examples]
            grads, feedback = vr.optax.weighted_grad(loss, params, batch, draw, proxy=contender.proxy)
            updates, state = optimiser().update(grads, state, params, feedback=feedback)
            return optax.apply_updates(params, updates), state

        return lax.fori_loop(0, STEPS_A_RECORD, step, run)

    return start, jax.jit(advance)


def measure(names: list[str], seeds: int, records: int) -> tuple[np.ndarray, np.ndarray]:
    """The training loss and the seconds so far, by contender, seed and record. Compiling and scoring are not timed."""
    examples = imbalanced_digits()
    trainers = [trainer(CONTENDERS[name], len(examples[1])) for name in names]
    score = jax.jit(lambda params, examples: jnp.mean(jax.vmap(loss, (None, 0))(params, examples)))
    for start, advance in trainers:
        jax.block_until_ready(advance(start(0), examples))
    losses, seconds = np.zeros((2, len(names), seeds, records + 1))
    for seed in range(seeds):
        runs = [start(seed) for start, _ in trainers]
        losses[:, seed, 0] = [score(params, examples) for params, _ in runs]
        for record in range(1, records + 1):
            for k, (_, advance) in enumerate(trainers):  # in turns, so that a slow spell hits them all
                began = time.perf_counter()
                runs[k] = jax.block_until_ready(advance(runs[k], examples))
                seconds[k, seed, record] = time.perf_counter() - began
                losses[k, seed, record] = score(runs[k][0], examples)
    return losses, np.cumsum(seconds, axis=2)


def plot(names: list[str], losses: np.ndarray, seconds: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(8, 3.6), dpi=100, layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for name, curves, times in zip(names, losses, seconds, strict=True):
        colour, proxy = vr.plot.style(name.removesuffix(", proxy"))["color"], CONTENDERS[name].proxy
        low, median, high = np.percentile(curves, [25, 50, 75], axis=0)
        for panel, x in zip(panels, (STEPS_A_RECORD * np.arange(len(median)), np.median(times, axis=0)), strict=True):
            panel.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
            panel.plot(x, median, "--" if proxy else "-", color=colour, label=name)
    for panel, label in zip(panels, ("steps", "seconds"), strict=True):
        panel.set(xlabel=label, yscale="log", xlim=(0, None))
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    panels[0].set_ylabel("training loss")
    panels[1].legend(frameon=False)
    figure.suptitle(f"An MLP with Adam on imbalanced MNIST: median and quartiles of {losses.shape[1]} seeds")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def report(names: list[str], losses: np.ndarray, seconds: np.ndarray) -> None:
    steps, budget = STEPS_A_RECORD * (losses.shape[2] - 1), np.median(seconds[0, :, -1])
    print(f"jax {jax.__version__}\n")
    print(f"| sampler | loss at step {steps} (quartiles) | µs a step | loss at {budget:.2f} s |\n|---|--:|--:|--:|")
    for name, curves, times in zip(names, losses, np.median(seconds, axis=1), strict=True):
        low, median, high = np.percentile(curves, [25, 50, 75], axis=0)
        final, in_time = f"{median[-1]:.4f} ({low[-1]:.4f} to {high[-1]:.4f})", np.interp(budget, times, np.log(median))
        print(f"| {name} | {final} | {times[-1] / steps * 1e6:.0f} | {np.exp(in_time):.4f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a check that it runs; its times mean nothing")
    parser.add_argument("--out", type=Path, default=Path("docs/figures"), help="the folder for the figure")
    options = parser.parse_args()
    jax.config.update("jax_disable_most_optimizations", options.quick)  # a short run is nearly all compilation
    names, seeds, records = (list(CONTENDERS)[:3], 2, 1) if options.quick else (list(CONTENDERS), 10, 50)
    losses, seconds = measure(names, seeds, records)
    report(names, losses, seconds)
    plot(names, losses, seconds, options.out / "mlp_sampling.png")


if __name__ == "__main__":
    main()

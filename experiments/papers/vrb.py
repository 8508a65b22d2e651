"""The experiments of the variance reducer bandit (Borsos, Krause and Levy, 2018), on stand-ins where need be."""

import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import vrjax as vr
from experiments import data
from experiments.papers import figures

SECONDS = "CPU seconds, no compilation"


class Run(NamedTuple):
    """One entry for each mark. The seconds include the sampler's set-up, and leave the scoring out."""

    seconds: np.ndarray
    scores: np.ndarray


def timed(start: Callable[[], Any], advance: Callable, score: Callable[[Any], float], marks: np.ndarray) -> Run:
    state, seconds, scores = None, [], []
    for steps in np.diff(marks, prepend=0).tolist():
        began = time.process_time()
        state = jax.block_until_ready(advance(start() if state is None else state, steps))
        seconds.append(time.process_time() - began)
        scores.append(score(state))
    return Run(np.cumsum(seconds), np.array(scores))


def take_turns(run: Callable[[Any, int], Run], samplers: dict[str, Any], seeds: int) -> dict[str, Run]:
    """The median seconds, and each seed's scores. A change in the machine's load falls on all samplers alike."""
    runs = [[run(sampler, seed) for sampler in samplers.values()] for seed in range(seeds)]
    return {
        name: Run(np.median([one.seconds for one in own], axis=0), np.array([one.scores for one in own]))
        for name, own in zip(samplers, zip(*runs, strict=True), strict=True)
    }


def logistic_loss(params: Array, example: tuple[Array, Array]) -> Array:
    return optax.sigmoid_binary_cross_entropy(example[0] @ params, example[1])


def adagrad(sampler: Any, n: int, key: Array | None = None) -> Any:
    return optax.chain(vr.optax.importance_sampling(sampler, n, 1, key), optax.adagrad(0.1))


@jax.jit
def start_classifiers(samplers: Any, X: Array, Y: Array, seed: int) -> Any:
    def start(sampler: Any, key: Array) -> Any:
        params = jnp.zeros(X.shape[1], X.dtype)
        return params, adagrad(sampler, len(X), key).init(params)

    return jax.vmap(start)(samplers, jax.random.split(jax.random.key(seed), len(Y)))


@partial(jax.jit, donate_argnums=3)
def train_classifiers(samplers: Any, X: Array, Y: Array, states: Any, steps: int) -> Any:
    def step(sampler: Any, y: Array, state: Any) -> Any:
        params, opt_state = state
        draw = vr.optax.draw(opt_state)
        grads, feedback = vr.optax.weighted_grad(logistic_loss, params, (X[draw.indices], y[draw.indices]), draw)
        updates, opt_state = adagrad(sampler, len(X)).update(grads, opt_state, params, feedback=feedback)
        return optax.apply_updates(params, updates), opt_state

    def train(sampler: Any, y: Array, state: Any) -> Any:
        return lax.fori_loop(0, steps, lambda _, state: step(sampler, y, state), state)

    return lax.map(lambda one: train(*one), (samplers, Y, states))


def mean_average_precision(scores: np.ndarray, Y: np.ndarray) -> float:
    hits = np.take_along_axis(Y, np.argsort(-scores, axis=1), axis=1)
    precisions = hits.cumsum(axis=1) / np.arange(1, Y.shape[1] + 1)
    return float(np.mean((precisions * hits).sum(axis=1) / hits.sum(axis=1)))


def principal_components(X: np.ndarray, training: np.ndarray, count: int) -> np.ndarray:
    return (X - training.mean(axis=0)) @ np.linalg.eigh(np.cov(training.T))[1][:, -count:]


def silhouettes(classes: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Training, validation and test: 64 features and a 1, and a row of 0/1 labels for each of the largest classes."""
    with np.load(data.folder() / "caltech101_silhouettes.npz") as file:
        X, y = file["X"].astype(float), file["y"]
    parts = np.split(np.random.default_rng(0).permutation(len(y)), [len(y) * 3 // 10, len(y) // 2])
    X = np.column_stack([principal_components(X, X[parts[0]], 64), np.ones(len(X))])
    Y = (np.argsort(-np.bincount(y), kind="stable")[:classes, None] == y).astype(float)
    return [(X[part], Y[:, part]) for part in parts]


def imbalanced(name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """The same parts of a set with few positives: its standardised columns and a 1, and one row of labels."""
    X, y = data.binary_task(name)
    parts = np.split(np.random.default_rng(0).permutation(len(y)), [len(y) * 3 // 10, len(y) // 2])
    X = X.toarray()
    X = np.column_stack([(X - X.mean(axis=0)) / np.where(X.any(axis=0), X.std(axis=0), 1), np.ones(len(X))])
    return [(X[part], (y[None, part] > 0).astype(float)) for part in parts]


def first_reaching(level: float, x: np.ndarray, scores: np.ndarray) -> float:
    """Where the mean over seeds first gets to `level`, by interpolation."""
    best = np.maximum.accumulate(scores.mean(axis=0))
    return float(np.exp(np.interp(level, best, np.log(x), right=np.inf)))


def classify(title: str, parts: Any, steps: int, path: Path, quick: bool = False) -> None:
    seeds, (training, validation, test) = 2 if quick else 5, parts
    print(title)
    X, Y = jax.device_put(training)
    marks = np.geomspace(steps / 100, steps, 13).round().astype(int)
    true_bound = float(np.max(np.sum(training[0] ** 2, axis=1)))

    def run(make: Callable, seed: int, part: Any = test) -> Run:
        samplers = jax.tree.map(lambda *leaves: np.stack(leaves), *map(make, training[1]))
        start = partial(start_classifiers, jax.device_put(samplers), X, Y, seed)
        advance = partial(train_classifiers, jax.device_put(samplers), X, Y)
        return timed(
            start,
            advance,
            lambda state: mean_average_precision(np.asarray(jnp.inner(state[0], part[0])), part[1]),
            marks,
        )

    def vrb(bound: float, theta: float) -> Callable:
        return lambda _: vr.samplers.vrb(bound=bound, theta=theta)

    def mabs(bound: float) -> Callable:
        return lambda _: vr.samplers.mabs(bound=bound, horizon=steps)

    def aw_sgd(rate: float) -> Callable:
        return partial(vr.samplers.aw_sgd, learning_rate=rate)

    grids = {
        "uniform": {"": lambda _: vr.samplers.uniform()},
        "VRB": {f"L = {L:g}, θ = {t}": vrb(L, t) for L, t in itertools.product((0.01, 0.1, 1.0, 10.0), (0.1, 0.4))},
        "MABS": {f"bound {L:g}": mabs(L) for L in (1.0, 10.0, 100.0)},
        "AW-SGD": {f"rate {rate:g}": aw_sgd(rate) for rate in (1e-4, 1e-3, 1e-2, 0.1)},
    }
    if quick:
        grids = {"VRB": dict(list(grids["VRB"].items())[:2])}
    chosen, settings = {}, {}
    for name, grid in grids.items():  # this also compiles everything that is timed below
        scores = {setting: run(make, seeds, validation).scores[-3:].mean() for setting, make in grid.items()}
        settings[name] = max(scores, key=scores.__getitem__)
        chosen[name] = grid[settings[name]]
        print(f"{name} on validation: " + "; ".join(f"{setting} {score:.3f}" for setting, score in scores.items()))
    wrong = {f"VRB, L = {L:.3g}": vrb(L, 0.4) for L in (1e-8, 1e-4, true_bound)}
    runs = take_turns(run, chosen | wrong, seeds)

    baseline = runs.get("uniform", runs["VRB"])
    level = baseline.scores[:, -1].mean()
    print(f"Test mAP after {marks[6]} and {steps} steps, and the speed-up to uniform's last one, {level:.3f}")
    for name, (seconds, scores) in runs.items():
        gains = (
            steps / first_reaching(level, marks, scores),
            baseline.seconds[-1] / first_reaching(level, seconds, scores),
        )
        print(
            f"  {name} {settings.get(name, '')}: {scores[:, 6].mean():.3f}, {scores[:, -1].mean():.3f} "
            f"(standard error {scores[:, -1].std(ddof=1) / seeds**0.5:.3f}) in {seconds[-1]:.2f} s; "
            f"{gains[0]:.1f} times in steps, {gains[1]:.1f} in seconds"
        )

    figure, ((by_steps, by_seconds, by_bound),) = figures.panels(1, 3, height=3.3)
    for name in chosen:
        figures.curve(by_steps, name, marks, runs[name].scores, log=False)
        figures.curve(by_seconds, name, *runs[name], log=False)
        if name in ("uniform", "VRB"):
            figures.curve(by_bound, name, marks, runs[name].scores, log=False)
    for name, dashes in zip(wrong, (":", "--", "-."), strict=True):
        figures.curve(by_bound, "VRB", marks, runs[name].scores, log=False, label=name, ls=dashes, marker="")
    by_steps.set(title="Tuned samplers", xlabel="steps", xscale="log", ylabel="test mean average precision")
    by_seconds.set(title="The same, against time", xlabel=SECONDS, xscale="log")
    by_bound.set(title="Other bounds L, θ = 0.4", xlabel="steps", xscale="log")
    figure.suptitle(title)
    figures.save(figure, path)


def kdd() -> np.ndarray:
    return data.binary_task("kdd04_bio_train")[0].toarray()


def whitened_mnist(names: tuple[str, ...] = ("mnist_5k", "mnist_test_10k")) -> np.ndarray:
    X = np.concatenate([np.load(data.folder() / f"{name}.npz")["X"] for name in names]).astype(float)
    X = principal_components(X, X, 10)
    return X / X.std(axis=0)


@partial(jax.jit, static_argnums=0)
def start_clustering(name: str, X: Array, centroids: Array, seed: int) -> Any:
    bounding, drawing = jax.random.split(jax.random.key(seed))
    sampler = (
        vr.samplers.vrb(bound=vr.kmeans.bounds(X, bounding), theta=0.5) if name == "VRB" else vr.samplers.uniform()
    )
    method = vr.kmeans.minibatch(len(centroids), sampler, batch_size=100)
    return method, method.init(X, drawing, centroids)


@partial(jax.jit, donate_argnums=1)
def move_centroids(X: Array, pair: Any, steps: int) -> Any:
    method, state = pair
    return method, lax.fori_loop(0, steps, lambda _, state: method.step(X, state)[0], state)


def cluster(
    axes: Any, title: str, points: np.ndarray, names: tuple[str, ...], starts: int, repeats: int, steps: int
) -> None:
    rng, marks = np.random.default_rng(0), np.geomspace(steps / 100, steps, 7).round().astype(int)
    X, test = jax.device_put(np.split(rng.permutation(points), [len(points) * 4 // 5]))
    subsets = (np.asarray(X)[rng.choice(len(X), 1000, replace=False)] for _ in range(starts))
    centroids = [vr.kmeans.plus_plus(subset, 100, jax.random.key(seed)) for seed, subset in enumerate(subsets)]
    cost = jax.jit(vr.kmeans.cost)

    def run(name: str, seed: int) -> Run:
        start = partial(start_clustering, name, X, centroids[seed // repeats], seed)
        return timed(start, partial(move_centroids, X), lambda pair: float(cost(test, pair[1].centroids)), marks)

    for name in names:  # to compile
        run(name, 0)
    print(f"{title}: test cost, and its standard deviation over runs")
    for name, (seconds, costs) in take_turns(run, {name: name for name in names}, starts * repeats).items():
        for at in (1, -1):
            mean, spread = costs[:, at].mean(), costs[:, at].std(ddof=1)
            print(f"  {name}, {marks[at]} batches, {seconds[at]:.3f} s: {mean:.4g}, {spread:.2g}")
        by_start = costs.reshape(starts, repeats, -1).mean(axis=1)  # runs from one start are not independent
        for ax, x, label in zip(axes, (marks, seconds), ("batches of 100", SECONDS), strict=True):
            figures.curve(ax, name, x, by_start, log=False)
            ax.set(title=title, xlabel=label, ylabel="test cost", xscale="log")


def main() -> None:
    args = figures.options(__doc__)
    jax.config.update("jax_disable_most_optimizations", args.quick)  # a quick run is nearly all compilation
    title, (classes, steps) = (
        "Caltech 101 Silhouettes, a stand-in for VOC 2007",
        (2, 100) if args.quick else (20, 10_000),
    )
    classify(title, silhouettes(classes), steps, args.out / "vrb_images.png", args.quick)
    if not args.quick:
        classify("KDD Cup 2004, 0.9% positive", imbalanced("kdd04_bio_train"), 100_000, args.out / "vrb_kdd.png")
        classify("w8a, 3% positive", imbalanced("w8a"), 100_000, args.out / "vrb_w8a.png")
    figure, axes = figures.panels(1 if args.quick else 2, 2)
    if args.quick:
        cluster(axes[0], "MNIST, 5,000 images, whitened", whitened_mnist(("mnist_5k",)), ("VRB",), 2, 2, 100)
    else:
        cluster(axes[0], "KDD Cup 2004", kdd(), ("uniform", "VRB"), 10, 3, 1200)
        cluster(axes[1], "MNIST subset (15,000), whitened", whitened_mnist(), ("uniform", "VRB"), 10, 3, 300)
    figures.save(figure, args.out / "vrb_kmeans.png")


if __name__ == "__main__":
    main()

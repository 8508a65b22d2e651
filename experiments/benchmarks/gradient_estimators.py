"""Every gradient estimator, tuned alike, after the same passes and after the same seconds."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vrjax as vr
from experiments import data
from experiments.benchmarks import networks, timing

PASSES, BATCH_SIZE, SEEDS, TUNING_SEED = 40, 32, range(5), 100
Maker = Callable[[float], vr.Method]


class Task(NamedTuple):
    problem: vr.Problem
    metric: Callable[[Any], dict[str, Any]]  # "tuning" chooses the step size and the stop, and "score" is reported
    methods: dict[str, Maker]
    step_sizes: np.ndarray
    start: Callable[[int], Any] = lambda seed: None


def estimators(n: int) -> dict[str, vr.gradients.Estimator]:
    steps = n // BATCH_SIZE
    return {
        "plain": vr.gradients.plain(),
        "SAGA": vr.gradients.saga(),
        "SAG": vr.gradients.sag(),
        "SVRG": vr.gradients.svrg(epoch_length=steps),
        "alpha-SVRG": vr.gradients.svrg(optax.linear_schedule(0.75, 0, PASSES * steps // 3), epoch_length=steps),
        "PAGE": vr.gradients.page(),
        "STORM": vr.gradients.storm(),
    }


def beneath_sgd(problem: vr.Problem) -> Task:
    """By the relative suboptimality, from the minimum that the default method finds."""
    first, least = problem.objective(problem.initial_params()), vr.solve(problem, tol=1e-15).objective

    def measure(params: Any) -> Any:
        return jnp.maximum((problem.objective(params) - least) / (first - least), 1e-15)

    methods: dict[str, Maker] = {
        name: partial(vr.sgd, batch_size=BATCH_SIZE, gradient=gradient)
        for name, gradient in estimators(problem.n).items()
    }
    methods |= {"MISO": partial(vr.miso, batch_size=BATCH_SIZE), "AdaSVRG": partial(vr.adasvrg, batch_size=BATCH_SIZE)}
    methods["AdamW"] = lambda size: vr.from_optax(optax.adamw, learning_rate=size / 100, batch_size=BATCH_SIZE)
    return Task(problem, lambda x: dict.fromkeys(("tuning", "score"), measure(x)), methods, 2.0 ** np.arange(-5, 14))


def phishing() -> tuple[np.ndarray, np.ndarray]:
    X, y = data.binary_task("phishing")
    return X.toarray(), y


def convex() -> Task:
    return beneath_sgd(vr.linear_problem(*phishing(), l2=1e-4))


def not_convex() -> Task:
    def loss(w: Any, row: Any) -> Any:
        return jax.nn.sigmoid(-row[1] * (row[0] @ w)) ** 2 + 1e-4 * jnp.sum(w**2 / (1 + w**2))

    X, y = phishing()
    problem = vr.finite_sum(loss, (X, y), np.zeros(X.shape[1]), smoothness=0.16 * np.sum(X**2, axis=1) + 2e-4)
    return beneath_sgd(problem)


def network(file: str, widths: tuple[int, ...], loss: Callable[[Any, Any, Any], Any]) -> Task:
    """On images of 14 x 14: 2,000 to train on, 2,000 to tune by, and 2,000 that are held out."""
    X, y = vr.datasets.load(data.folder() / file)
    X = np.asarray(X / X.max(), np.float32).reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4)).reshape(len(X), -1)
    rows = np.random.default_rng(0).permutation(len(X))[:6000].reshape(3, -1)
    model, labels = networks.mlp(*widths), np.zeros(len(X), np.int32) if y is None else y.astype(np.int32)
    train, *others = ((X[part], labels[part]) for part in rows)

    def losses(params: Any, rows: Any) -> Any:
        return loss(model.logits(params, rows[0]), *rows)

    def adamw(gradient: vr.gradients.Estimator, size: float) -> vr.Method:
        return vr.from_optax(
            optax.adamw, learning_rate=size, weight_decay=0.1, batch_size=BATCH_SIZE, gradient=gradient
        )

    def metric(params: Any) -> dict[str, Any]:
        return {name: jnp.mean(losses(params, part)) for name, part in zip(("tuning", "score"), others, strict=True)}

    methods: dict[str, Maker] = {name: partial(adamw, gradient) for name, gradient in estimators(2000).items()}
    methods["MARS"] = lambda size: vr.from_optax(
        vr.optax.mars, learning_rate=size, weight_decay=0.1, batch_size=BATCH_SIZE
    )
    return Task(vr.finite_sum(losses, train, model.start(0)), metric, methods, 2.0 ** np.arange(-12, -3), model.start)


TASKS: dict[str, Callable[[], Task]] = {
    "convex": convex,
    "not convex": not_convex,
    "classifier": partial(
        network,
        "mnist_test_10k.npz",
        (196, 32, 10),
        lambda z, x, y: optax.softmax_cross_entropy_with_integer_labels(z, y),
    ),
    "autoencoder": partial(
        network,
        "caltech101_silhouettes.npz",
        (196, 24, 12, 24, 196),
        lambda z, x, y: jnp.mean(optax.sigmoid_binary_cross_entropy(z, x), axis=-1),
    ),
}


def best_so_far(trace: Any, passes: float) -> tuple[float, float]:
    """The tuning value and the score where a run of these passes would best have stopped."""
    tuning = np.where(trace.passes <= passes + 0.1, np.nan_to_num(trace.metric["tuning"], nan=np.inf), np.inf)
    return tuning.min(), trace.metric["score"][tuning.argmin()]


def row(task: Task, make: Maker, budgets: list[float]) -> list[str]:
    def trace(size: float, seed: int, passes: float = PASSES) -> Any:
        options = {"key": jax.random.key(seed), "params": task.start(seed), "metric": task.metric}
        return jax.device_get(
            vr.solve(task.problem, make(size), max_passes=passes, tol=0, backend="jax", **options).trace
        )

    tried, cells, runs = [trace(size, TUNING_SEED) for size in task.step_sizes], [], {}
    for passes in budgets:
        place = int(np.argmin([best_so_far(found, passes)[0] for found in tried]))
        runs[place] = runs.get(place) or [trace(task.step_sizes[place], seed, np.ceil(passes)) for seed in SEEDS]
        scores = np.array([best_so_far(found, passes)[1] for found in runs[place]])
        edge = "*" * (place in (0, len(tried) - 1))
        form = ".0e" if scores.max() < 0.01 else ".3f"
        cells.append(f"{np.median(scores):{form}} ({scores.min():{form}} to {scores.max():{form}}){edge}")
    return cells


def report(name: str, task: Task) -> None:
    def run(make: Maker, passes: int) -> Any:
        return vr.solve(task.problem, make(task.step_sizes[0]), max_passes=passes, tol=0, backend="jax").params

    seconds = timing.per_unit({label: partial(run, make) for label, make in task.methods.items()}, 6, 24, 3)
    print(f"\n| {name} | ms a pass | after {PASSES} passes | after {1e3 * PASSES * min(seconds.values()):.0f} ms |")
    print("|---|--:|--:|--:|")
    for label, make in task.methods.items():
        cells = row(task, make, [PASSES, PASSES * min(seconds.values()) / seconds[label]])
        print(f"| {label} | {1e3 * seconds[label]:.1f} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="A * marks a step size at the edge of the grid.")
    parser.add_argument("names", nargs="*", help=f"of {', '.join(TASKS)}; all by default")
    for name in parser.parse_args().names or TASKS:
        with jax.enable_x64("convex" in name):
            report(name, TASKS[name]())


if __name__ == "__main__":
    main()

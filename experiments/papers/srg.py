"""The experiments of stochastic reweighted gradient (El Hanchi, Stephens and Maddison, 2022)."""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import vrjax as vr
from experiments import data
from experiments.papers import figures

THETA = 0.5
RELATIVE_ERROR = r"$\|x - x^*\|^2 \,/\, \|x_0 - x^*\|^2$"
SETS = ("ijcnn1", "w8a", "mushrooms", "phishing")
# The paper does not give its three steps: only that Corollary 1, step <= theta / 12, allows two.
TOY_STEPS = {"1/96": 1 / 96, "1/24": THETA / 12, "1/4": THETA / 2}
SAMPLERS = {
    "SGD": vr.samplers.uniform(),
    "shuffled": vr.samplers.shuffled(),
    "SRG": vr.samplers.srg(THETA),
    "oracle": vr.samplers.oracle(),
}


@partial(jax.jit, static_argnames=("seeds", "points"))
def follow(
    problem: Any, method: vr.Method, optimum: Any, seeds: int, points: int, stride: int, start: Any = None
) -> Any:
    """The squared distance from the optimum, and the passes made, every `stride` steps. Each is (seeds, points)."""

    def record(state: Any, _: None) -> Any:
        seen = jnp.sum((state.params.coef - optimum) ** 2), state.passes
        return lax.fori_loop(0, stride, lambda _, state: method.step(problem, state)[0], state), seen

    def run(key: Array) -> Any:
        return lax.scan(record, method.init(problem, key, start), length=points)[1]

    return jax.vmap(run)(jax.random.split(jax.random.key(0), seeds))


def limits(errors: Any) -> np.ndarray:
    """Each seed's mean over the second half of its run."""
    return np.asarray(errors)[:, errors.shape[1] // 2 :].mean(axis=1)


def toy(curvatures: np.ndarray) -> tuple[Any, np.ndarray]:
    """The mean of L_i (x - a_i)^2 / 2, where the last a_i is 1 and the rest are 0; and its minimiser."""
    roots, is_last = np.sqrt(curvatures), np.arange(len(curvatures)) == len(curvatures) - 1
    return vr.linear_problem(roots[:, None], roots * is_last, loss="squared"), curvatures[-1:] / curvatures.sum()


def variance_reduction(ax: Any, sizes: tuple[int, ...], seeds: int, points: int) -> None:
    gains: dict[str, list[np.ndarray]] = {label: [] for label in TOY_STEPS}
    ratios = np.array([n**2 / (4 * (n - 1)) for n in sizes])  # sigma^2 / sigma_*^2
    for n in sizes:
        problem, optimum = toy(np.ones(n))
        for label, step in TOY_STEPS.items():
            sgd, srg = (
                limits(follow(problem, vr.sgd(step, SAMPLERS[name]), optimum, seeds, points, 20)[0])
                for name in ("SGD", "SRG")
            )
            gains[label].append(sgd / srg)
    print(f"First toy problem: SGD's limiting error over SRG's, where sigma^2/sigma_*^2 = {ratios.round(1)}")
    ax.plot(ratios, ratios, color="black", lw=0.8, label="identity")
    for (label, found), dashes, marker in zip(gains.items(), ("-", "--", ":"), "so^", strict=True):
        means = np.mean(found, axis=1)
        print(f"  step {label}: {means.round(1)}, slope through 0: {means @ ratios / (ratios @ ratios):.2f}")
        line = {"label": f"SRG, step {label}", "ls": dashes, "marker": marker}
        figures.curve(ax, "SRG", ratios, np.transpose(found), log=False, **line)
    ax.set(title="One outlier among n terms", xlabel=r"$\sigma^2 / \sigma_*^2$", ylabel="limiting error, SGD / SRG")


def preconditioning(ax: Any, n: int, seeds: int, points: int, only_srg: bool) -> None:
    problem, optimum = toy(np.array([n - 1, *[(n - 1) / (n * (n - 2))] * (n - 2), 1 / n]))
    samplers = {"SRG+": vr.samplers.srg_plus(THETA)}
    if not only_srg:
        samplers |= {"Lipschitz": vr.samplers.lipschitz(), "partially biased": vr.samplers.lipschitz(mix=THETA)}
    # The paper does not give x_0. At x_0 = 0 the error would start below its limit.
    start = vr.LinearParams(jnp.ones(1), jnp.zeros(()))
    print("Second toy problem: limiting relative error")
    for name, sampler in samplers.items():
        for label, step in (("1/24", THETA / 12), ("1/4", THETA / 2)):
            errors, passes = follow(problem, vr.sgd(step, sampler), optimum, seeds, points, 10, start)
            errors, calls = np.asarray(errors / errors[0, 0]), n * np.mean(passes, axis=0)
            cost = calls[-1] / (10 * (points - 1))
            print(f"  {name}, step {label}: {limits(errors).mean():.2e}, {cost:.2f} gradients a step")
            if label == "1/24":
                shown = calls <= 1000
                figures.curve(ax, name, calls[shown], pooled(errors)[:, shown])
    ax.set(title=f"Uneven smoothness, n = {n}, step 1/24", xlabel="gradient evaluations", ylabel=RELATIVE_ERROR)


def pooled(errors: np.ndarray) -> np.ndarray:
    """Means over ten groups of seeds. One seed's error is heavy-tailed, and its geometric mean is not the paper's."""
    return errors.reshape(10, -1, errors.shape[1]).mean(axis=1)


def logistic_problem(name: str, n: int) -> Any:
    X, y = data.binary_task(name)
    chosen = np.random.default_rng(0).choice(np.flatnonzero(np.diff(X.indptr)), n, replace=False)  # no empty rows
    rows = X[chosen].toarray()
    return vr.linear_problem(rows / np.linalg.norm(rows, axis=1, keepdims=True), y[chosen], loss="logistic", l2=1 / n)


def logistic(path: Path, sets: tuple[str, ...], names: tuple[str, ...], n: int, seeds: int, passes: int) -> None:
    figure, axes = figures.panels(2, 2)
    step = THETA / (2 * (0.25 + 1 / n))
    for ax, dataset in zip(axes.flat, sets, strict=False):
        problem = logistic_problem(dataset, n)
        best = vr.solve(problem, vr.saga(), tol=1e-12)
        if not best.converged:
            raise RuntimeError(f"No reference optimum for {dataset}: {best}")
        found = {}
        for name in names:
            # The oracle's step costs a pass, and it settles early.
            points = 5 * (passes // 4 if name == "oracle" else passes) + 1
            errors, _ = follow(problem, vr.sgd(step, SAMPLERS[name]), best.params.coef, seeds, points, n // 5)
            errors = np.asarray(errors / errors[0, 0])
            figures.curve(ax, name, np.arange(points) / 5, errors)
            found[name] = limits(errors)
        print(f"{dataset}: sigma^2/sigma_*^2 = {vr.diagnostics.variance_ratio(problem, best.params):.2f}")
        for name, values in found.items():
            spread = values.std(ddof=1) / np.sqrt(seeds)
            ratio = values.mean() / found["SRG"].mean()
            print(f"  {name}: limiting error {values.mean():.2e} (standard error {spread:.0e}), {ratio:.2f} of SRG's")
        ax.set(title=f"{dataset}, {n} random rows", xlabel="steps / n", ylabel=RELATIVE_ERROR)
    figures.save(figure, path)


def main() -> None:
    args = figures.options(__doc__)
    jax.config.update("jax_disable_most_optimizations", args.quick)  # a quick run is nearly all compilation
    figure, axes = figures.panels(1, 2, height=3.2)
    if args.quick:
        variance_reduction(axes[0, 0], (8,), seeds=10, points=50)
        preconditioning(axes[0, 1], 8, seeds=10, points=50, only_srg=True)
    else:
        variance_reduction(axes[0, 0], (8, 16, 32, 64, 128), seeds=10, points=4000)
        preconditioning(axes[0, 1], 20, seeds=500, points=200, only_srg=False)
    figures.save(figure, args.out / "srg_synthetic.png")
    path = args.out / "srg_logistic.png"
    if args.quick:
        logistic(path, ("mushrooms",), ("SRG",), n=50, seeds=2, passes=2)
    else:
        logistic(path, SETS, tuple(SAMPLERS), n=1000, seeds=10, passes=32)


if __name__ == "__main__":
    main()

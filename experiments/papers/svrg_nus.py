"""Kern and György (2016), "SVRG++ with Non-uniform Sampling": Table 1 and Figure 1."""

from typing import Any

import jax
import numpy as np

import vrjax as vr
from experiments import data
from experiments.papers import figures

SIGMA, PASSES, SEEDS = 1e-4, 30, 4
TARGET, FLOOR = 1e-8, 1e-12  # the reference optima are certified to 1e-13
# Table 1: tau for ridge, and for the lasso and logistic regression.
PUBLISHED_TAU = {
    "a9a": (1.0094, 1.0094),
    "ijcnn1": (2.6151, 2.6152),
    "skin_nonskin": (3.1924, 3.1924),
    "w8a": (9.7852, 9.7852),
}
# The loss, l1 and l2.
OBJECTIVES = {
    "ridge": ("squared", 0.0, SIGMA),
    "lasso": ("squared", SIGMA, 0.0),
    "L1-logistic": ("logistic", SIGMA, 0.0),
}
# The default steps and epoch lengths are those of the paper's footnote 5.
METHODS = {
    "SVRG++NUS": vr.svrg_plus_plus(sampler=vr.samplers.lipschitz()),
    "SVRG++": vr.svrg_plus_plus(sampler=vr.samplers.lipschitz(mix=1.0)),  # uniform, in the program above
    "SVRG-NUS": vr.svrg(sampler=vr.samplers.lipschitz()),
    "SAGA": vr.saga(),
}

Curves = dict[str, tuple[np.ndarray, np.ndarray]]  # by method: the passes, and values shaped (seeds, points)


def run(problem: Any, passes: int, seeds: int) -> Curves:
    """Each method's objective. The solves share one program, which compiles sooner than a sweep's."""
    curves = {}
    for name, method in METHODS.items():
        traces: list[Any] = [
            vr.solve(problem, method, key=jax.random.key(seed), max_passes=passes, tol=0, trace=True).trace
            for seed in range(seeds)
        ]
        curves[name] = np.asarray(traces[0].passes), np.array([trace.objective for trace in traces])
    return curves


def tau(problem: Any) -> float:
    """The paper counts the ridge penalty into each L_i."""
    smoothness = np.asarray(problem.smoothness) + float(problem.l2)
    return float(smoothness.max() / smoothness.mean())


def measure(name: str) -> dict[str, tuple[float, Curves]]:
    """For each objective on one set: tau, and the relative suboptimality."""
    X, y = data.binary_task(name)
    optima = {(row.data, row.loss, row.l1, row.l2): row for row in data.optima()}
    found = {}
    for objective, (loss, l1, l2) in OBJECTIVES.items():
        problem, optimum = vr.linear_problem(X, y, loss=loss, l1=l1, l2=l2), optima[name, loss, l1, l2]
        curves = run(problem, PASSES, SEEDS)
        found[objective] = tau(problem), {key: (x, optimum.relative(values)) for key, (x, values) in curves.items()}
    return found


def measure_toy() -> dict[str, tuple[float, Curves]]:
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 5)) * rng.lognormal(size=(200, 1)), rng.normal(size=200)
    problem = vr.linear_problem(X, y, loss="squared", l2=SIGMA)
    best = np.linalg.solve(X.T @ X / len(y) + SIGMA * np.eye(5), X.T @ y / len(y))
    at_zero = y @ y / len(y) / 2
    optimum = data.Optimum("synthetic", "squared", 0.0, SIGMA, at_zero, at_zero - y @ X @ best / len(y) / 2)
    curves = {key: (x, optimum.relative(values)) for key, (x, values) in run(problem, 10, 2).items()}
    return {"ridge": (tau(problem), curves)}


def summary(passes: np.ndarray, values: np.ndarray) -> str:
    mean = np.exp(np.log(values).mean(axis=0))
    return f"{passes[np.argmax(mean <= TARGET)]:.0f} passes" if mean.min() <= TARGET else f"{mean[-1]:.1e}"


def main() -> None:
    args = figures.options(__doc__)
    jax.config.update("jax_disable_most_optimizations", True)  # the steps run in the kernel; XLA only has to be quick
    results = {"synthetic": measure_toy()} if args.quick else {name: measure(name) for name in PUBLISHED_TAU}

    for name, published in PUBLISHED_TAU.items():
        if name in results:
            ours = ", ".join(f"{objective} {ratio:.4f}" for objective, (ratio, _) in results[name].items())
            print(f"tau of {name}: {ours}; published: ridge {published[0]}, the others {published[1]}")

    print(f"\nPasses to a relative suboptimality of {TARGET:g}, or else its last value (geometric mean over seeds)")
    print(" " * 26 + "".join(f"{method:>12}" for method in METHODS))
    figure, axes = figures.panels(len(results), 1 if args.quick else len(OBJECTIVES), height=2.1)
    for row, (name, found) in zip(axes, results.items(), strict=True):
        for ax, (objective, (ratio, curves)) in zip(row, found.items(), strict=True):
            line = f"{name + ', ' + objective:26}"
            for method, (passes, values) in curves.items():
                floored = np.maximum(values, FLOOR)
                figures.curve(ax, method, passes, floored)
                line += f"{summary(passes, floored):>12}"
            ax.set_title(rf"{name} ($\tau$ = {ratio:.1f}), {objective}", fontsize=9)
            ax.set_ylim(max(ax.get_ylim()[0], FLOOR / 3), 3)
            print(line)
    figures.against_passes(figure, axes, "Relative suboptimality")
    figures.save(figure, args.out / "svrg_nus.png")


if __name__ == "__main__":
    main()

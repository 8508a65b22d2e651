"""Do samplers that learn help SAGA and SVRG? Passes and CPU time to a relative duality gap of 1e-8."""

import math
import time
from statistics import geometric_mean
from typing import Any

import jax
import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

import vrjax as vr
from experiments import data
from experiments.papers import figures
from vrjax.sweeps.bands import student_band

TOL, BUDGET, KDD_ROWS = 1e-8, 150, 10_000
METHODS = {"SAGA": vr.saga, "SVRG": vr.svrg}
SAMPLERS = {
    "uniform": vr.samplers.uniform(),
    "partially biased": vr.samplers.lipschitz(mix=0.5),
    "SRG": vr.samplers.srg(),
    "VRB": vr.samplers.vrb(),
}
SETS = {"mushrooms": "mushrooms", "a9a": "a9a", "w8a": "w8a", "kdd04_bio_train": "KDD subset"}


def load(name: str) -> Any:
    X, y = data.binary_task(name)
    if name == "kdd04_bio_train":  # standardised columns leave a few very long rows
        chosen = np.random.default_rng(0).choice(len(y), KDD_ROWS, replace=False)
        X, y = X[chosen].toarray(), y[chosen]
        X = (X - X.mean(axis=0)) / X.std(axis=0)
        return vr.linear_problem(X, y, loss="logistic", l2=1e-3)  # at 1e-4 nothing converges within the budget
    return vr.linear_problem(X, y, loss="logistic", l2=1e-4)


def best_step(problem: Any, make: Any, sampler: Any, powers: range) -> float:
    """Of the steps 2^k / L_mean, the one that converges in the fewest passes, or else gets closest, on seed 0."""
    unit, budget, scores = 1 / float(np.mean(problem.smoothness)), float(BUDGET), {}
    for step in (unit * 2.0**power for power in powers):
        result = vr.solve(problem, make(step, sampler), max_passes=budget, tol=TOL)
        if result.converged:
            budget = float(result.passes)  # a later step need not run for longer than this one
        scores[step] = budget if result.converged else math.inf, np.nan_to_num(float(result.error), nan=math.inf)
    return min(scores, key=scores.__getitem__)


def race(problem: Any, methods: dict[str, vr.Method], seeds: int) -> dict[str, np.ndarray]:
    """Each method's passes, CPU seconds and last error, as (3, seeds). They take turns, and are compiled already."""
    found: dict[str, list[Any]] = {name: [] for name in methods}
    for seed in range(1, seeds + 1):
        for name, method in methods.items():
            key, start = jax.random.key(seed), time.process_time()
            result = jax.block_until_ready(vr.solve(problem, method, key=key, max_passes=BUDGET, tol=TOL))
            found[name].append((result.passes, time.process_time() - start, result.error))
    return {name: np.transpose(runs) for name, runs in found.items()}


def mark(ax: Any, place: float, name: str, values: np.ndarray, converged: bool) -> None:
    """The geometric mean and its 95% interval. A hollow mark is a lower bound."""
    (mean, low, high), style = np.exp(student_band(np.log(values))), vr.plot.style(name)
    ax.vlines(place, low, high, color=style["color"], lw=1.2)
    look = {"label": name} if converged else {"mfc": "white"}
    ax.plot(place, mean, **style | look | {"ls": "", "ms": 6})


def main() -> None:
    args = figures.options(__doc__)
    jax.config.update("jax_disable_most_optimizations", args.quick)  # a quick run is nearly all compilation
    sets, samplers, seeds = list(SETS), list(SAMPLERS), 5
    if args.quick:
        sets, samplers, seeds = ["mushrooms"], ["VRB"], 2
    figure, axes = figures.panels(2, 2, height=2.7)
    ticks = []
    for place, dataset in enumerate(sets):
        problem = load(dataset)
        tau, mean = float(vr.diagnostics.smoothness_ratio(problem)), float(np.mean(problem.smoothness))
        ticks.append(f"{SETS[dataset]}\n$\\tau$ = {tau:.3g}")
        print(f"{SETS[dataset]}: n = {problem.n}, tau = {tau:.3g}")
        powers = range(1) if args.quick else range(3, -3 - math.ceil(math.log2(tau)), -1)  # to 1 / (4 L_max) or below
        for row, (title, make) in zip(axes[: 1 if args.quick else 2], METHODS.items(), strict=False):
            steps = {name: best_step(problem, make, SAMPLERS[name], powers) for name in samplers}
            methods = {name: make(step, SAMPLERS[name]) for name, step in steps.items()}
            for slot, (name, (passes, seconds, errors)) in enumerate(race(problem, methods, seeds).items()):
                converged = errors <= TOL
                print(
                    f"  {title}, {name}: step {steps[name] * mean:.3g} / L_mean, {geometric_mean(passes):.0f} passes, "
                    f"{1e3 * geometric_mean(seconds):.0f} CPU ms, {converged.sum()} of {seeds} converged, "
                    f"median error {np.median(errors):.0e}"
                )
                for ax, values in zip(row, (passes, seconds), strict=True):
                    mark(ax, place + 0.17 * (slot - 1.5), name, values, converged.all())
    for row, title in zip(axes, METHODS, strict=True):
        for ax, unit in zip(row, ("passes", "CPU seconds, no compilation"), strict=True):
            ax.set(title=f"{title}, to a relative gap of 1e-8", ylabel=unit, yscale="log", xlim=(-0.5, len(sets) - 0.5))
            ax.set_xticks(range(len(sets)), ticks)
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
            ax.grid(axis="y", alpha=0.3)
    axes[0, 0].plot([], [], "o", color="black", mfc="white", label=f"not all within {BUDGET} passes")
    figures.save(figure, args.out / "adaptive_variance_reduction.png")


if __name__ == "__main__":
    main()

"""Defazio (2016), "A Simple Practical Accelerated Method for Finite Sums": Figure 1."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import vrjax as vr
from experiments import data
from experiments.papers import figures

FLOOR = 1e-12


class Task(NamedTuple):
    title: str
    loss: str
    l2: float
    passes: int


class Tuned(NamedTuple):
    exponent: int | None  # of the chosen power of 2
    excess: np.ndarray  # F - F*, shaped (seeds, passes + 1)


class Panel(NamedTuple):
    n: int
    gap: float  # of the reference optimum
    methods: dict[str, Tuned]


TASKS = {
    "covtype_binary_scale": Task("covtype", "logistic", 2e-6, 20),
    "australian_scale": Task("australian", "logistic", 1e-4, 30),
    "mushrooms": Task("mushrooms", "logistic", 1e-4, 30),
    "news20_multiclass": Task("news20 (stand-in for rcv1), hinge", "hinge", 5e-5, 40),
}
SHARES = (0.05, 0.1, 1.0)
# Each method from its one setting, and the exponent at which the first search for that begins.
METHODS: dict[str, tuple[Callable[[float], vr.Method], int | None]] = {
    "Point-SAGA": (lambda step: vr.point_saga(step, average=False), 0),
    "Catalyst-SDCA": (lambda kappa: vr.catalyst(vr.sdca(), kappa, restart=False), -13),
    "SAGA": (vr.saga, -1),
    "SDCA": (lambda _: vr.sdca(), None),
    "Pegasos": (vr.pegasos, 10),
}


def best_exponent(score: Callable[[int], Any], start: int, reach: int) -> int:
    """An exponent that none within `reach` of it beats."""
    while True:
        best = min(range(start - reach, start + reach + 1), key=score)
        if not score(best) < score(start):
            return start
        start = best


def tune(problem: Any, make: Callable[[float], vr.Method], start: int | None, passes: int, optimum: float) -> Tuned:
    """Choose on seed 0 by the last error, as the paper does, then run the other seeds."""

    @cache
    def excess(exponent: int | None, seed: int) -> np.ndarray:
        method = make(2.0 ** (exponent or 0))
        result: Any = vr.solve(problem, method, key=jax.random.key(seed), max_passes=passes, tol=0, trace=True)
        objective = np.asarray(result.trace.objective)
        if len(objective) <= passes or not np.isfinite(objective).all():
            return np.full(passes + 1, np.inf)
        return np.maximum(objective - optimum, FLOOR)

    def score(exponent: int) -> tuple[float, float]:
        return excess(exponent, 0)[-1], np.log(excess(exponent, 0)).sum()  # of those at the floor, the soonest

    reach, seeds = (6, 5) if problem.n < 10_000 else (2, 5) if problem.n < 100_000 else (1, 3)
    chosen = None if start is None else best_exponent(score, start, reach)
    return Tuned(chosen, np.array([excess(chosen, seed) for seed in range(seeds)]))


def compare(X: Any, y: np.ndarray, task: Task, starts: dict[str, int | None]) -> Panel:
    problem = vr.linear_problem(X, y, loss=task.loss, l2=task.l2)
    solver, tol = (vr.point_saga(), 1e-13) if problem.is_smooth else (vr.sdca(), 1e-9)
    reference = vr.solve(problem, solver, max_passes=100_000, tol=tol)
    if not reference.converged:
        raise RuntimeError(f"No reference optimum for {task.title} with {problem.n} rows: {reference}")
    methods = {
        name: tune(problem, METHODS[name][0], start, task.passes, float(reference.objective))
        for name, start in starts.items()
        if problem.is_smooth or name != "SAGA"  # which needs gradients
    }
    return Panel(problem.n, float(reference.gap), methods)


def measure(name: str) -> list[Panel]:
    X, y = data.binary_task(name)
    if name == "news20_multiclass":  # rcv1's rows are tf-idf weights of unit norm
        from sklearn.feature_extraction.text import TfidfTransformer

        X = TfidfTransformer().fit_transform(X)
    X = scipy.sparse.hstack([X, np.ones((len(y), 1))], format="csr")  # a penalised intercept, as in the author's code
    order, panels = np.random.default_rng(0).permutation(len(y)), []
    starts = {method: start for method, (_, start) in METHODS.items()}
    for share in SHARES:
        rows = order[: round(share * len(y))]
        panels.append(compare(X[rows], y[rows], TASKS[name], starts))
        starts = {method: tuned.exponent for method, tuned in panels[-1].methods.items()}
    return panels


def measure_toy() -> dict[Task, list[Panel]]:
    rng, task = np.random.default_rng(0), Task("synthetic", "logistic", 1e-4, 10)
    X = rng.normal(size=(100, 5))
    y = np.sign(X[:, 0] + rng.normal(size=100))
    return {task: [compare(X, y, task, {method: start for method, (_, start) in METHODS.items()})]}


def summary(tuned: Tuned) -> str:
    mean = np.exp(np.log(tuned.excess).mean(axis=0))
    at_floor = (tuned.excess <= FLOOR).all(axis=0)
    outcome = f"floor at {np.argmax(at_floor)}" if at_floor[-1] else f"{mean[-1]:.1e}"
    return outcome if tuned.exponent is None else f"{outcome} (2^{tuned.exponent})"


def main() -> None:
    args = figures.options(__doc__)
    jax.config.update("jax_disable_most_optimizations", True)  # the steps run in the kernel; XLA only has to be quick
    results = measure_toy() if args.quick else {task: measure(name) for name, task in TASKS.items()}

    print(f"F - F* after the last pass (geometric mean over seeds; the floor is {FLOOR:g}), and the step or kappa")
    print(f"{'':11}{'rows':>7}{'gap of F*':>11}" + "".join(f"{method:>21}" for method in METHODS))
    figure, axes = figures.panels(len(results), 1 if args.quick else len(SHARES), height=2.2)
    for row, (task, panels) in zip(axes, results.items(), strict=True):
        for ax, panel in zip(row, panels, strict=True):
            for method, tuned in panel.methods.items():
                figures.curve(ax, method, np.arange(task.passes + 1), tuned.excess)
            ax.set_title(f"{task.title}\n{panel.n / panels[-1].n:.0%}: {panel.n:,} rows", fontsize=10)
            ax.set_ylim(max(ax.get_ylim()[0], FLOOR / 3), min(ax.get_ylim()[1], 30))
            cells = (summary(panel.methods[method]) if method in panel.methods else "-" for method in METHODS)
            print(f"{task.title.split()[0]:11}{panel.n:7}{panel.gap:11.0e}" + "".join(f"{cell:>21}" for cell in cells))
    figures.against_passes(figure, axes, "Suboptimality $F - F^*$")
    figures.save(figure, args.out / "point_saga.png")


if __name__ == "__main__":
    main()

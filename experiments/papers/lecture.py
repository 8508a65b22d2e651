"""Schmidt (2020), "Variance-Reduced Stochastic Gradient": the lecture's methods on L2-logistic regression."""

from typing import Any, NamedTuple

import jax
import numpy as np

import vrjax as vr
from experiments import data
from experiments.papers import figures

SETS, L2, PASSES, EARLY, SEEDS = ("a9a", "w8a"), 1e-4, 120, 10, 4
TARGET, FLOOR = 1e-8, 1e-12  # the reference optima are certified to 1e-13
DETERMINISTIC = ("Gradient descent", "Nesterov", "IAG")
# The methods whose constant step is tuned, and the powers of 2 to try.
TUNED = {
    "SGD": (vr.sgd, range(-14, -2)),
    "Averaged SGD": (lambda step: vr.sgd(step, average=True), range(-10, 2)),
    "IAG": (lambda step: vr.sag(step, vr.samplers.cyclic()), range(-16, -4)),
}


class Comparison(NamedTuple):
    tau: float
    exponents: dict[str, int]
    errors: dict[str, np.ndarray]  # relative suboptimality, shaped (seeds, passes + 1)
    plateaus: dict[int, float]  # SGD's limiting error, by batch size


def untuned(n: int) -> dict[str, vr.Method]:
    return {
        "Gradient descent": vr.gradient_descent(),
        "Nesterov": vr.nesterov(),
        "Growing batch": vr.growing_batch(),
        "SAG": vr.sag(line_search=True),
        "SVRG": vr.svrg(epoch_length=n),
        "SAG, 1/L": vr.sag(),
        "SAG, Lipschitz sampling": vr.sag(sampler=vr.samplers.lipschitz(mix=0.5)),
    }


def errors_of(
    problem: Any, method: vr.Method, optimum: data.Optimum, passes: int, seeds: int, params: Any = None
) -> np.ndarray:
    """At each whole pass. A snapshot or a large batch steps over some, and the error stands until it is paid for."""
    rows = []
    for seed in range(seeds):
        key = jax.random.key(seed)
        trace: Any = vr.solve(problem, method, key=key, params=params, max_passes=passes, tol=0, trace=True).trace
        last = np.searchsorted(np.round(trace.passes), np.arange(passes + 1), side="right") - 1
        rows.append(np.maximum(optimum.relative(np.asarray(trace.objective)[last]), FLOOR))
    return np.array(rows)


def plateaus_of(problem: Any, optimum: data.Optimum) -> dict[int, float]:
    """Started at the optimum, so that all of the error is noise."""
    step, best = 1 / (8 * float(np.max(problem.smoothness))), vr.solve(problem, tol=1e-12).params
    runs = {size: errors_of(problem, vr.sgd(step, batch_size=size), optimum, PASSES, 2, best) for size in (1, 2, 4)}
    return {size: float(errors[:, PASSES // 2 :].mean()) for size, errors in runs.items()}


def measure(name: str) -> Comparison:
    X, y = data.binary_task(name)
    order = np.random.default_rng(0).permutation(len(y))  # w8a is sorted by label, which is unfair to IAG
    problem = vr.linear_problem(X[order], y[order], loss="logistic", l2=L2)
    optimum = next(row for row in data.optima() if row[:4] == (name, "logistic", 0, L2))
    methods, exponents = {}, {}
    for label, (make, tried) in TUNED.items():
        grid = {"step_size": 2.0 ** np.array(tried)}
        step = vr.sweep(problem, make(None), grid, max_passes=PASSES, tol=0).best().settings["step_size"]
        methods[label], exponents[label] = make(step), round(np.log2(step))
        if exponents[label] in (tried[0], tried[-1]):
            print(f"Warning: the best step of {label} on {name} is at the edge of its grid.")
    errors = {
        label: errors_of(problem, method, optimum, PASSES, 1 if label in DETERMINISTIC else SEEDS)
        for label, method in (methods | untuned(problem.n)).items()
    }
    return Comparison(float(vr.diagnostics.smoothness_ratio(problem)), exponents, errors, plateaus_of(problem, optimum))


def measure_toy() -> Comparison:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 5))
    problem = vr.linear_problem(X, np.sign(X[:, 0] + rng.normal(size=50)), loss="logistic", l2=0.1)
    reference = vr.solve(problem, vr.nesterov(), max_passes=60, tol=0, trace=True)
    optimum = data.Optimum("synthetic", "logistic", 0.0, 0.1, np.log(2), float(reference.objective))
    methods = {"SGD": vr.sgd(), "Nesterov": vr.nesterov(), "SAG": vr.sag(line_search=True)}
    errors = {label: errors_of(problem, method, optimum, 2 * EARLY, 2) for label, method in methods.items()}
    return Comparison(float(np.max(problem.smoothness) / np.mean(problem.smoothness)), {}, errors, {})


def report(name: str, found: Comparison) -> None:
    means = {label: np.exp(np.log(errors).mean(axis=0)) for label, errors in found.errors.items()}
    print(f"\n{name}, tau = {found.tau:.1f}: relative suboptimality (geometric mean over seeds)")
    print(
        f"{'':24}{'pass 1':>10}{f'pass {EARLY}':>10}{'last':>10}{f'passes to {TARGET:g}':>17}{'ahead of SGD from':>19}"
    )
    for label, mean in means.items():
        reached = np.argmax(mean <= TARGET) if mean.min() <= TARGET else "-"
        ahead = np.flatnonzero(mean >= means["SGD"]).max(initial=0) + 1 if mean[-1] < means["SGD"][-1] else "-"
        step = f"  step 2^{found.exponents[label]}" if label in found.exponents else ""
        print(f"{label:24}{mean[1]:10.1e}{mean[EARLY]:10.1e}{mean[-1]:10.1e}{reached:>17}{ahead:>19}{step}")
    for size, plateau in found.plateaus.items():
        print(f"SGD's plateau with batches of {size}: {plateau:.2e}, {plateau / found.plateaus[1]:.2f} of that with 1")


def main() -> None:
    args = figures.options(__doc__)
    jax.config.update("jax_disable_most_optimizations", True)  # most steps run in the kernel; XLA only has to be quick
    results = {"synthetic": measure_toy()} if args.quick else {name: measure(name) for name in SETS}

    figure, axes = figures.panels(2, len(results), height=3.1)
    for (early, whole), (name, found) in zip(axes.T, results.items(), strict=True):
        report(name, found)
        for label, errors in found.errors.items():
            line = vr.plot.style("SAG") | {"ls": "--" if "Lipschitz" in label else ":"} if "SAG, " in label else {}
            figures.curve(early, label, np.arange(EARLY + 1), errors[:, : EARLY + 1], **line)
            figures.curve(whole, label, np.arange(errors.shape[1]), errors, **line)
        early.set_title(rf"{name} ($\tau$ = {found.tau:.1f}), the first {EARLY} passes", fontsize=11)
        whole.set_title(f"{name}, the whole run", fontsize=11)
        whole.set_ylim(bottom=FLOOR / 3)
    figures.against_passes(figure, axes, "Relative suboptimality")
    figures.save(figure, args.out / "lecture.png")


if __name__ == "__main__":
    main()

"""A sweep against single runs, and against scikit-learn on both cores."""

import argparse
import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

import vrjax as vr
from experiments import data
from experiments.benchmarks import timing
from experiments.benchmarks.peers import logistic_regression

PASSES = 20
STEPS, PENALTIES, SEEDS = np.geomspace(1e-3, 0.3, 32), np.geomspace(1e-6, 1e-2, 16), 4


def scikit_learn(X: Any, y: np.ndarray) -> None:
    def fit(l2: float, seed: int) -> None:
        options = {"solver": "saga", "fit_intercept": False, "tol": 0, "max_iter": PASSES, "random_state": seed}
        assert logistic_regression(l2 * len(y), **options).fit(X, y).n_iter_[0] == PASSES

    with ThreadPoolExecutor(2) as pool:  # its solver releases the GIL
        list(pool.map(lambda cell: fit(*cell), itertools.product(PENALTIES, range(SEEDS))))


def report(name: str, calls: dict[str, Any], repeats: int) -> None:
    (top, slow), (bottom, fast) = timing.best_of(calls, repeats).items()
    print(f"| {name} | {top}: {1e3 * slow:.0f} | {bottom}: {1e3 * fast:.0f} | {slow / fast:.1f} |", flush=True)


def on_cpu() -> None:
    jax.config.update("jax_enable_x64", True)
    for name in ("a9a", "ijcnn1"):
        X, y = data.binary_task(name)
        problem = vr.linear_problem(X, y, l2=1e-4)
        sweep = partial(vr.sweep, problem, max_passes=PASSES, tol=0)
        single = partial(vr.solve, problem, vr.saga(), max_passes=PASSES, tol=0)
        report(name, {"32 step sizes": partial(sweep, vr.saga(), {"step_size": STEPS}), "one run": single}, 7)
        grid = partial(sweep, vr.saga(), {"l2": PENALTIES}, SEEDS)
        report(name, {"scikit-learn": partial(scikit_learn, X, y), "16 penalties x 4 seeds": grid}, 2)
        seeds = partial(sweep, seeds=32, max_passes=4, backend="jax")
        calls = {"32 seeds of loopless SVRG": partial(seeds, vr.loopless_svrg()), "of SAGA": partial(seeds, vr.saga())}
        report(f"{name}, JAX path", calls, 2)


def synthetic(rows: int) -> vr.Problem:
    """In float32, on JAX's default device."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, 256), np.float32) / 16
    return vr.linear_problem(X, X @ rng.normal(size=256) > 0, l2=1e-5)


def on_accelerator(rows: int = 100_000) -> None:
    problem, options = synthetic(rows), {"max_passes": 3, "tol": 0}
    for batch_size, width in itertools.product((64, 1024), (32, 256)):
        method, grid = vr.saga(batch_size=batch_size), {"step_size": np.geomspace(0.01, 10, width)}
        calls = {
            f"{width} step sizes": partial(vr.sweep, problem, method, grid, backend="jax", **options),
            "one run": partial(vr.solve, problem, method, backend="jax", **options),
        }
        report(f"{jax.devices()[0].device_kind}, batches of {batch_size}", calls, 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accelerator", action="store_true", help="time the JAX path on the default device instead")
    warnings.simplefilter("ignore")
    run = on_accelerator if parser.parse_args().accelerator else on_cpu
    print("| | ms | against, ms | ratio |\n|---|---|---|--:|")
    run()


if __name__ == "__main__":
    main()

"""What a user waits for with a loss of their own, against SciPy's L-BFGS-B on a jitted gradient.

Each time is taken in a new process, from arrays to an answer, with tracing and compiling. Both solvers have their
defaults. "Again" is a second fit in that process, of the loss defined anew on other data with a tenth fewer rows.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import vrjax as vr
from experiments.benchmarks import families, timing
from experiments.benchmarks.models import Model
from experiments.benchmarks.timing import ROOT


def by_scipy(model: Model) -> float:
    start, unravel = ravel_pytree(model.start)

    @jax.jit
    @jax.value_and_grad
    def both(x: Any, data: Any) -> Any:
        return jnp.mean(jax.vmap(model.loss, (None, 0))(unravel(x), data)) + model.l2 / 2 * x @ x

    data = jax.device_put(model.data)
    return scipy.optimize.minimize(lambda x: jax.device_get(both(x, data)), start, jac=True, method="L-BFGS-B").fun


def by_solve(model: Model) -> float:
    return float(vr.solve(model.problem()).objective)


def inside_jit(model: Model) -> float:
    return float(jax.jit(lambda data: vr.solve(model._replace(data=data).problem()).objective)(model.data))


def as_an_argument(model: Model) -> float:
    return float(jax.jit(vr.solve)(model.problem()).objective)


SOLVERS: dict[str, Callable[[Model], float]] = {f.__name__: f for f in (by_scipy, by_solve, inside_jit, as_an_argument)}


def drawn(name: str, seed: int, share: float) -> Model:
    rng = np.random.default_rng(seed)
    if name == "ode":
        return families.decay_by_an_ode(rng, int(100 * share))
    if name.isdigit():
        return families.many_leaves(rng, int(4000 * share), int(name))
    return families.drawn(name, seed, share)


def child(solver: str, name: str) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda x: x + 1)(0.0)  # JAX's own start-up is no part of either
    found = []
    for model in (drawn(name, 0, 1), drawn(name, 1, 0.9))[: 2 if solver == "by_solve" else 1]:
        began = time.perf_counter()
        objective = SOLVERS[solver](model)
        found += time.perf_counter() - began, objective
    print(json.dumps(found))


def timed(name: str, entrants: list[tuple[str, Path]], rounds: int) -> list[np.ndarray]:
    """For each (solver, checkout): the least of its rounds. They take turns."""

    def once(solver: str, checkout: Path) -> list[float]:
        code = (
            f"import vrjax, sys; sys.path.insert(0, {str(ROOT)!r}); import {__spec__.name} as b; b.child{solver, name}"
        )
        return json.loads(subprocess.check_output([sys.executable, "-c", timing.importing_from(checkout) + code]))

    runs = [[once(*entrant) for entrant in entrants] for _ in range(rounds)]
    return [np.min(own, axis=0) for own in zip(*runs, strict=True)]


def summary(what: str, ratios: Any) -> str:
    return f"{what}: geometric mean {np.exp(np.mean(np.log(ratios))):.2f}, largest {max(ratios):.2f}."


def against_scipy(names: list[str], rounds: int) -> None:
    print("| model | SciPy, s | first fit, s | ratio | again, s | ratio | SciPy's objective is higher by |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    ratios = []
    for name in names:
        (peer, theirs), (first, ours, again, _) = timed(name, [("by_scipy", ROOT), ("by_solve", ROOT)], rounds)
        cells = (f"{number:.2f}" for number in (peer, first, first / peer, again, again / peer))
        print(f"| {name.replace('_', ' ')}{' leaves' * name.isdigit()} | {' | '.join(cells)} | {theirs - ours:.0e} |")
        ratios += [(first / peer, again / peer)] * (name in families.FAMILIES)
    if ratios:
        print("", *map(summary, ("First fits of the families", "Again"), zip(*ratios, strict=True)), sep="\n")


def against_checkout(names: list[str], other: Path, rounds: int) -> None:
    print("| model | built in `jit`, s | the other's | ratio | given to `jit`, s | the other's | ratio |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    ratios = []
    for name in names:
        entrants = [(solver, checkout) for solver in ("inside_jit", "as_an_argument") for checkout in (ROOT, other)]
        pairs = np.array(timed(name, entrants, rounds))[:, 0].reshape(2, 2)
        print(f"| {name.replace('_', ' ')} |", *(f"{a:.1f} | {b:.1f} | {a / b:.2f} |" for a, b in pairs))
        ratios.append(pairs[:, 0] / pairs[:, 1])
    print("", *map(summary, ("Built in jit", "Given to jit"), zip(*ratios, strict=True)), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help='families, "ode", or a number of leaves')
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--jit", type=Path, metavar="CHECKOUT", help="time a first call in jit, beside this checkout's")
    args = parser.parse_args()
    if args.jit:
        against_checkout(args.names or list(families.FAMILIES), args.jit.resolve(), args.rounds)
    else:
        against_scipy(args.names or [*families.FAMILIES, "ode", "100", "1000"], args.rounds)


if __name__ == "__main__":
    main()

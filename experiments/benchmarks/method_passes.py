"""A pass of each stochastic method on the JAX path, beside that of other checkouts, such as a release's.

A pass's time is the difference between a long run and a short one, which leaves out the set-up.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import vrjax as vr
from experiments.benchmarks import timing

N, D, FEW, MANY = 30_000, 22, 2, 14
ON_ANY_PROBLEM = ["sgd", "sag", "saga", "svrg", "loopless_svrg", "svrg_plus_plus", "sarah", "katyusha", "srg"]
KINDS = {"linear": [*ON_ANY_PROBLEM, "point_saga", "sdca", "pegasos"], "finite_sum": ON_ANY_PROBLEM}
SETTINGS = {"sarah": {"restart_ratio": 0}}  # or most of its passes would be full gradients


def problem_of(kind: str) -> vr.Problem:
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(N, D)), rng.choice([-1.0, 1.0], N)
    if kind == "linear":
        return vr.linear_problem(X, y, l2=1e-4)

    def loss(coef: jax.Array, row: tuple[jax.Array, jax.Array]) -> jax.Array:
        return jax.nn.softplus(-row[1] * (row[0] @ coef))

    return vr.finite_sum(loss, (X, y), np.zeros(D), l2=1e-4, smoothness=np.sum(X**2, axis=1) / 4)


def rounds_of(kind: str, name: str) -> Iterator[list[float]]:
    """The seconds of the two runs, and their passes."""
    jax.config.update("jax_enable_x64", True)
    run = partial(vr.solve, problem_of(kind), getattr(vr, name)(**SETTINGS.get(name, {})), tol=0, backend="jax")
    while True:
        seconds, results = zip(*(timing.with_seconds(partial(run, max_passes=k)) for k in (FEW, MANY)), strict=True)
        yield [*seconds, *(float(result.passes) for result in results)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these methods")
    parser.add_argument("--against", type=Path, action="append", default=[], metavar="CHECKOUT")
    parser.add_argument("--rounds", type=int, default=9)
    args = parser.parse_args()
    others = "".join(f" over {checkout.name}'s |" for checkout in args.against)
    print(f"| problem | method | ms a pass |{others}\n|---|---|{'--:|' * (1 + len(args.against))}")
    for kind, names in KINDS.items():
        for name in (name for name in names if name in (args.names or names)):
            found = timing.in_checkouts([timing.ROOT, *args.against], __spec__.name, (kind, name), args.rounds)
            ours, *theirs = 1e3 * (found[:, 1] - found[:, 0]) / (found[:, 3] - found[:, 2])
            print(f"| {kind} | {name} | {ours:.1f} |", *(f"{ours / other:.2f} |" for other in theirs), flush=True)


if __name__ == "__main__":
    main()

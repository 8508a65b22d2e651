"""The repeated calls of `any_model`, beside those of other checkouts, such as a release's.

Each checkout has a process of its own, and they take turns. A time is the sum over a few seeds, since on a problem
that is not convex the passes that a run needs depend on its draws.
"""

import argparse
import pickle
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import vrjax as vr
from experiments.benchmarks import models, timing


def rounds_of(file: str, seeds: int) -> Iterator[list[float]]:
    """The seconds with the least budget that reaches the target, and with the defaults."""
    jax.config.update("jax_enable_x64", True)
    model = models.on_device(*pickle.loads(Path(file).read_bytes()))
    keys = [jax.random.key(seed) for seed in range(seeds)]
    budgets = [models.least_budget(model, vr.solve(model.problem(), key=key, trace=True)) for key in keys]

    def seconds(**settings: object) -> float:
        return timing.seconds(lambda: vr.solve(model.problem(), **settings))

    while True:
        to_target = sum(seconds(key=key, max_passes=budget, tol=0) for key, budget in zip(keys, budgets, strict=True))
        yield [to_target, sum(seconds(key=key) for key in keys)]


def timed(model: models.Model, checkouts: list[Path], seeds: int, rounds: int) -> np.ndarray:
    """For each checkout, the least of its rounds' two times, for one seed."""
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "model")).write_bytes(pickle.dumps(jax.device_get(tuple(model))))
        return timing.in_checkouts(checkouts, __spec__.name, (str(file), seeds), rounds) / seeds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the problems whose names start so")
    parser.add_argument("--against", type=Path, action="append", default=[], metavar="CHECKOUT")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    others = "".join(f" over {checkout.name}'s |" for checkout in args.against)
    print(f"| problem | to 1e-6, s |{others} to `tol`, s |{others}\n|---|{'--:|' * (2 + 2 * len(args.against))}")
    for name, make in models.LARGE.items():
        if name.startswith(tuple(args.names) or ""):
            times = timed(make(), [timing.ROOT, *args.against], args.seeds, args.rounds)
            cells = [f"{number:.2f}" for ours, *theirs in times.T for number in (ours, *(ours / np.array(theirs)))]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

"""The repeated calls of `any_model`, beside those of other checkouts, such as a release's.

Each checkout has a process of its own, and they take turns. A time is the sum over a few seeds, since on a problem
that is not convex the passes that a run needs depend on its draws.
"""

import argparse
import json
import pickle
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import jax
import numpy as np

import vrjax as vr
from experiments.benchmarks import models, timing

ROOT = Path(__file__).parents[2]


def child(file: str, seeds: int) -> None:
    """For each line of input: the seconds with the least budget that reaches the target, and with the defaults."""
    jax.config.update("jax_enable_x64", True)
    model = models.on_device(*pickle.loads(Path(file).read_bytes()))
    keys = [jax.random.key(seed) for seed in range(seeds)]
    budgets = [models.least_budget(model, vr.solve(model.problem(), key=key, trace=True)) for key in keys]

    def seconds(**settings: object) -> float:
        return timing.seconds(lambda: vr.solve(model.problem(), **settings))

    for _ in sys.stdin:
        to_target = sum(seconds(key=key, max_passes=budget, tol=0) for key, budget in zip(keys, budgets, strict=True))
        print(json.dumps([to_target, sum(seconds(key=key) for key in keys)]), flush=True)


def timed(model: models.Model, checkouts: list[Path], seeds: int, rounds: int) -> np.ndarray:
    """For each checkout, the least of its rounds' two times, for one seed."""

    def turn(process: subprocess.Popen) -> list[float]:
        print(file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    with ExitStack() as stack:
        file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "model")
        file.write_bytes(pickle.dumps(jax.device_get(tuple(model))))
        code = (
            f"import vrjax; sys.path.insert(0, {str(ROOT)!r}); import {__spec__.name} as b; b.child{str(file), seeds}"
        )
        start, processes = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True), []
        for checkout in checkouts:
            processes.append(stack.enter_context(start([sys.executable, "-c", timing.importing_from(checkout) + code])))
            turn(processes[-1])  # which compiles
        return np.min([list(map(turn, processes)) for _ in range(rounds)], axis=0) / seeds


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
            times = timed(make(), [ROOT, *map(Path.resolve, args.against)], args.seeds, args.rounds)
            cells = [f"{number:.2f}" for ours, *theirs in times.T for number in (ours, *(ours / np.array(theirs)))]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

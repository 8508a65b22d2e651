"""Timing that holds up on a noisy machine."""

import json
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax
import numpy as np

ROOT = Path(__file__).parents[2]


def seconds(call: Callable[[], Any]) -> float:
    return with_seconds(call)[0]


def with_seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    began, found = time.perf_counter(), jax.block_until_ready(call())
    return time.perf_counter() - began, found


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def importing_from(checkout: Path) -> str:
    """The first lines of a new process that is to time this checkout. An editable install would outrank PYTHONPATH."""
    if not (checkout / "vrjax/__init__.py").is_file():
        raise FileNotFoundError(f"{checkout} is not a checkout of vrjax.")
    return (
        "import importlib.machinery, sys\n"
        f"sys.meta_path.insert(0, importlib.machinery.PathFinder); sys.path.insert(0, {str(checkout)!r})\n"
    )


def in_checkouts(checkouts: list[Path], module: str, arguments: tuple, rounds: int) -> np.ndarray:
    """For each checkout, the least of the times that `module.rounds_of(*arguments)` yields after its first.

    Each has a process of its own, and they take turns.
    """
    code = (
        f"import json, vrjax; sys.path.insert(0, {str(ROOT)!r}); from {module} import rounds_of\n"
        f"for _, times in zip(sys.stdin, rounds_of{arguments}): print(json.dumps(times), flush=True)"
    )

    def turn(process: subprocess.Popen) -> list[float]:
        print(file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    with ExitStack() as stack:
        processes, pipes = [], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        for checkout in checkouts:
            command = [sys.executable, "-c", importing_from(checkout.resolve()) + code]
            processes.append(stack.enter_context(subprocess.Popen(command, **pipes)))
            turn(processes[-1])
        return np.min([list(map(turn, processes)) for _ in range(rounds)], axis=0)


def best_of(calls: Mapping[Any, Callable[[], Any]], repeats: int = 5, rest: float = 0) -> dict[Any, float]:
    """Each call's least time, after one warm-up. The calls take turns, so a slow spell hits them all.

    With `rest`, a turn is a wait for the threads that another library has left spinning, and then three calls.
    """

    def turn(call: Callable[[], Any]) -> float:
        time.sleep(rest)
        return min(seconds(call) for _ in range(3 if rest else 1))

    for call in calls.values():
        seconds(call)
    rounds = [{name: turn(call) for name, call in calls.items()} for _ in range(repeats)]
    return {name: min(times[name] for times in rounds) for name in calls}


def per_unit(runs: Mapping[Any, Callable[[int], Any]], few: int, many: int, repeats: int = 5) -> dict[Any, float]:
    """The seconds that one more unit of work adds to `run(units)`, which leaves each one's set-up out."""
    calls = {(name, k): (lambda run=run, k=k: run(k)) for name, run in runs.items() for k in (few, many)}
    times = best_of(calls, repeats)
    return {name: (times[name, many] - times[name, few]) / (many - few) for name in runs}

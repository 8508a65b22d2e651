"""The host's side of the loop: it runs a fraction of a second at a time, so that Python can see Ctrl-C."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from vrjax.loop import Carry
from vrjax.result import Status

SLICE_SECONDS = 0.1


def slices(proceed: Callable[[Carry, int], Carry], carry: Carry, fuel: int, on_mesh: bool) -> Iterator[Carry]:
    """The carry after each slice, until every run has stopped."""
    quickest = math.inf
    while True:
        began = time.perf_counter()
        before, carry = carry, proceed(carry, fuel)
        finished = not np.any(to_host(carry.status) == Status.RUNNING)
        seconds = time.perf_counter() - began
        yield carry
        if finished:
            return
        if not has_moved(before, carry):
            raise ValueError(
                "The method's step makes no progress. It must return a state with clock.tick(evaluations)."
            )
        if on_mesh and jax.process_count() > 1:  # all processes must take the same steps
            from jax.experimental import multihost_utils

            seconds = float(multihost_utils.process_allgather(np.float32(seconds)).max())
        # Each slice copies the state, so a large state needs longer slices.
        quickest = min(quickest, seconds)
        fuel = int(min(max(fuel * max(SLICE_SECONDS, 4 * quickest) / seconds, 1), 8 * fuel, 2**30))


def has_moved(before: Carry, after: Carry) -> bool:
    counters = ((*carry.state.clock.evaluations, carry.pauses) for carry in (before, after))
    return not all(np.array_equal(to_host(old), to_host(new)) for old, new in zip(*counters, strict=True))


def to_host(array: Any) -> np.ndarray:
    if isinstance(array, jax.Array) and not array.is_fully_addressable and not array.is_fully_replicated:
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


@contextmanager
def progress_bar(label: str | None, max_passes: float, rounds: int = 1) -> Iterator[Callable[..., None]]:
    """Gives `show(carry, round)`. With no label it shows nothing."""
    if label is None:
        yield lambda *_: None
        return
    from tqdm.auto import tqdm

    passes = math.ceil(max_passes)

    def show(carry: Carry, round_: int = 0) -> None:
        to_go = np.min(to_host(carry.limit.laps)) - np.max(to_host(carry.state.clock.evaluations.laps))
        bar.set_postfix_str(f"error {np.max(to_host(carry.report.assessment.error)):.1e}", refresh=False)
        bar.update((round_ + 1) * passes - max(int(to_go), 0) - bar.n)

    with tqdm(total=rounds * passes, desc=label, unit="pass") as bar:
        yield show

"""The progress bar of `solve` and `sweep`."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from vrjax.backends.runtime.devices import to_host
from vrjax.driver.job import Carry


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

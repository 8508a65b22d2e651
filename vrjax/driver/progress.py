"""The progress bar of `solve` and `sweep`."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from vrjax.backends.runtime.devices import to_host
from vrjax.driver.job import Carry


@contextmanager
def progress_bar(label: str | None, max_passes: float, rounds: int = 1) -> Iterator[Callable[..., None]]:
    """Gives `show(carry, round)`, where no carry means that the round is done. With no label it shows nothing."""
    if label is None:
        yield lambda *_: None
        return
    from tqdm.auto import tqdm

    passes, shown = math.ceil(max_passes), dict[int, int]()

    def show(carry: Carry | None, round_: int = 0) -> None:
        to_go = 0
        if carry is not None:
            to_go = max(np.min(to_host(carry.limit.laps)) - np.max(to_host(carry.state.clock.evaluations.laps)), 0)
            bar.set_postfix_str(f"error {np.max(to_host(carry.report.assessment.error)):.1e}", refresh=False)
        bar.total = max(bar.total, (round_ + 1) * passes)  # halving adds rounds
        bar.update(passes - int(to_go) - shown.get(round_, 0))
        shown[round_] = passes - int(to_go)

    with tqdm(total=rounds * passes, desc=label, unit="pass") as bar:
        yield show

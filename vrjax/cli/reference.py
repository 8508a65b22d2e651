"""The objective that a plot measures from, and how far it can be trusted."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from vrjax.driver.result import NotKept, Result, Status

_ROUNDS, _TOL = 4, 1e-14


def find(results: Iterable[Result], run_method: Callable[..., Result]) -> tuple[float, str]:
    """The best run goes on well past its budget: measured from its own last point, its curve would plunge."""
    runs = list(results)
    sound = [result for result in runs if result.status != Status.DIVERGED and not isinstance(result.state, NotKept)]
    if sound:
        # Of those that have converged, the quickest is likely to go furthest.
        best = min(sound, key=lambda run: (not run.converged, float(run.passes if run.converged else run.objective)))
        for _ in range(_ROUNDS):  # one longer call would need a longer trace, and so compile again
            best = run_method(best.method, state=best.state, tol=_TOL)
            runs.append(best)
            if best.status != Status.OUT_OF_BUDGET:
                break

    traces = [result.trace for result in runs if result.trace is not None]
    objectives = np.concatenate([trace.objective for trace in traces])
    gaps = np.concatenate([trace.gap for trace in traces])
    lowest = float(np.min(objectives, initial=np.inf, where=np.isfinite(objectives)))
    source = "lowest objective of a longer run" if sound else "lowest objective seen"
    certified = np.isfinite(objectives) & np.isfinite(gaps)
    if not certified.any():
        return lowest, f"{source}, not certified"
    # Every point bounds the minimum from below. No bound is finer than the rounding of its objective and gap.
    objectives, gaps = objectives[certified], gaps[certified]
    slack = float(np.min(lowest - objectives + gaps + 16 * np.spacing(objectives)))
    return lowest, f"{source}, within {_rounded_up(slack):.0e} of the minimum"


def _rounded_up(bound: float) -> float:
    """To one digit, so that it is still a bound when printed."""
    if bound <= 1e-300:
        return 0.0
    unit = 10.0 ** math.floor(math.log10(bound))
    return math.ceil(bound / unit) * unit

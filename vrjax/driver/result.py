"""What `solve` returns."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from vrjax.backends.runtime.devices import to_host
from vrjax.core import checks
from vrjax.core.frozen import Frozen
from vrjax.core.modules import Plain
from vrjax.core.trees import PyTree
from vrjax.methods.parts.base import Method


class Status(enum.IntEnum):
    """Why a run stopped: `CONVERGED`, `OUT_OF_BUDGET`, `WORSENED`, `DIVERGED`, or `RUNNING` if it was interrupted.
    A run that can make no further progress is at a `PRECISION_LIMIT`, a `KINK`, a `DOMAIN_EDGE` or a `SADDLE_POINT`, or
    has `STALLED`. A run that a sweep's halving has stopped is `DROPPED`.

    Under `jit` and `vmap` it is an integer array, which compares equal to these.
    """

    CONVERGED = 0
    OUT_OF_BUDGET = 1
    DIVERGED = 2
    RUNNING = 3
    PRECISION_LIMIT = 4
    WORSENED = 5
    KINK = 6
    DOMAIN_EDGE = 7
    SADDLE_POINT = 8
    STALLED = 9
    DROPPED = 10

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return {
            Status.CONVERGED: "The stopping criterion was checked and is met.",
            Status.OUT_OF_BUDGET: (
                "max_passes ran out, as it always does with tol=0. Otherwise tol was not met, so raise max_passes or "
                "tol, or resume from result.state."
            ),
            Status.DIVERGED: (
                "The objective is not finite, or is far above where it began. Either the steps were too long for this "
                "problem, or the loss has no value where they led. If you chose the method, shorten its steps or let "
                "solve choose. Under jit, invalid labels or weights also give this status."
            ),
            Status.WORSENED: (
                "max_passes ran out with the objective above where it began, because the method's noise outweighs its "
                "progress so far. If you chose the method, shorten its steps or let solve choose."
            ),
            Status.PRECISION_LIMIT: (
                "Rounding errors prevent further progress, so tol is not met and more passes will not help. Raise "
                "tol, or centre and scale the columns. A run in float32 can also be repeated in float64."
            ),
            Status.KINK: (
                "The run has stopped at a kink, where the loss is not differentiable, such as one from abs, maximum "
                "or ReLU. The default method is then usually very near a minimum, but cannot confirm it. For a "
                "confirmed minimum, smooth the kink; or, if it comes from an L1 term, pass that as l1=."
            ),
            Status.DOMAIN_EDGE: (
                "The objective falls towards the edge of the loss's domain, beyond which it has no value, so the "
                "other params may be far from their best. Give the bound as penalty=vrjax.penalties.NonNegative() or "
                "Box, or fit the logarithm of what must be positive. A gradient that is NaN at the start, such as "
                "that of a norm at 0, also gives this status."
            ),
            Status.SADDLE_POINT: (
                "The gradient vanishes here, but the objective is lower further on. If you started from zeros, or "
                "with several components alike, this is a saddle point: start from random values. If a sigmoid or an "
                "exponential has saturated, it is a plateau: start from smaller values."
            ),
            Status.STALLED: (
                "The method has stopped making progress, though a lower point is near. Start again with "
                "params=result.params."
            ),
            Status.DROPPED: "The sweep's halving stopped this run early, since other settings were ahead.",
            Status.RUNNING: "The run was interrupted. Resume from result.state.",
        }[self]


class Trace(NamedTuple):
    """The start, then one entry each time another pass was complete.

    Under `jit` and `vmap` the length is fixed, and NaN fills what a run did not use.
    """

    passes: Array
    objective: Array
    gap: Array

    @property
    def metric(self) -> None:
        return None

    @property
    def recorded(self) -> dict[str, Array]:
        return {}


class MetricTrace(NamedTuple):
    """That of a run with `metric=`. A type of its own, so that a plain trace still unpacks into three."""

    passes: Array
    objective: Array
    gap: Array
    metric: PyTree

    @property
    def recorded(self) -> dict[str, Array]:
        return {}


class RecordedTrace(NamedTuple):
    """Likewise that of a method that records numbers of its own."""

    passes: Array
    objective: Array
    gap: Array
    metric: PyTree
    recorded: dict[str, Array]


AnyTrace = Trace | MetricTrace | RecordedTrace


def trace_of(passes: Array, objective: Array, gap: Array, metric: PyTree, recorded: dict[str, Array]) -> AnyTrace:
    if recorded:
        return RecordedTrace(passes, objective, gap, metric, recorded)
    return Trace(passes, objective, gap) if metric is None else MetricTrace(passes, objective, gap, metric)


class NotKept(eqx.Module):
    """The state of a sweep's run. With None in its place, resuming would quietly begin again."""


class Outcome(Plain):
    """What is kept of every run, also in a sweep, where the states would take too much memory."""

    trained: PyTree  # the params, less what `untrained` holds
    objective: Array
    gap: Array
    error: Array
    passes: Array
    status_code: Array
    trace: AnyTrace | None
    ran_natively: Array

    @property
    def backend(self) -> str:
        return "native" if np.all(to_host(self.ran_natively)) else "jax"

    def params_with(self, untrained: Frozen | None) -> PyTree:
        return self.trained if untrained is None else untrained.thaw(self.trained)


class Result(Outcome):
    """The outcome of a run.

    Attributes:
        params: The solution.
        objective: F at `params`.
        gap: The duality gap, an upper bound on `objective - min F`; NaN where the problem has none.
        error: The relative measure that was compared with `tol`. With `tol=0` and no gap, it is the gradient's norm
            relative to its norm at the start.
        passes: The number of gradient or prox evaluations of single terms since the run's first step, divided by n.
            Those of the stopping criterion are not counted.
        state: The method's state, for `solve(..., state=)`.
        trace: With `trace=True`, the run's `passes`, `objective` and `gap` at the start and after each pass.
            Its `metric` is None unless `solve` was given one, and its `recorded` has the method's `trace_values`.
        method: The method that ran, also when the library chose it.
        backend: "native" if the C++ kernel ran, else "jax".
    """

    state: PyTree
    method: Method
    untrained: Frozen | None

    @property
    def params(self) -> PyTree:
        return self.params_with(self.untrained)

    @property
    def status(self) -> Any:
        """A `Status`; for many runs, or while tracing, an array of their codes."""
        return Status(int(self.status_code)) if _is_one_value(self.status_code) else self.status_code

    @property
    def converged(self) -> Any:
        """Whether the stopping criterion was checked and is met."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        if not _is_one_value(self.status_code):
            return f"Result({self.method.name}, shape={np.shape(self.status_code)})"
        return (
            f"Result({self.method.name}: {self.status} after {float(self.passes):.4g} passes, "
            f"objective={float(self.objective):.10g}, gap={float(self.gap):.2g}, backend={self.backend})"
        )


def _is_one_value(array: Array) -> bool:
    return np.ndim(array) == 0 and not checks.is_traced(array)

"""What the loop remembers of its stopping tests, to tell when a run needs a verdict."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vrjax.core.arrays import xp
from vrjax.problems.assessment import Assessment


class History(NamedTuple):
    objective: Array  # the lowest so far
    error: Array  # the same for the tests' own measure
    gained_at: Array  # the passes when either last fell
    idle_tests: Array  # since then
    calibration: Array  # the last verdict's error over the test's; negative while a flat point is on probation
    verified_at: Array

    @staticmethod
    def start(passes: Array, dtype: jnp.dtype, calibration: float) -> "History":
        highest, passes = xp.full((), xp.inf, dtype), passes.astype(dtype)
        return History(highest, highest, passes, xp.zeros((), xp.int32), xp.full((), calibration, dtype), passes)

    def after(self, test: Assessment, passes: Array) -> "History":
        is_lower = test.objective + 4 * jnp.finfo(test.objective.dtype).eps * xp.abs(test.objective) < self.objective
        is_nearer = test.error < 0.8 * self.error
        return self._replace(
            objective=xp.where(is_lower, test.objective, self.objective),
            error=xp.where(is_nearer, test.error, self.error),
            gained_at=xp.where(is_lower | is_nearer, passes.astype(self.gained_at.dtype), self.gained_at),
            idle_tests=xp.where(is_lower | is_nearer, 0, self.idle_tests + 1),
        )

    def is_idle(self, passes: Array) -> Array:
        return (self.idle_tests >= 2) & (passes >= self.gained_at + xp.clip(self.gained_at / 8, 4, 50))

    def is_stuck(self, passes: Array) -> Array:
        """Idle for longer than any line search or safeguard takes."""
        return (self.idle_tests >= 16) & (passes >= self.gained_at + xp.clip(self.gained_at / 4, 30, 200))

    def wants_verdict(self, test: Assessment, tol: Array, passes: Array, is_last: Array) -> Array:
        """Without a gap, a test only says when a verdict is likely to pass. With one, it may lag for ever."""
        may_pass = xp.isnan(test.gap) & ((test.error * self.calibration <= tol) | is_last)
        is_due = (passes >= 1.25 * self.verified_at + 4) & ~self._is_noisy(test)
        is_wanted = may_pass | (self.is_idle(passes) & (is_due | is_last))
        return xp.where(self.calibration < 0, self.has_served_probation(passes) | is_last, is_wanted)

    def has_served_probation(self, passes: Array) -> Array:
        """No test can tell a flat minimum from the inflection of a curved valley, but a run drifts past the second."""
        return (self.calibration < 0) & (passes >= 1.25 * self.verified_at + 30)

    def _is_noisy(self, test: Assessment) -> Array:
        """Whether the objective has risen by far more than rounding, and by enough to show that the gap is real."""
        rounding = jnp.finfo(test.objective.dtype).eps * xp.abs(test.objective)
        return test.objective - self.objective > xp.maximum(1e4 * rounding, 1e-4 * test.gap)

    def verified(self, test: Assessment, error: Array, tol: Array, passes: Array, on_probation: Array) -> "History":
        """The next verdict waits until the test's measure has at least halved."""
        calibration = xp.where(on_probation, -1, xp.maximum(error, 2 * tol) / test.error)
        return self._replace(calibration=calibration.astype(error.dtype), verified_at=passes.astype(error.dtype))

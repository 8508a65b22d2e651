"""The status of a run that no duality gap settles, from the verdict on its solution."""

import jax.numpy as jnp
from jax import Array

from vrjax.core import control, trees
from vrjax.core.arrays import xp
from vrjax.curvature import verdict
from vrjax.curvature.flat import Flat
from vrjax.curvature.trials import Obstacle
from vrjax.curvature.verdict import Finding
from vrjax.driver.job import Carry, Job
from vrjax.driver.result import Status
from vrjax.driver.stopping import stopped
from vrjax.problems.assessment import least_scale, ratio, relative_excess
from vrjax.problems.base import Problem

_NAMED = {Obstacle.KINK: Status.KINK, Obstacle.EDGE: Status.DOMAIN_EDGE, Obstacle.SADDLE: Status.SADDLE_POINT}
_NAMED[Obstacle.INFLECTION] = Status.SADDLE_POINT


def verify(job: Job, carry: Carry) -> Carry:
    """Settle the runs that wait for a verdict, or let them go on."""
    return settled(job, job.method.evaluated(job.working_problem, carry.state), carry)


def settled(job: Job, problem: Problem, carry: Carry) -> Carry:
    """The same, on a problem that takes the params of the carry's report."""
    unknown = Finding(*[xp.zeros((), job.problem.dtype)] * 2, xp.int32(0))  # type: ignore[call-arg]
    found = control.when(carry.is_unverified, lambda: _examine(job, problem, carry), unknown)
    return _conclude(job, carry, found)


def _examine(job: Job, problem: Problem, carry: Carry) -> Finding:
    (params, test), history, passes = carry.report, carry.history, carry.state.passes
    size = xp.abs(test.objective)
    descent = problem.descent(carry.baseline.objective, test.objective, xp.zeros_like(size))
    allowed = job.tol * least_scale(descent, size)
    enough = 4 * job.tol * descent + 1000 * problem.eps * (descent + size)
    scales = verdict.Scales(
        job.tol**2 * _sober(descent, size), allowed, enough, history.is_idle(passes), history.is_stuck(passes)
    )
    # Another stream than the solver's, so that not even the sample is shared.
    return trees.cast_like(
        verdict.examine(Flat(problem, params), ~carry.state.clock.words, scales), Finding(size, size, xp.int32(0))
    )


def _sober(descent: Array, size: Array) -> Array:
    """A start that is astronomically high must not let an estimate off."""
    return xp.minimum(descent, xp.maximum(100 * size, 1))


def _conclude(job: Job, carry: Carry, found: Finding) -> Carry:
    test, history, passes = carry.report.assessment, carry.history, carry.state.passes
    size, descent = (
        xp.abs(test.objective),
        job.problem.descent(carry.baseline.objective, test.objective, found.descent),
    )
    error = xp.maximum(
        xp.sqrt(ratio(found.descent, _sober(descent, size))), relative_excess(found.descent, descent, size)
    )
    error = xp.where(xp.isfinite(found.descent), error, 1)

    is_inflection = found.obstacle == Obstacle.INFLECTION
    # Where rounding hides all that is left, tol is asked of the objective alone, as a gap would ask it.
    is_hidden = (found.descent <= found.rounding) | (found.obstacle == Obstacle.NOISE)
    is_at_floor = history.is_idle(passes) & is_hidden & (found.obstacle != Obstacle.SADDLE) & ~is_inflection
    excess = xp.maximum(found.descent, jnp.finfo(size.dtype).eps * size)
    at_floor = xp.where(size <= found.rounding, ratio(excess, descent), relative_excess(excess, descent, size))
    error = xp.where(is_at_floor, xp.minimum(error, at_floor), error)
    is_unlike_model = (found.obstacle == Obstacle.FLAT) | (found.obstacle == Obstacle.KINK)
    on_probation = (
        is_unlike_model & (not job.problem.is_convex) & (error <= job.tol) & ~history.has_served_probation(passes)
    )
    error = xp.where(on_probation, 2 * job.tol, error).astype(size.dtype)

    is_frozen = history.is_stuck(passes) & (test.objective <= history.objective + found.rounding)
    can_gain_no_more = (is_at_floor & (history.idle_tests >= 5)) | (is_frozen & (not job.method.traits.may_creep))
    halts = (can_gain_no_more & ~on_probation) | is_inflection
    status = xp.where(halts, _cause(job, found.obstacle, is_at_floor), carry.status)
    status = xp.where(error <= job.tol, Status.CONVERGED, status)
    # A gap is a proof, so it stays the measure unless the verdict has passed.
    shown = xp.where(xp.isnan(test.gap) | (error <= job.tol), error, test.error)
    report = carry.report._replace(assessment=test._replace(error=shown))
    changes = status.astype(xp.int32), report, history.verified(test, error, job.tol, passes, on_probation)
    status, report, history = trees.select(carry.is_unverified, changes, (carry.status, carry.report, history))
    stopped_state = stopped(job, carry, carry.is_unverified & (status != Status.RUNNING))
    is_unverified = xp.zeros_like(carry.is_unverified)
    return carry._replace(
        status=status, report=report, history=history, stopped_state=stopped_state, is_unverified=is_unverified
    )


def _cause(job: Job, obstacle: Array, is_at_floor: Array) -> Array:
    """Why the run has halted. Steps of a fixed size halt short of a lower point only when rounding swallows them."""
    is_stalled = (obstacle == Obstacle.NONE) & job.method.traits.descends
    status = xp.where(is_stalled, Status.STALLED, Status.PRECISION_LIMIT)
    for cause, named in _NAMED.items():
        status = xp.where(obstacle == cause, named, status)
    # The methods for a loss that is known to have a kink are not halted by it.
    return xp.where(is_at_floor | (not job.problem.is_smooth), Status.PRECISION_LIMIT, status)

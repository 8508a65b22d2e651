"""The verdict on a run that no duality gap settles, from the curvature at its solution.

It is a program apart from the loop's, so it is compiled only if it is needed, and once for all methods.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from vrjax.core import control, kept, trees
from vrjax.core.trees import PyTree
from vrjax.driver.job import Carry, Job
from vrjax.driver.pause import stopped
from vrjax.driver.result import Status
from vrjax.methods.base import Method, innermost
from vrjax.methods.descent import may_have_kinks
from vrjax.methods.shrinking_sdca import ShrinkingSdca
from vrjax.problems import remaining
from vrjax.problems.base import Problem, ratio, relative_excess
from vrjax.problems.remaining import Remaining
from vrjax.samplers.bits import key_words


def review(job: Job, carry: Carry, has_kinks: bool = True) -> Carry:
    """Settle the runs that are in doubt, or let them go on."""
    unknown = jnp.zeros((), job.problem.dtype)
    measure = partial(_measurer(job), has_kinks=has_kinks)
    return _conclude(
        job, carry, control.when(carry.in_doubt, measure, _inputs(job, carry), Remaining(unknown, unknown))
    )


def review_one(job: Job, carry: Carry) -> Carry:
    """The same from the host, for one run that is known to be in doubt."""
    return _conclude(job, carry, _measurer(job)(_inputs(job, carry), has_kinks=may_have_kinks(job.problem)))


def _measurer(job: Job) -> Any:
    return kept.program(_measure, kept.layout(job.problem), "has_kinks")


def _inputs(job: Job, carry: Carry) -> tuple[Any, ...]:
    objectives = carry.yardsticks.objective, carry.report.assessment.objective
    return job.working_problem, carry.report.params, carry.state.clock, objectives, job.tol


def _measure(inputs: tuple[Problem, PyTree, Any, tuple[Array, Array], Any], has_kinks: bool) -> Remaining:
    problem, params, clock, (first, objective), tol = inputs
    descent = problem.descent(first, objective, jnp.zeros_like(objective))
    # Well above what could pass, by tol or as rounding.
    enough = jnp.maximum(100 * tol**2, 1000 * jnp.finfo(problem.dtype).eps) * (descent + jnp.abs(objective))
    return remaining.estimate(problem, params, key_words(clock.key), enough, has_kinks)


@kept.jit
def _conclude(job: Job, carry: Carry, found: Remaining) -> Carry:
    test, watch, passes = carry.report.assessment, carry.watch, carry.state.passes
    size, descent = (
        jnp.abs(test.objective),
        job.problem.descent(carry.yardsticks.objective, test.objective, found.descent),
    )
    error = jnp.maximum(jnp.sqrt(ratio(found.descent, descent)), relative_excess(found.descent, descent, size))
    error = jnp.where(jnp.isfinite(found.descent), error, 1)

    # Where rounding hides all that is left, tol is asked of the objective alone, as a gap would ask it.
    is_at_floor = watch.is_idle(passes) & (found.descent <= found.rounding)
    excess = jnp.maximum(found.descent, jnp.finfo(size.dtype).eps * size)
    at_floor = jnp.where(size <= found.rounding, ratio(excess, descent), relative_excess(excess, descent, size))
    error = jnp.where(is_at_floor, jnp.minimum(error, at_floor), error)

    is_frozen = watch.is_stuck(passes) & (test.objective <= watch.objective + found.rounding)
    can_gain_no_more = (is_at_floor & (watch.idle_tests >= 5)) | (is_frozen & (not _may_creep(job.method)))
    status = jnp.where(
        error <= job.tol, Status.CONVERGED, jnp.where(can_gain_no_more, Status.PRECISION_LIMIT, carry.status)
    )
    # A gap is a proof, so it stays the measure unless the review has passed.
    shown = jnp.where(jnp.isnan(test.gap) | (error <= job.tol), error, test.error)
    report = carry.report._replace(assessment=test._replace(error=shown))
    settled = status.astype(jnp.int32), report, watch.reviewed(test, error, job.tol, passes)
    status, report, watch = trees.select(carry.in_doubt, settled, (carry.status, carry.report, watch))
    stopped_state = stopped(job, carry, carry.in_doubt & (status != Status.RUNNING))
    in_doubt = jnp.zeros_like(carry.in_doubt)
    return carry._replace(status=status, report=report, watch=watch, stopped_state=stopped_state, in_doubt=in_doubt)


def _may_creep(method: Method) -> bool:
    """Whether it may only seem to stand still: a given step may be too short, or the gain may be in the dual."""
    has_given_step = getattr(innermost(method), "step_size", None) is not None
    return has_given_step or isinstance(method, ShrinkingSdca)

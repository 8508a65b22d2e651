"""The compiled loop behind `solve`: steps, stopping tests and the trace.

Under `vmap` no loop here has a batched condition. All runs keep stepping together until the last has stopped, and
each keeps a copy of its state from the moment it stopped. That way runs that share a key go on sharing their
counters and draws, and no step has to select between two tables.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax import native
from vrjax.core import control, trees
from vrjax.core.count import Count
from vrjax.core.trees import PyTree
from vrjax.methods.base import Method, State
from vrjax.problems.base import Assessment, Problem, Yardsticks
from vrjax.result import Result, Status, Trace

# A run is given up at once when its objective is this many times the starting one, and is called diverged if it
# ends above the second ratio. Bounded losses never overflow, however large the step.
_HOPELESS_RATIO, _DIVERGED_RATIO = 1e12, 2.0


class Job(eqx.Module):
    """All that stays the same during a run."""

    problem: Problem
    method: Method
    tol: Any
    budget: Count  # in laps of n
    trace_length: int = eqx.field(static=True)  # 0 for no trace
    use_kernel: bool = eqx.field(static=True)
    may_be_batched: bool = eqx.field(static=True)


class Report(NamedTuple):
    params: PyTree
    assessment: Assessment


class Carry(NamedTuple):
    state: Any
    stopped_state: Any  # None unless the job may be batched
    yardsticks: Yardsticks
    first_objective: Array
    limit: Count  # the evaluations at which the budget is spent
    target: Count  # those at which the steps next pause
    pauses: Array
    spent: Array
    status: Array
    report: Report
    trace: Trace | None


@jax.jit
def begin(job: Job, key: Array | None, params: PyTree | None, state: Any) -> Carry:
    problem = _problem_of(job)
    yardsticks, is_cold = problem.yardsticks(), state is None and params is None
    if state is None:
        assert key is not None
        method = native.accelerate_samplers(job.method) if job.use_kernel else job.method
        state, already = method.init(problem, key, params), Count.zero()
        if not isinstance(state, State):
            raise TypeError(f"{method.name}.init must return a subclass of vrjax.State, got {type(state).__name__}.")
    else:
        already = state.clock.evaluations.plus(-state.clock.overdraft, problem.n)
        state = job.method.resumed(problem, state)
    limit = Count(already.laps + job.budget.laps, already.rest).plus(job.budget.rest, problem.n)
    unknown = jnp.full((), jnp.nan, problem.dtype)
    column = jnp.full(job.trace_length, unknown)
    return Carry(
        state=state,
        stopped_state=state if job.may_be_batched else None,
        yardsticks=yardsticks,
        first_objective=yardsticks.objective if is_cold else unknown,
        limit=limit,
        target=state.clock.evaluations,
        pauses=jnp.zeros((), jnp.int32),
        spent=jnp.zeros((), bool),
        status=jnp.int32(Status.RUNNING),
        report=Report(state.params, Assessment(unknown, unknown, unknown)),
        trace=Trace(column.astype(float), column, column) if job.trace_length else None,
    )


@jax.jit
def proceed(job: Job, carry: Carry, fuel: Array | int | None) -> Carry:
    """Run until every run has stopped, or `fuel` steps or kernel calls are made. Fuel never changes the iterates."""

    def unfinished(loop: tuple[Carry, Array]) -> Array:
        return control.any_run(loop[0].status == Status.RUNNING) & (loop[1] > 0)

    def advance_and_pause(loop: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, left = loop
        state, left = _advance(job, carry, left)
        return pause(job, carry._replace(state=state)), plenty if fuel is None else left

    plenty = jnp.int32(2**31 - 1)
    return lax.while_loop(unfinished, advance_and_pause, (carry, plenty if fuel is None else jnp.int32(fuel)))[0]


def _problem_of(job: Job) -> Problem:
    return native.accelerate(job.problem) if job.use_kernel else job.problem


def _advance(job: Job, carry: Carry, fuel: Array) -> tuple[Any, Array]:
    """Step towards the target, and no further than the first step that reaches it."""
    problem, running = _problem_of(job), carry.status == Status.RUNNING

    def on_the_way(loop: tuple[Any, Array]) -> Array:
        arrived = loop[0].clock.evaluations.reached(carry.target) & ~carry.spent
        return ~control.any_run(arrived) & (loop[1] > 0)

    def step(loop: tuple[Any, Array]) -> tuple[Any, Array]:
        outcome = job.method.step(problem, loop[0])
        if not isinstance(outcome, tuple):
            raise TypeError(f"{job.method.name}.step must return the pair (state, info), got {type(outcome).__name__}.")
        return outcome[0], loop[1] - 1

    def in_jax() -> tuple[Any, Array]:
        return lax.while_loop(on_the_way, step, (carry.state, fuel))

    def in_kernel() -> tuple[Any, Array]:
        return native.advance(problem, job.method, carry.state, carry.target, running), fuel - 1

    if job.use_kernel and native.has_loop(job.method):
        return lax.platform_dependent(cpu=in_kernel, default=in_jax)
    return in_jax()


def pause(job: Job, carry: Carry) -> Carry:
    """For the runs that have reached their target: test, record, perhaps stop, and set the next target."""
    clock, previous = carry.state.clock, carry.target
    arrived = clock.evaluations.reached(carry.target) & ~carry.spent
    spent = clock.evaluations.reached(carry.limit)
    live = arrived & (carry.status == Status.RUNNING)
    is_first = carry.pauses == 0
    is_unknown = is_first & control.any_run(jnp.isnan(carry.first_objective))

    tests = (job.tol > 0) & (is_first | _is_test_due(previous.laps - 1, clock.evaluations.laps))
    looks = arrived & (tests | spent | is_unknown | (job.trace_length > 0))
    broken = live & ~trees.all_finite(carry.state.params)
    report = control.when(looks, _report, (job, carry.state, carry.yardsticks), carry.report)
    objective, _, error = report.assessment
    first_objective = jnp.where(is_unknown, jnp.fmax(objective, carry.yardsticks.objective), carry.first_objective)

    def above(ratio: float) -> Array:
        return ~(objective <= first_objective + (ratio - 1) * jnp.abs(first_objective))

    converged = (job.tol > 0) & (tests | spent) & (error <= job.tol) & jnp.isfinite(objective)
    diverged = broken | (tests & above(_HOPELESS_RATIO)) | (spent & above(_DIVERGED_RATIO))
    verdict = jnp.where(spent, Status.OUT_OF_BUDGET, Status.RUNNING)
    verdict = jnp.where(diverged, Status.DIVERGED, jnp.where(converged, Status.CONVERGED, verdict))
    status = jnp.where(live, verdict, carry.status).astype(jnp.int32)

    unknown = jnp.full_like(objective, jnp.nan)
    report = trees.select(broken, Report(carry.state.params, Assessment(unknown, unknown, unknown)), report)
    report = trees.select(live, report, carry.report)
    trace = carry.trace
    if trace is not None:
        entry = Trace(clock.passes, report.assessment.objective, report.assessment.gap)
        slot = jnp.where(live, carry.pauses, job.trace_length)
        trace = jax.tree.map(lambda column, value: column.at[slot].set(value, mode="drop"), trace, entry)
    stopped_state = carry.stopped_state
    if job.may_be_batched:
        stopped_state = control.when(live & (status != Status.RUNNING), lambda state: state, carry.state, stopped_state)

    next_pass = Count(clock.evaluations.laps + 1, jnp.zeros((), jnp.int32))
    target = trees.select(next_pass.reached(carry.limit), carry.limit, next_pass)
    return carry._replace(
        stopped_state=stopped_state,
        first_objective=first_objective,
        target=trees.select(arrived, target, carry.target),
        pauses=carry.pauses + arrived.astype(jnp.int32),
        spent=carry.spent | (arrived & spent),
        status=status,
        report=report,
        trace=trace,
    )


def _is_test_due(passes_before: Array, passes: Array) -> Array:
    """A test costs a fair part of a pass, so the longer a run has taken, the rarer they are.

    Their spacing is sqrt(passes) / 2, which balances their cost against the passes made after convergence.
    """

    def tests_by(count: Array) -> Array:
        return jnp.floor(4 * jnp.sqrt(jnp.maximum(count, 0).astype(jnp.float32)) + 1e-3)

    return tests_by(passes) > tests_by(passes_before)


def _report(inputs: tuple[Job, Any, Yardsticks]) -> Report:
    job, state, yardsticks = inputs
    problem = _problem_of(job)
    params = job.method.solution(problem, state)
    return Report(params, job.method.assess(problem, state, params, yardsticks))


@partial(jax.jit, static_argnames="interrupted")
def finish(job: Job, carry: Carry, interrupted: bool = False) -> Result:
    state = carry.stopped_state if job.may_be_batched and not interrupted else carry.state
    report = _report((job, state, carry.yardsticks)) if interrupted else carry.report
    done, limit = state.clock.evaluations, carry.limit
    overdraft = jnp.maximum(
        jnp.clip(done.laps - limit.laps, -1, 2**30 // job.problem.n) * job.problem.n + done.rest - limit.rest, 0
    )
    state = replace(state, clock=replace(state.clock, overdraft=overdraft))
    ran_natively = lax.platform_dependent(cpu=lambda: jnp.bool(job.use_kernel), default=lambda: jnp.bool(False))
    outcome = report.params, *report.assessment, state.passes, carry.status, carry.trace, ran_natively
    return Result(*outcome, state, job.method, job.problem.untrained)

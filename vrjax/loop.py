"""The compiled loop behind `solve`: steps, stopping tests and the trace.

Under `vmap` no loop here has a batched condition. All runs keep stepping together until the last has stopped, and
each keeps a copy of its state from the moment it stopped. That way runs that share a key go on sharing their
counters and draws, and no step has to select between two tables.
"""

from collections.abc import Callable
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
from vrjax.core.program import Program
from vrjax.core.trees import PyTree
from vrjax.driver.blocks import Blocks
from vrjax.driver.turns import stepper
from vrjax.driver.watch import Watch
from vrjax.methods.base import Method, State
from vrjax.problems.base import Assessment, Problem, Yardsticks
from vrjax.result import MetricTrace, Result, Status, Trace

# A run is given up at once when its objective has risen by this many times the starting one, and is called diverged
# if it ends up by the second. Bounded losses never overflow, however large the step.
_HOPELESS, _DIVERGED = 1e12, 1.0


class Job(eqx.Module):
    """All that stays the same during a run."""

    problem: Problem
    method: Method
    tol: Any
    budget: Count  # in laps of n
    trace_length: int = eqx.field(static=True)  # 0 for no trace
    use_kernel: bool = eqx.field(static=True)
    may_be_batched: bool = eqx.field(static=True)
    may_decline: bool = eqx.field(static=True, default=False)  # whether the method is in its lean form
    metric: Program | None = None

    @property
    def working_problem(self) -> Problem:
        return native.accelerate(self.problem) if self.use_kernel else self.problem


class Report(NamedTuple):
    params: PyTree
    assessment: Assessment


class Carry(NamedTuple):
    state: Any
    stopped_state: Any  # None unless the job may be batched
    yardsticks: Yardsticks
    first_objective: Array  # the higher of the run's and the problem's own
    own_first_objective: Array  # the run's; if it was resumed, the same higher one
    limit: Count  # the evaluations at which the budget is spent
    target: Count  # those at which the steps next pause
    pauses: Array
    spent: Array
    status: Array
    watch: Watch
    in_doubt: Array  # whether the status waits for a review
    report: Report
    trace: Trace | MetricTrace | None


@jax.jit
def begin(job: Job, key: Array | None, params: PyTree | None, state: Any) -> Carry:
    problem = job.working_problem
    # With a constraint, even the problem's own start may be outside, where the objective is infinite.
    yardsticks, is_known = problem.yardsticks(), state is None and params is None and problem.penalty is None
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
    blank = _entry(job, jnp.full((), jnp.nan, float), Assessment(unknown, unknown, unknown), state.params, False)
    return Carry(
        state=state,
        stopped_state=state if job.may_be_batched else None,
        yardsticks=yardsticks,
        first_objective=yardsticks.objective if is_known else unknown,
        own_first_objective=yardsticks.objective if params is None else unknown,
        limit=limit,
        target=state.clock.evaluations,
        pauses=jnp.zeros((), jnp.int32),
        spent=jnp.zeros((), bool),
        status=jnp.int32(Status.RUNNING),
        watch=Watch.start(state.passes, problem.dtype),
        in_doubt=jnp.zeros((), bool),
        report=Report(state.params, Assessment(unknown, unknown, unknown)),
        trace=jax.tree.map(partial(jnp.full, job.trace_length), blank) if job.trace_length else None,
    )


def proceed(job: Job, carry: Carry, fuel: Array | int | None) -> Carry:
    """Run until every run has stopped, one is in doubt, or `fuel` steps or kernel calls are made.

    Fuel never changes the iterates.
    """

    def unfinished(loop: tuple[Carry, Array]) -> Array:
        return control.any_run(loop[0].status == Status.RUNNING) & ~control.any_run(loop[0].in_doubt) & (loop[1] > 0)

    def advance_and_pause(loop: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, left = loop
        state, left = _advance(job, carry, left)
        return pause(job, carry._replace(state=state)), plenty if fuel is None else left

    plenty = jnp.int32(2**31 - 1)
    return lax.while_loop(unfinished, advance_and_pause, (carry, plenty if fuel is None else jnp.int32(fuel)))[0]


def _advance(job: Job, carry: Carry, fuel: Array) -> tuple[Any, Array]:
    """Step towards the target, and no further than the first step that reaches it."""
    problem, running = job.working_problem, carry.status == Status.RUNNING

    def on_the_way(loop: tuple[Any, Array]) -> Array:
        arrived = loop[0].clock.evaluations.reached(carry.target) & ~carry.spent
        return ~control.any_run(arrived) & (loop[1] > 0)

    def step(loop: tuple[Any, Array]) -> tuple[Any, Array]:
        outcome = stepper(job.method)(job.method, problem, loop[0])
        if not isinstance(outcome, tuple):
            raise TypeError(f"{job.method.name}.step must return the pair (state, info), got {type(outcome).__name__}.")
        return outcome[0], jnp.where(outcome[1].evaluations > 0, loop[1] - 1, 0) if job.may_decline else loop[1] - 1

    def one_by_one(goes_on: Callable[[Any], Array], loop: tuple[Any, Array]) -> tuple[Any, Array]:
        with jax.named_scope("single_steps"):
            return lax.while_loop(goes_on, step, loop)

    def in_jax() -> tuple[Any, Array]:
        is_spare = job.use_kernel and jax.default_backend() == "cpu"  # this branch is traced, and never runs
        blocks = None if is_spare else Blocks.of(problem, job.method)
        if blocks is None:
            return one_by_one(on_the_way, (carry.state, fuel))

        def block_fits(loop: tuple[Any, Array]) -> Array:
            return on_the_way(loop) & blocks.fit(loop[0], carry.target, carry.spent)

        def blocks_then_steps(loop: tuple[Any, Array]) -> tuple[Any, Array]:
            loop = lax.while_loop(block_fits, lambda loop: (blocks.take(loop[0]), loop[1] - blocks.length), loop)
            return one_by_one(lambda loop: on_the_way(loop) & ~block_fits(loop), loop)

        return lax.while_loop(on_the_way, blocks_then_steps, (carry.state, fuel))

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
    objective, gap, error = report.assessment
    first_objective = jnp.where(is_unknown, jnp.fmax(objective, carry.yardsticks.objective), carry.first_objective)
    own_first = jnp.where(is_unknown, jnp.fmax(objective, carry.own_first_objective), carry.own_first_objective)

    def above(start: Array, share: float) -> Array:
        return ~(objective <= start + share * jnp.abs(start))

    is_tested = live & (job.tol > 0) & (tests | spent)
    converged = is_tested & (error <= job.tol) & jnp.isfinite(objective + gap)
    diverged = broken | (tests & above(first_objective, _HOPELESS)) | (spent & above(first_objective, _DIVERGED))
    is_worse = above(own_first, 64 * jnp.finfo(objective.dtype).eps)
    verdict = jnp.where(spent, jnp.where(is_worse, Status.WORSENED, Status.OUT_OF_BUDGET), Status.RUNNING)
    verdict = jnp.where(diverged, Status.DIVERGED, jnp.where(converged, Status.CONVERGED, verdict))
    status = jnp.where(live, verdict, carry.status).astype(jnp.int32)
    watch = trees.select(is_tested, carry.watch.after(report.assessment, clock.passes), carry.watch)
    is_open = is_tested & ~converged & ~diverged & jnp.isfinite(objective)
    in_doubt = is_open & watch.wants_review(report.assessment, job.tol, clock.passes, spent)

    unknown = jnp.full_like(objective, jnp.nan)
    report = trees.select(broken, Report(carry.state.params, Assessment(unknown, unknown, unknown)), report)
    report = trees.select(live, report, carry.report)
    trace = carry.trace
    if trace is not None:
        entry = _entry(job, clock.passes, report.assessment, report.params, arrived)
        slot = jnp.where(live, carry.pauses, job.trace_length)
        trace = jax.tree.map(lambda column, value: column.at[slot].set(value, mode="drop"), trace, entry)

    next_pass = Count(clock.evaluations.laps + 1, jnp.zeros((), jnp.int32))
    target = trees.select(next_pass.reached(carry.limit), carry.limit, next_pass)
    return carry._replace(
        stopped_state=stopped(job, carry, live & (status != Status.RUNNING)),
        first_objective=first_objective,
        own_first_objective=own_first,
        target=trees.select(arrived, target, carry.target),
        pauses=carry.pauses + arrived.astype(jnp.int32),
        spent=carry.spent | (arrived & spent),
        status=status,
        watch=watch,
        in_doubt=in_doubt,
        report=report,
        trace=trace,
    )


def _entry(job: Job, passes: Array, test: Assessment, params: PyTree, is_due: Array | bool) -> Trace | MetricTrace:
    if job.metric is None:
        return Trace(passes, test.objective, test.gap)
    inputs = job.metric, params
    unknown = jax.tree.map(lambda like: jnp.full((), jnp.nan, like.dtype), jax.eval_shape(_metric, inputs))
    metric = unknown if is_due is False else control.when(is_due, _metric, inputs, unknown)
    return MetricTrace(passes, test.objective, test.gap, metric)


def _metric(inputs: tuple[Program, PyTree]) -> Any:
    return inputs[0](inputs[1])


def stopped(job: Job, carry: Carry, stops_now: Array) -> Any:
    """The carry's `stopped_state`, with the present state of the runs that stop now."""
    if not job.may_be_batched:
        return None
    return control.when(stops_now, lambda state: state, carry.state, carry.stopped_state)


def _is_test_due(passes_before: Array, passes: Array) -> Array:
    """A test costs a fair part of a pass, so the longer a run has taken, the rarer they are.

    Their spacing is sqrt(passes) / 2, which balances their cost against the passes made after convergence.
    """

    def tests_by(count: Array) -> Array:
        return jnp.floor(4 * jnp.sqrt(jnp.maximum(count, 0).astype(jnp.float32)) + 1e-3)

    return tests_by(passes) > tests_by(passes_before)


def _report(inputs: tuple[Job, Any, Yardsticks]) -> Report:
    job, state, yardsticks = inputs
    problem = job.working_problem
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

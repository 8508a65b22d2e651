"""The loop behind `solve`: steps, stopping tests and the trace. It is compiled, or runs on the host as it stands.

Under `vmap` no loop here has a batched condition. All runs keep stepping together until the last has stopped, and
each keeps a copy of its state from the moment it stopped. That way runs that share a key go on sharing their
counters and draws, and no step has to select between two tables.
"""

from collections.abc import Callable

import jax
from jax import Array

from vrjax.backends import native
from vrjax.backends.grid_steps import stepper
from vrjax.backends.runtime import cache
from vrjax.backends.runtime.cpu_programs import by_platform
from vrjax.backends.step_blocks import Blocks
from vrjax.core import control
from vrjax.core.arrays import xp
from vrjax.core.count import Count
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.driver.history import History
from vrjax.driver.job import Carry, Job, Report
from vrjax.driver.result import Result, Status
from vrjax.driver.stopping import next_target, report_on, tested, trace_entry
from vrjax.methods.parts.base import Method, State
from vrjax.problems.assessment import Assessment, Baseline
from vrjax.problems.base import Problem


def begin(job: Job, key: Array | None, params: PyTree | None, state: State, baseline: Baseline | None = None) -> Carry:
    problem = job.working_problem
    baseline = baseline or problem.baseline()
    # With a constraint, even the problem's own start may be outside, where the objective is infinite.
    is_known = state is None and params is None and problem.penalty is None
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
    unknown = xp.full((), xp.nan, problem.dtype)
    untested = Assessment(unknown, unknown, unknown)
    blank = job.trace_length and trace_entry(job, state, untested, state.params, False)
    return Carry(
        state=state,
        stopped_state=state if job.may_be_batched else None,
        baseline=baseline,
        first_objective=baseline.objective if is_known else unknown,
        own_first_objective=baseline.objective if params is None else unknown,
        limit=limit,
        target=state.clock.evaluations,
        tests=xp.zeros((), xp.int32),
        spent=xp.zeros((), bool),
        status=xp.int32(Status.RUNNING),
        # A method that descends gains another digit for less than a verdict that fails would cost.
        history=History.start(state.passes, problem.dtype, 10 if job.method.traits.descends else 1),
        is_unverified=xp.zeros((), bool),
        report=Report(state.params, untested),
        trace=jax.tree.map(lambda x: xp.full(job.trace_length, xp.nan, x.dtype), blank) if job.trace_length else None,
    )


def first_shapes(job: Job, *start: PyTree) -> Carry:
    """Those of `begin`'s carry."""
    job = changed(job, problem=job.problem.as_shapes())
    return cache.program(begin, cache.layout((job, start))).eval_shape(job, *start)


def proceed(job: Job, carry: Carry, most_steps: Array | int | None) -> Carry:
    """Run until every run has stopped, one waits for a verdict, or `most_steps` steps or kernel calls are made.

    That limit never changes the iterates.
    """

    def unfinished(loop: tuple[Carry, Array]) -> Array:
        return (
            control.any_run(loop[0].status == Status.RUNNING) & ~control.any_run(loop[0].is_unverified) & (loop[1] > 0)
        )

    def advance_and_test(loop: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, left = loop
        state, left = _advance(job, carry, left)
        return tested(job, carry._replace(state=state)), plenty if most_steps is None else left

    plenty = xp.int32(2**31 - 1)
    return control.while_loop(
        unfinished, advance_and_test, (carry, plenty if most_steps is None else xp.int32(most_steps))
    )[0]


def revived(job: Job, carry: Carry) -> Carry:
    """On the host: one run that a pause has dropped, as it would have been without that pause."""
    is_live = carry.status == Status.DROPPED
    carry = carry._replace(state=carry.stopped_state if job.may_be_batched else carry.state, spent=xp.bool(False))
    # Beside other runs, its counters went on after it had stopped.
    tests = carry.tests if carry.trace is None else xp.sum(~xp.isnan(carry.trace.passes), dtype=xp.int32)
    status = xp.int32(Status.RUNNING if is_live else carry.status)
    return carry._replace(status=status, tests=tests, target=next_target(job, carry))


def stepped(method: Method, problem: Problem, state: State) -> State:
    outcome = stepper(method)(method, problem, state)
    if not isinstance(outcome, tuple):
        raise TypeError(f"{method.name}.step must return the pair (state, info), got {type(outcome).__name__}.")
    return outcome[0]


def _advance(job: Job, carry: Carry, most_steps: Array) -> tuple[State, Array]:
    """Step towards the target, and no further than the first step that reaches it."""
    problem, running = job.working_problem, carry.status == Status.RUNNING

    def on_the_way(loop: tuple[State, Array]) -> Array:
        arrived = loop[0].clock.evaluations.reached(carry.target) & ~carry.spent
        return ~control.any_run(arrived) & (loop[1] > 0)

    def step(loop: tuple[State, Array]) -> tuple[State, Array]:
        return stepped(job.method, problem, loop[0]), loop[1] - 1

    def one_by_one(goes_on: Callable[[tuple[State, Array]], Array], loop: tuple[State, Array]) -> tuple[State, Array]:
        with jax.named_scope("single_steps"):
            return control.while_loop(goes_on, step, loop)

    def in_jax() -> tuple[State, Array]:
        is_spare = job.use_kernel and jax.default_backend() == "cpu"  # if this branch is traced, it never runs
        blocks = None if is_spare else Blocks.of(problem, job.method, carry.state)
        if blocks is None:
            return one_by_one(on_the_way, (carry.state, most_steps))

        def block_fits(loop: tuple[State, Array]) -> Array:
            return on_the_way(loop) & blocks.fit(loop[0], carry.target, carry.spent)

        def blocks_then_steps(loop: tuple[State, Array]) -> tuple[State, Array]:
            loop = control.while_loop(block_fits, lambda loop: (blocks.take(loop[0]), loop[1] - blocks.length), loop)
            return one_by_one(lambda loop: on_the_way(loop) & ~block_fits(loop), loop)

        return control.while_loop(on_the_way, blocks_then_steps, (carry.state, most_steps))

    def in_kernel() -> tuple[State, Array]:
        limit = carry.target if job.trace_length or job.pause else carry.limit
        goal = native.Goal(carry.target, limit, job.tol, carry.baseline.objective)
        return native.advance(problem, job.method, carry.state, goal, running), most_steps - 1

    if job.use_kernel and native.has_loop(job.method):
        return by_platform(cpu=in_kernel, default=in_jax)
    return in_jax()


def finish(job: Job, carry: Carry, interrupted: bool = False) -> Result:
    state = carry.stopped_state if job.may_be_batched and not interrupted else carry.state
    report = report_on(job, carry) if interrupted else carry.report
    overdraft = xp.maximum(state.clock.since(changed(state.clock, evaluations=carry.limit)), 0)
    state = changed(state, clock=changed(state.clock, overdraft=overdraft))
    ran_natively = (
        by_platform(cpu=lambda: xp.bool(True), default=lambda: xp.bool(False)) if job.use_kernel else xp.bool(False)
    )
    outcome = report.params, *report.assessment, state.passes, carry.status, carry.trace, ran_natively
    return Result(*outcome, state, job.method, job.method.evaluated(job.problem, state).untrained)

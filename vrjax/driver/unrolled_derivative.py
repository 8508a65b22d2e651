"""The derivative of the steps that a run took, by replaying them in a `scan`."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from vrjax.core import control, derivatives, memory
from vrjax.core.trees import PyTree
from vrjax.driver import traced_loop
from vrjax.driver.job import Job
from vrjax.driver.result import Result
from vrjax.methods.parts.base import State


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def run(again: Callable[..., Result], max_passes: float | None, is_tested: bool, job: Job, *start: PyTree) -> Result:
    """The run, with the derivative of `again(max_passes, is_tested, result, job, *start)`."""
    return traced_loop.run(job, *start, is_tested=is_tested)


@partial(run.defjvp, symbolic_zeros=True)
def _run_jvp(
    again: Callable[..., Result], max_passes: float | None, is_tested: bool, primals: PyTree, tangents: PyTree
) -> tuple[Result, Result]:
    """Neither the kernel nor a loop of unknown length can be transposed, so the run only counts the steps to take."""
    if max_passes is None:
        raise TypeError("To differentiate through solve, max_passes must be a plain number, not a traced one.")
    primals = jax.tree.map(jnp.asarray, (replace(primals[0], use_kernel=False), *primals[1:]))
    result = traced_loop.run(*lax.stop_gradient(primals), is_tested=is_tested)

    def replay(job: Job, *start: PyTree) -> Result:
        return replace(again(max_passes, is_tested, result, job, *start), method=job.method)

    return derivatives.along(replay, primals, derivatives.moving(tangents))


def replayed(max_passes: float, result: Result, job: Job, key: PyTree, params: PyTree, saved: State | None) -> Result:
    problem, method = job.working_problem, job.method
    most_steps = math.ceil(max_passes * problem.n / method.least_evaluations(problem))
    # The backward pass keeps the state at the start of each stretch, and at each step of one stretch. Left to itself
    # it would keep a snapshot's n derivatives for every step.
    stretch = math.isqrt(most_steps) + 1
    what, size = f"The record of {most_steps} steps", stretch * memory.size_in_bytes(result.state)
    memory.require_room(what, size, 3, "To differentiate through solve, lower max_passes or raise batch_size.")

    @partial(jax.checkpoint, prevent_cse=False)
    def step(state: State, _: None) -> tuple[State, None]:
        is_done = state.clock.steps.reached(result.state.clock.steps)
        return control.only_if(~is_done, lambda: method.step(problem, state)[0], state), None

    steps = jax.checkpoint(lambda state, _: lax.scan(step, state, length=stretch), prevent_cse=False)
    first = method.init(problem, key, params) if saved is None else method.resumed(problem, saved)
    state = lax.scan(steps, first, length=stretch)[0]
    (problem, solution), state = job.outcome(state), replace(state, clock=result.state.clock)
    ended = {"trained": solution, "objective": problem.objective(solution), "untrained": problem.untrained}
    return replace(result, state=state, **ended)

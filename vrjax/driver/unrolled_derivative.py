"""The derivative of the steps that a run took, by replaying them in a `scan`."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import derivatives, memory, trees
from vrjax.core.trees import PyTree
from vrjax.curvature import verdict
from vrjax.curvature.flat import Flat
from vrjax.driver import implicit_derivative, traced_loop
from vrjax.driver.default_method import choose_method
from vrjax.driver.job import Job
from vrjax.driver.result import Result, Status
from vrjax.problems.base import Problem

_NEAR = 1e-4  # of the descent from the start


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def run(max_passes: float | None, is_tested: bool, job: Job, key: Array | None, params: PyTree, state: Any) -> Result:
    """`max_passes` is None if it is traced. `is_tested` is false if tol is known to be 0."""
    return traced_loop.run(job, key, params, state, is_tested=is_tested)


def _run_jvp(max_passes: float | None, is_tested: bool, primals: Any, tangents: Any) -> tuple[Result, Result]:
    """Neither the kernel nor a loop of unknown length can be transposed, so the run only counts the steps to take."""
    if max_passes is None:
        raise TypeError("To differentiate through solve, max_passes must be a plain number, not a traced one.")
    primals = jax.tree.map(jnp.asarray, (replace(primals[0], use_kernel=False), *primals[1:]))
    job, result = primals[0], traced_loop.run(*lax.stop_gradient(primals), is_tested=is_tested)
    if not job.method.traits.can_unroll:
        borrowed = partial(_with_borrowed_derivative, max_passes, is_tested, result)
        return derivatives.along(borrowed, primals, derivatives.moving(tangents))
    most_steps = math.ceil(max_passes * job.problem.n / job.method.least_evaluations(job.problem))
    # The backward pass keeps the state at the start of each stretch, and at each step of one stretch. Left to itself
    # it would keep a snapshot's n derivatives for every step.
    stretch = math.isqrt(most_steps) + 1
    what, size = f"The record of {most_steps} steps", stretch * memory.size_in_bytes(result.state)
    memory.require_room(what, size, 3, "To differentiate through solve, lower max_passes or raise batch_size.")

    def replay(job: Job, key: Array, params: PyTree, saved: Any) -> Result:
        problem, method = job.working_problem, job.method

        @partial(jax.checkpoint, prevent_cse=False)
        def step(state: Any, _: None) -> tuple[Any, None]:
            is_done = state.clock.steps.reached(result.state.clock.steps)
            return lax.cond(is_done, lambda: state, lambda: method.step(problem, state)[0]), None

        def stepped() -> Result:
            steps = jax.checkpoint(lambda state, _: lax.scan(step, state, length=stretch), prevent_cse=False)
            first = method.init(problem, key, params) if saved is None else method.resumed(problem, saved)
            state = lax.scan(steps, first, length=stretch)[0]
            solution, state = method.solution(problem, state), replace(state, clock=result.state.clock)
            return replace(result, trained=solution, objective=problem.objective(solution), state=state)

        is_given_start = params is not None or saved is not None
        if obstacle := implicit_derivative.obstacle(problem):
            if is_tested and is_given_start:
                warnings.warn(
                    "The derivative is that of the steps taken, which from a start near the minimum is not the "
                    f"minimum's, and {obstacle}. Differentiate a run from the problem's own start.",
                    stacklevel=2,
                )
            found = stepped()
        elif method.traits.descends:
            # It stops moving once its iterate is right, which is before that iterate's derivative is.
            found = lax.cond(
                _is_near(lax.stop_gradient(problem), result), lambda: traced_loop.as_minimum(problem, result), stepped
            )
        elif is_tested:
            # A run that starts near its minimum converges in too few steps for their derivative to do so.
            is_warm = is_given_start or _began_near(lax.stop_gradient(problem), result)
            is_due = (result.status_code == Status.CONVERGED) & is_warm
            found = lax.cond(is_due, partial(traced_loop.as_minimum, problem), lambda found: found, stepped())
        else:
            found = stepped()
        return replace(found, method=method)

    return derivatives.along(replay, primals, derivatives.moving(tangents))


def _with_borrowed_derivative(
    max_passes: float, is_tested: bool, result: Result, job: Job, key: Array | None, params: PyTree, saved: Any
) -> Result:
    """That of a run from the same start, by a method whose steps can be differentiated."""
    key, params = (key, params) if saved is None else (saved.clock.stream, saved.params)
    other = run(
        max_passes, is_tested, replace(job, method=choose_method(job.problem, must_unroll=True)), key, params, None
    )
    change, rise = (trees.subtract(part, lax.stop_gradient(part)) for part in (other.trained, other.objective))
    state = replace(result.state, params=trees.add(result.state.params, change))
    moved = {"trained": trees.add(result.trained, change), "objective": result.objective + rise}
    return replace(result, state=state, method=job.method, **moved)


def _is_near(problem: Problem, result: Result) -> Array:
    near = _NEAR * problem.descent(problem.yardsticks().objective, result.objective, jnp.zeros_like(result.objective))
    key = result.state.clock.stream
    return verdict.estimate(Flat(problem, result.trained), key, 2 * near) <= near


def _began_near(problem: Problem, result: Result) -> Array:
    first = problem.yardsticks().objective
    return first - result.objective <= problem.least_descent(first)


run.defjvp(_run_jvp, symbolic_zeros=True)

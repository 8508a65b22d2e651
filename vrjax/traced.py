"""`solve` inside another transformation: one compiled loop, or under `grad` a replay that can be differentiated."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from vrjax import loop
from vrjax.core import control, memory
from vrjax.core.trees import PyTree
from vrjax.driver.minimum import at_minimum
from vrjax.driver.review import review
from vrjax.methods.descent import DescentMethod
from vrjax.result import Result, Status


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def run(
    max_passes: float | None, is_tested: bool, job: loop.Job, key: Array | None, params: PyTree, state: Any
) -> Result:
    """`max_passes` is None if it is traced. `is_tested` is false if tol is known to be 0."""
    return _run(job, key, params, state, is_tested=is_tested)


@partial(jax.jit, static_argnames="is_tested")
def _run(job: loop.Job, *start: Any, is_tested: bool) -> Result:
    job = replace(job, may_be_batched=True)

    def is_running(carry: loop.Carry) -> Array:
        return control.any_run(carry.status == Status.RUNNING)

    def proceed(carry: loop.Carry) -> loop.Carry:
        carry = loop.proceed(job, carry, None)
        return review(job, carry) if is_tested else carry

    return loop.finish(job, lax.while_loop(is_running, proceed, loop.begin(job, *start)))


def _run_jvp(max_passes: float | None, is_tested: bool, primals: Any, tangents: Any) -> tuple[Result, Result]:
    """Neither the kernel nor a loop of unknown length can be transposed, so the run only counts the steps to take."""
    if max_passes is None:
        raise TypeError("To differentiate through solve, max_passes must be a plain number, not a traced one.")
    primals = jax.tree.map(jnp.asarray, (replace(primals[0], use_kernel=False), *primals[1:]))
    job, result = primals[0], _run(*lax.stop_gradient(primals), is_tested=is_tested)
    most_steps = math.ceil(max_passes * job.problem.n / job.method.least_evaluations(job.problem))
    # The backward pass keeps the state at the start of each stretch, and at each step of one stretch. Left to itself
    # it would keep a snapshot's n derivatives for every step.
    stretch = math.isqrt(most_steps) + 1
    what, size = f"The record of {most_steps} steps", stretch * memory.size_in_bytes(result.state)
    memory.require_room(what, size, 3, "To differentiate through solve, lower max_passes or raise batch_size.")

    leaves, structure = jax.tree.flatten(primals)
    seeds = jax.tree.leaves(tangents, is_leaf=lambda node: isinstance(node, SymbolicZero))
    moving = {k: seed for k, seed in enumerate(seeds) if not isinstance(seed, SymbolicZero)}

    def replay(moved: dict[int, Array]) -> Result:
        job, key, params, saved = jax.tree.unflatten(structure, [moved.get(k, leaf) for k, leaf in enumerate(leaves)])
        problem, method = job.problem, job.method

        @partial(jax.checkpoint, prevent_cse=False)
        def step(state: Any, _: None) -> tuple[Any, None]:
            is_done = state.clock.steps.reached(result.state.clock.steps)
            return lax.cond(is_done, lambda: state, lambda: method.step(problem, state)[0]), None

        def stepped() -> Any:
            steps = jax.checkpoint(lambda state, _: lax.scan(step, state, length=stretch), prevent_cse=False)
            first = method.init(problem, key, params) if saved is None else method.resumed(problem, saved)
            return lax.scan(steps, first, length=stretch)[0]

        state = at_minimum(problem, result.state, stepped) if isinstance(method, DescentMethod) else stepped()
        solution, state = method.solution(problem, state), replace(state, clock=result.state.clock)
        return replace(result, trained=solution, objective=problem.objective(solution), state=state, method=method)

    return jax.jvp(replay, ({k: leaves[k] for k in moving},), (moving,))


run.defjvp(_run_jvp, symbolic_zeros=True)

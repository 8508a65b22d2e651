"""`solve` inside another transformation: one compiled loop."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import control, kept, trees
from vrjax.driver import implicit_derivative, loop
from vrjax.driver.job import Carry, Job
from vrjax.driver.result import Result, Status
from vrjax.driver.review import review
from vrjax.problems.base import Problem


def run_to_minimum(is_tested: bool, job: Job, *start: Any) -> Result:
    """The run, with the derivative of the problem's minimum. None flows through its steps."""
    result = run(*lax.stop_gradient((job, *start)), is_tested=is_tested)
    return as_minimum(job.problem, result, job.use_kernel)


def as_minimum(problem: Problem, result: Result, use_kernel: bool = False) -> Result:
    state = result.state
    means = implicit_derivative.Means(use_kernel, result.method.traits.forms_hessian)
    params, objective = implicit_derivative.as_minimum(
        means, problem, result.trained, result.objective, state.clock.stream
    )
    change = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(old), new - old, 0), params, result.trained)
    state = replace(state, params=trees.add(state.params, change))
    return replace(result, trained=params, objective=objective, state=state)


@partial(kept.jit, static="is_tested")
def run(job: Job, *start: Any, is_tested: bool) -> Result:
    job = replace(job, may_be_batched=True)

    def is_running(carry: Carry) -> Array:
        return control.any_run(carry.status == Status.RUNNING)

    def proceed(carry: Carry) -> Carry:
        carry = loop.proceed(job, carry, None)
        return review(job, carry) if is_tested else carry

    return loop.finish(job, lax.while_loop(is_running, proceed, loop.begin(job, *start)))

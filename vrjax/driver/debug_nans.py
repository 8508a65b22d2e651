"""Makes `jax_debug_nans` point at the user's loss, and not at the NaNs by which the loop means "not known"."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.backends.runtime import cache
from vrjax.core import trees
from vrjax.core.count import Count
from vrjax.core.trees import PyTree
from vrjax.driver import loop
from vrjax.driver.job import Job
from vrjax.driver.result import Result, Status
from vrjax.methods.parts.base import State


def raise_at_first(job: Job, start: tuple[PyTree, ...], result: Result) -> None:
    """If the run ended in NaN, evaluate the loss where that began, one operation at a time, so that JAX names it."""
    with jax.debug_nans(False):
        if result.status != Status.DIVERGED or not jnp.isnan(result.objective):
            return
        params = _last_finite(job, cache.jit(loop.begin)(job, *start).state, result.state.clock.steps)
    with jax.disable_jit():
        job.problem.mean_loss_and_gradient(params)
    raise FloatingPointError(
        f"{job.method.name}'s iterate is not finite, though the loss and its gradient have no NaN at the previous "
        "iterate. The steps were too long for this problem."
    )


@cache.jit
def _last_finite(job: Job, state: State, steps: Count) -> PyTree:
    def goes_on(pair: tuple[PyTree, State]) -> Array:
        return trees.all_finite(pair[1].params) & ~pair[1].clock.steps.reached(steps)

    def step(pair: tuple[PyTree, State]) -> tuple[PyTree, PyTree]:
        return pair[1].params, job.method.step(job.problem, pair[1])[0]

    before, state = lax.while_loop(goes_on, step, (state.params, state))
    return trees.select(trees.all_finite(state.params), state.params, before)

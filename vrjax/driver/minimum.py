"""The derivative of a run that has reached its minimum.

A method that tunes itself stops moving once its iterate is right, which is before that iterate's derivative is. So its
steps are differentiated only while it is still on its way.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from vrjax.problems import remaining, sketch
from vrjax.problems.base import Problem
from vrjax.problems.faces import Kinks
from vrjax.problems.flat import Flat
from vrjax.problems.local_model import LocalModel
from vrjax.problems.penalties import is_built_in

_NEAR = 1e-4  # of the descent from the start
_MOST_PRODUCTS = 2000


def at_minimum(problem: Problem, state: Any, stepped: Callable[[], Any]) -> Any:
    """The last `state`, with its params' derivative from the implicit function theorem; or else `stepped()`."""
    if not is_built_in(problem.penalty):
        return stepped()
    fixed, key = Flat(lax.stop_gradient(problem), state.params), state.clock.stream
    objective = state.loss + fixed.problem.penalty_value(state.params)
    near = _NEAR * fixed.problem.descent(fixed.problem.yardsticks().objective, objective, jnp.zeros_like(objective))

    def implicit() -> Any:
        flat, point = Flat(problem, state.params), fixed.ravel(state.params)
        preconditioner = sketch.approximate_hessian(fixed, key)
        model = LocalModel(fixed.hessian(preconditioner.diagonal), preconditioner, Kinks.of(fixed), point, point)

        def slope_at(point: Array) -> Array:
            return flat.slope(flat.unravel(point), problem.mean_loss_and_gradient(flat.unravel(point))[1])

        return replace(state, params=flat.unravel(model.following(point, Kinks.of(flat), slope_at, _MOST_PRODUCTS)))

    is_near = remaining.estimate(fixed.problem, state.params, key, 2 * near, has_kinks=True).descent <= near
    return lax.cond(is_near, implicit, stepped)

"""Proximal Newton over a working set of columns, the default for wide problems with L1.

A step takes one gradient, lets some of the columns that it pulls hardest join those in use, and minimises the quadratic
model over these alone. It forms no Hessian, and neither the columns' scales nor their origins matter to it.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from vrjax.core.modules import recast
from vrjax.core.trees import PyTree
from vrjax.methods import base, newton
from vrjax.methods.base import Info, Traits
from vrjax.methods.newton import NewtonMethod, NewtonState
from vrjax.problems.coordinates import Effort
from vrjax.problems.linear import LinearProblem
from vrjax.problems.lines import ColumnModel
from vrjax.problems.losses import Logistic, Poisson
from vrjax.problems.rows import CsrRows
from vrjax.samplers.bits import key_words

_EASING = 0.3  # a step lowers the L1 weight at most so far: a jump to a tiny one would fill in far too many columns
_FEWEST_JOINERS, _JOINERS_A_COLUMN = 100, 2
_LONGEST_MOVE = 20  # that a row's own model may ask of its score, where that is a logarithm


class WorkingSetState(NewtonState):
    l1: Array  # what the last step took the weight to be


class WorkingSet(NewtonMethod):
    @property
    def traits(self) -> Traits:
        return super().traits._replace(can_unroll=False)  # its loops are of unknown length

    def check(self, problem: Any) -> None:
        base.require_smooth(self, problem)
        if not newton.can_take(problem) or problem.class_count or problem.devices:
            raise ValueError(
                "working_set needs a linear problem with one score a row, on one device, and no penalty but L1, L2 "
                "and a box. Use saga."
            )

    def init(self, problem: LinearProblem, key: Array, params: PyTree | None = None) -> WorkingSetState:
        state = super().init(problem, key, params)
        return recast(state, WorkingSetState, l1=jnp.max(_pulls(problem, state)))

    def step(self, problem: LinearProblem, state: WorkingSetState) -> tuple[WorkingSetState, Info]:
        wanted, l2 = problem.penalty_weights
        l1 = jnp.where(wanted > 0, jnp.maximum(wanted, _EASING * state.l1), 0)
        is_member, has_all = _members(problem, state, l1)
        # Work up to the cost of another step is well spent, unless this model is not yet the problem's own.
        cost = (4.0 if isinstance(problem.rows, CsrRows) else 1.0) * problem.rows.entries + 1e6
        cheap = jnp.where(has_all & (l1 == wanted), cost, 0).astype(problem.dtype)
        negligible = jnp.finfo(problem.dtype).eps ** 2 * jnp.abs(state.survey.loss)
        effort = Effort(cheap, negligible, jnp.int32(2**30), key_words(state.clock.key)[1])
        quadratic = state.params.flat(), state.survey.gradient.flat(), _curvatures(problem, state)
        lower, upper = newton.flat_box(problem, state.params) or (None, None)
        found = problem.minimise_over_columns(ColumnModel(*quadratic, l1, l2, lower, upper, is_member, effort))
        return newton.searched(recast(problem, type(problem), l1=l1), replace(state, l1=l1), *found)


def _curvatures(problem: LinearProblem, state: NewtonState) -> Array:
    """A row that is far on the wrong side has almost none, and would send a rare column off to nowhere."""
    terms, survey = problem.terms(), state.survey
    curvatures = terms.curvatures(survey.scores, state.floor)(jnp.ones_like(survey.scores))
    if isinstance(problem.loss, Logistic | Poisson):
        curvatures = jnp.maximum(curvatures, jnp.abs(survey.derivatives) / _LONGEST_MOVE)
    return curvatures / problem.n


def _pulls(problem: LinearProblem, state: NewtonState) -> Array:
    """The size of each coefficient's slope, or 0 if a bound is in its way."""
    coef, slope = state.params.coef, problem.smooth_slope(state.params, state.survey.gradient)
    if (box := newton.flat_box(problem, state.params)) is None:
        return jnp.abs(slope)
    return jnp.where(coef == jnp.where(slope > 0, box[0][:-1], box[1][:-1]), 0, jnp.abs(slope))


def _members(problem: LinearProblem, state: NewtonState, l1: Array) -> tuple[Array, Array]:
    """The columns in use and those that join them; and whether all that want to may join."""
    is_used = (state.params.coef != 0) | (l1 + (problem.penalty is not None) == 0)
    excess = jnp.where(is_used, 0, _pulls(problem, state) - l1)
    room = jnp.maximum(_JOINERS_A_COLUMN * jnp.sum(is_used), _FEWEST_JOINERS)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        are_many = jnp.sum(excess > middle) >= room
        return jnp.where(are_many, middle, ends[0]), jnp.where(are_many, ends[1], middle)

    least = lax.fori_loop(0, 10, halve, (jnp.zeros_like(l1), jnp.maximum(jnp.max(excess), 0)))[0]  # a sort costs more
    return is_used | (excess > least), least == 0

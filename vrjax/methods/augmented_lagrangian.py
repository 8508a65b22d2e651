"""The method of multipliers (Rockafellar, 1976), the default for the hinge loss where SDCA does not suit.

It rounds the hinge's corner off, and has a Newton method take steps on that smooth problem. Each time those have
nearly settled, it moves every row's margin by the row's multiplier, which undoes the rounding in the limit. So the
hinge gets all that the Newton methods can do: an intercept, L1, a box and raw columns.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from vrjax.core import control, trees
from vrjax.core.modules import recast
from vrjax.core.trees import PyTree
from vrjax.methods.base import Info, Method, State, Traits
from vrjax.problems import duality
from vrjax.problems.linear import LinearProblem
from vrjax.problems.losses import Hinge, MovedHinge

_FIRST_WIDTH, _NARROWING = 2.0, 0.3
_LEAST_WIDTH = {"float64": 1e-3, "float32": 3e-2}  # a multiplier has the rounding of a score, over the width
_FEW_STEPS = 10  # a smooth problem that takes fewer is followed by a narrower one
_SETTLED = 0.03  # a step's gain, over what the multipliers' move is worth


class AugmentedLagrangianState(State):
    rest: Any  # the inner method's state, without the params and the clock
    duals: Array  # the multipliers, as the rows' derivatives
    width: Array
    steps: Array  # since those last changed

    @property
    def inner(self) -> Any:
        return replace(self.rest, params=self.params, clock=self.clock)

    def with_inner(self, inner: Any) -> "AugmentedLagrangianState":
        return replace(self, params=inner.params, clock=inner.clock, rest=replace(inner, params=None, clock=None))


class AugmentedLagrangian(Method[LinearProblem, AugmentedLagrangianState]):
    inner: Any  # a NewtonMethod

    @property
    def name(self) -> str:
        return f"augmented_lagrangian({self.inner.name})"

    @property
    def traits(self) -> Traits:
        return Traits(can_unroll=self.inner.traits.can_unroll)  # the others hold only of the smoothed problem

    def lean(self, problem: Any) -> Method:
        inner = self.inner.lean(problem)
        return self if inner is self.inner else AugmentedLagrangian(inner)

    def check(self, problem: Any) -> None:
        if not isinstance(problem, LinearProblem) or type(problem.loss) is not Hinge:
            raise ValueError("augmented_lagrangian needs a linear problem with the hinge loss. Name no method.")
        self.inner.check(recast(problem, type(problem), loss=MovedHinge()))

    def least_evaluations(self, problem: Any) -> int:
        return problem.n

    def init(self, problem: LinearProblem, key: Array, params: PyTree | None = None) -> AugmentedLagrangianState:
        self.check(problem)
        duals, width = jnp.zeros(problem.n, problem.dtype), jnp.full((), _FIRST_WIDTH, problem.dtype)
        inner = self.inner.init(_smoothed(problem, duals, width), key, params)
        return AugmentedLagrangianState(None, inner.clock, None, duals, width, jnp.int32(0)).with_inner(inner)

    def step(self, problem: LinearProblem, state: AugmentedLagrangianState) -> tuple[AugmentedLagrangianState, Info]:
        inner, info = self.inner.step(_smoothed(problem, state.duals, state.width), state.inner)
        # Rows cross the corner at every step, so the model earns trust more slowly than on a smooth loss.
        inner = replace(inner, floor=jnp.maximum(inner.floor, state.rest.floor / 4))
        before, after = (one.survey.loss + problem.penalty_value(one.params) for one in (state.inner, inner))
        move = inner.survey.derivatives - state.duals
        worth = state.width / 2 * jnp.mean(move * _unweighted(problem, move))
        is_settled = before - after <= _SETTLED * worth + 8 * jnp.finfo(problem.dtype).eps * after
        is_taken = info.evaluations > 0
        is_due = is_taken & is_settled & (info.step_size >= 1)
        taken = trees.select(is_taken, replace(state.with_inner(inner), steps=state.steps + 1), state)

        def renewed() -> AugmentedLagrangianState:
            width = jnp.where(state.steps < _FEW_STEPS, _NARROWING * state.width, state.width)
            width = jnp.maximum(width, _LEAST_WIDTH[problem.dtype.name])
            changes = {"duals": inner.survey.derivatives, "clock": inner.clock.tick(problem.n, 0)}
            return self.resumed(problem, replace(taken, width=width, steps=jnp.int32(0), **changes))

        evaluations = info.evaluations + jnp.where(is_due, problem.n, 0).astype(jnp.int32)
        return control.only_if(is_due, renewed, taken), info._replace(evaluations=evaluations)

    def duals(self, state: AugmentedLagrangianState) -> Array:
        return state.duals

    def resumed(self, problem: LinearProblem, state: AugmentedLagrangianState) -> AugmentedLagrangianState:
        state = replace(state, duals=duality.feasible(problem.terms(), state.duals))
        return state.with_inner(self.inner.resumed(_smoothed(problem, state.duals, state.width), state.inner))


def _unweighted(problem: LinearProblem, duals: Array) -> Array:
    weights = problem.terms().weights
    return duals if weights is None else duals / jnp.where(weights > 0, weights, 1)


def _smoothed(problem: LinearProblem, duals: Array, width: Array) -> LinearProblem:
    targets = problem.targets - width * problem.stored(_unweighted(problem, duals))
    return recast(problem, type(problem), targets=targets, loss=MovedHinge(width))

"""SARAH."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from vrjax.core import checks, control, trees
from vrjax.core.checks import Scalar
from vrjax.core.trees import PyTree
from vrjax.methods import base
from vrjax.methods.base import Info, StepSize, StochasticMethod, StochasticState
from vrjax.methods.snapshot import as_epoch_length, steps_in_epoch
from vrjax.problems.base import Problem
from vrjax.samplers import Sampler


class SarahState(StochasticState):
    estimate: PyTree  # of the gradient at the params
    first_move: Array  # the squared length of this epoch's first step
    steps_left: Array


class Sarah(StochasticMethod[Problem, SarahState]):
    epoch_length: int | Array | None = eqx.field(converter=as_epoch_length)
    restart_ratio: Scalar = eqx.field(converter=partial(checks.number, "restart_ratio", at_most=1))

    def check(self, problem: Problem) -> None:
        base.require_smooth(self, problem)
        base.require_fixed_sampler(self)
        super().check(problem)

    def theory_step_size(self, problem: Problem, sampler_state: Any) -> Array:
        return 1 / (2 * self.batch_smoothness(problem, sampler_state))

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> SarahState:
        start = self.start(problem, key, params)
        blank = trees.zeros_like(start.params), jnp.zeros((), problem.dtype), jnp.zeros((), jnp.int32)
        return SarahState(*base.fields_of(start), *blank)

    def step(self, problem: Problem, state: SarahState) -> tuple[SarahState, Info]:
        due = state.steps_left == 0
        estimate = control.when(due, _full_gradient, (problem, state.params), state.estimate)
        step_size = self.step_size_at(state, state.clock)
        params = problem.prox_step(state.params, estimate, step_size)
        draw, terms, weights = self.draw(problem, state)
        change = trees.subtract(terms.gradient(params, weights), terms.gradient(state.params, weights))

        move = trees.subtract(params, state.params)
        squared_move = trees.dot(move, move).astype(problem.dtype)
        first_move = jnp.where(due, squared_move, state.first_move)
        steps_left = jnp.where(due, steps_in_epoch(self, problem, 1), state.steps_left) - 1
        evaluations = 2 * self.batch_size + jnp.where(due, problem.n, 0).astype(jnp.int32)
        state = replace(
            state,
            params=params,
            estimate=trees.add(estimate, change),
            first_move=first_move,
            steps_left=jnp.where(squared_move < self.restart_ratio * first_move, 0, steps_left),
            sampler=self.learn(problem, state, draw, terms, None),
            clock=state.clock.tick(evaluations),
        )
        return state, Info(step_size, evaluations, draw)


def _full_gradient(inputs: tuple[Problem, PyTree]) -> PyTree:
    problem, params = inputs
    return problem.mean_loss_and_gradient(params)[1]


def sarah(
    step_size: StepSize = None,
    sampler: Sampler | None = None,
    batch_size: int = 1,
    *,
    epoch_length: int | None = None,
    restart_ratio: Scalar = 1 / 8,
) -> Sarah:
    """SARAH (Nguyen, Liu, Scheinberg and Takáč, 2017). Each epoch starts with v = the full gradient, then repeats:

        x_new = prox(x - step_size * v);   v <- v + (grad f_i(x_new) - grad f_i(x)) / (n p_i)

    v is biased, but shrinks within an epoch. On strongly convex problems the gradient's norm falls linearly from
    epoch to epoch. The paper has no prox, and its proof restarts from a random iterate; this keeps the last.

    Args:
        step_size: A number or an optax schedule. The default is 1 / (2 L), with L = max_i L_i / (n p_i).
        sampler: Uniform by default.
        batch_size: The number of terms a step.
        epoch_length: The most steps in an epoch; by default those of n draws.
        restart_ratio: End the epoch once a step's squared length is below this share of its first, as the paper's
            SARAH+ does. 0 gives plain SARAH.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.sarah())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Sarah(step_size, sampler, batch_size, epoch_length, restart_ratio)

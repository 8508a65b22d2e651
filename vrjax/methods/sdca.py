"""Stochastic dual coordinate ascent."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from vrjax.core.trees import PyTree
from vrjax.methods import base
from vrjax.methods.base import Info, StochasticMethod, StochasticState
from vrjax.methods.point_saga import require_prox
from vrjax.methods.table import Table
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.linear_terms import LinearParams
from vrjax.problems.penalties import soft_threshold
from vrjax.samplers import Sampler


class SdcaState(StochasticState):
    table: Table  # minus the dual variables


class Sdca(StochasticMethod[LinearProblem, SdcaState]):
    has_even_steps = True

    def check(self, problem: Problem) -> None:
        if not isinstance(problem, LinearProblem):
            raise ValueError("sdca needs a linear problem. For a finite_sum, use saga or svrg.")
        if problem.penalty is not None:
            remedy = base.remedy(problem)
            raise ValueError(f"sdca cannot handle the penalty {type(problem.penalty).__name__}. Use {remedy}.")
        if self.step_size is not None:
            raise ValueError("sdca has no step size: each step is an exact maximisation.")
        require_prox(self, problem)
        base.require_l2(self, problem, "catalyst(sdca())")
        base.require_fixed_sampler(self)
        super().check(problem)

    def theory_step_size(self, problem: Problem, sampler_state: Any) -> Array:
        return 1 / (problem.strong_convexity * problem.n)

    def init(self, problem: LinearProblem, key: Array, params: PyTree | None = None) -> SdcaState:
        start = self.start(problem, key, params)
        table, clock = Table.start(problem, start.params, start.clock, 1, fill=params is not None)
        return SdcaState(*base.fields_of(replace(start, clock=clock)), table)

    def step(self, problem: LinearProblem, state: SdcaState) -> tuple[SdcaState, Info]:
        draw, terms, _ = self.draw(problem, state)
        step_size, old = self.theory_step_size(problem, None), state.table.slots[draw.indices]
        derivatives = terms.implicit_derivatives(_primal(problem, state.table), old, step_size, step_size)  # type: ignore[attr-defined]
        table, _ = state.table.replace(terms, draw.indices, derivatives)
        state = replace(
            state,
            params=_primal(problem, table),
            table=table,
            sampler=self.learn(problem, state, draw, terms, None),
            clock=state.clock.tick(1),
        )
        return state, Info(step_size, jnp.int32(1), draw)

    def duals(self, state: SdcaState) -> Array:
        return state.table.entries


def _primal(problem: LinearProblem, table: Table) -> LinearParams:
    slope = table.mean.coef if problem.tilt is None else table.mean.coef + problem.tilt
    return LinearParams(soft_threshold(-slope, problem.l1) / problem.strong_convexity, table.mean.intercept)


def sdca(sampler: Sampler | None = None) -> Sdca:
    """Proximal SDCA (Shalev-Shwartz and Zhang, 2013 and 2014), for linear problems with l2 > 0.

    A step maximises the dual over one row's variable c_i, so there is no step size:

        x = soft_threshold(-mean_j(c_j a_j), l1) / l2
        c_i <- the c with c = loss'(<a_i, x> - (c - c_i) ||a_i||^2 / (l2 n))

    For a smooth loss the duality gap reaches eps in O((n + L / l2) log(1/eps)) steps, and for the hinge in
    O(n + 1 / (l2 eps)). Given `params`, the c_i start as the derivatives there, which helps only near the optimum.

    Args:
        sampler: Uniform by default. The step needs no importance weight.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.sdca())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Sdca(None, sampler, 1)

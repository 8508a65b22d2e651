"""Stochastic dual coordinate ascent."""

from typing import cast

from jax import Array

from vrjax.core.trees import PyTree
from vrjax.gradients.base import Smoothness
from vrjax.gradients.requirements import remedy, require_fixed_sampler, require_l2
from vrjax.gradients.table import Table
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.stochastic import StochasticMethod, StochasticState, as_sampler
from vrjax.methods.point_saga import require_prox
from vrjax.problems.assessment import Assessment, Baseline
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.linear_terms import LinearParams, LinearTerms
from vrjax.problems.penalties import soft_threshold
from vrjax.samplers import Sampler


class SdcaState(StochasticState):
    table: Table  # minus the dual variables


class Sdca(StochasticMethod[LinearProblem, SdcaState]):
    has_even_steps = True

    step_size: None  # each step is an exact maximisation, so a sweep has none to set

    def check(self, problem: Problem) -> None:
        if not isinstance(problem, LinearProblem):
            raise ValueError("sdca needs a linear problem. For a finite_sum, use saga or svrg.")
        if problem.penalty is not None:
            raise ValueError(f"sdca cannot handle the penalty {type(problem.penalty).__name__}. Use {remedy(problem)}.")
        require_prox(self, problem)
        require_l2(self.name, problem, "catalyst(sdca())")
        require_fixed_sampler(self.name, self.sampler)
        super().check(problem)

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        return dual_step_size(smoothness.problem)

    def init(self, problem: LinearProblem, key: Array, params: PyTree | None = None) -> SdcaState:
        setup = self.start(problem, key, params)
        return setup.state(SdcaState, table=setup.table())

    def step(self, problem: LinearProblem, state: SdcaState) -> tuple[SdcaState, Info]:
        found, step_size = self.drawn(problem, state), dual_step_size(problem)
        terms, old = cast(LinearTerms, found.batch.terms), state.table.at(found.draw.indices)
        derivatives = terms.implicit_derivatives(_primal(problem, state.table), old, step_size, step_size)
        table, _ = state.table.updated(found.batch, derivatives)
        return self.stepped(state, found, step_size, params=_primal(problem, table), table=table)

    def assess(self, problem: LinearProblem, state: SdcaState, baseline: Baseline) -> Assessment:
        return problem.assess(state.params, baseline, state.table.entries)


def dual_step_size(problem: Problem) -> Array:
    return 1 / (problem.strong_convexity * problem.n)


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

    Paper: <https://arxiv.org/abs/1209.1873>

    Args:
        sampler: Uniform by default. The step needs no importance weight.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.sdca())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Sdca(None, as_sampler(sampler), 1)

"""SDCA with shrinking (Hsieh and others, 2008), the default for the hinge losses with L2 on tidy columns.

A step scores all rows, sets aside those whose dual variable is firmly at a bound, and maximises the dual over the rest.
An intercept asks that the dual variables sum to zero. It is that constraint's multiplier, and moves once a step.
"""

from typing import Any

from jax import Array

from vrjax.core import checks, trees
from vrjax.core.arrays import xp
from vrjax.core.checks import is_positive
from vrjax.core.clock import Clock
from vrjax.core.modules import Plain, changed
from vrjax.core.trees import PyTree
from vrjax.curvature.coordinates import Effort
from vrjax.curvature.lines import DAMPING, RowModel, over_rows
from vrjax.methods.parts.base import Info, Method, State, Traits
from vrjax.problems import duality
from vrjax.problems.assessment import Assessment, Baseline
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.linear_terms import LinearParams
from vrjax.problems.losses import ClippedQuadratic

_MOST_PASSES_A_STEP = 8
_FIRM = 0.3  # a row is set aside if it is held at its bound by this share of the strongest pull on any


class ShrinkingSdcaState(State, Plain):
    duals: Array  # the rows' derivatives, as the dual problem has them
    scores: Array  # at the params
    best: LinearParams  # the objective may rise far while the dual does
    best_objective: Array


class ShrinkingSdca(Method[LinearProblem, ShrinkingSdcaState]):
    @property
    def traits(self) -> Traits:
        return Traits(tunes_itself=True, runs_on_host=True, can_unroll=False, may_creep=True, reads_columns=True)

    def check(self, problem: Problem) -> None:
        is_known = isinstance(problem, LinearProblem) and isinstance(problem.loss, ClippedQuadratic)
        if not is_known or problem.devices or problem.penalty is not None or is_positive(problem.l1):
            raise ValueError(
                "shrinking_sdca needs a hinge loss, on one device, and no penalty but L2. Leave out the method, and "
                "solve will choose one."
            )
        if not checks.is_traced(problem.l2) and problem.l2 == 0:
            raise ValueError("shrinking_sdca needs l2 > 0. Leave out the method, and solve will choose one.")

    def least_evaluations(self, problem: Problem) -> int:
        return problem.n

    def init(self, problem: LinearProblem, key: Array, params: PyTree | None = None) -> ShrinkingSdcaState:
        """Given `params`, the dual variables start as the derivatives there, which helps only near the optimum."""
        self.check(problem)
        start, clock = problem.initial_params(params), Clock.start(problem.n, key)
        if params is not None:
            survey = problem.survey(start)
            state = ShrinkingSdcaState(
                start, clock.tick(problem.n, 0), survey.derivatives, survey.scores, start, survey.loss
            )
            return self.resumed(problem, state)
        scores = xp.zeros(problem.n, problem.dtype) + start.intercept
        return ShrinkingSdcaState(start, clock, 0 * scores, scores, start, problem.loss_at(scores))

    def step(self, problem: LinearProblem, state: ShrinkingSdcaState) -> tuple[ShrinkingSdcaState, Info]:
        scale, (coef, intercept) = problem.n * problem.strong_convexity, state.params
        model = _dual_model(problem, state, scale)
        found = over_rows(problem, model)
        params = LinearParams(coef - found.image / scale, intercept - model.tie_weight * xp.sum(found.point) / scale)
        clock = state.clock.tick(problem.n, 0).tick(found.visits)
        moved = _scored(problem, changed(state, params=params, clock=clock, duals=found.point))
        return moved, Info(1 / scale, problem.n + found.visits)

    def solution(self, problem: LinearProblem, state: ShrinkingSdcaState) -> LinearParams:
        return state.best

    def assess(self, problem: LinearProblem, state: ShrinkingSdcaState, baseline: Baseline) -> Assessment:
        return problem.assess(state.best, baseline, state.duals)

    def resumed(self, problem: LinearProblem, state: ShrinkingSdcaState) -> ShrinkingSdcaState:
        duals = duality.feasible(problem.terms(), state.duals)
        coef = -problem.rows.transpose_times(duals) / (problem.n * problem.strong_convexity)
        params, best = problem.without_fixed(state.params._replace(coef=coef)), problem.without_fixed(state.best)
        objective = problem.mean_loss(best) + problem.penalty_value(best)
        return _scored(problem, changed(state, params=params, duals=duals, best=best, best_objective=objective))


def _scored(problem: LinearProblem, state: ShrinkingSdcaState) -> ShrinkingSdcaState:
    scores = problem.terms().scores(state.params)
    objective = problem.loss_at(scores) + problem.penalty_value(state.params)
    is_worse = objective > state.best_objective
    best, best_objective = trees.select(is_worse, (state.best, state.best_objective), (state.params, objective))
    return changed(state, scores=scores, best=best, best_objective=best_objective)


def _dual_model(problem: Any, state: ShrinkingSdcaState, scale: Array) -> RowModel:
    """Minus the dual, times `scale * n`, with a penalty on the sum of the variables if there is an intercept."""
    terms, duals, dtype = problem.terms(), state.duals, problem.dtype
    weights = xp.ones_like(duals) if terms.weights is None else terms.weights
    usual_norm = xp.mean(weights * terms.squared_norms)
    tie_weight = problem.intercept * xp.where(usual_norm > 0, usual_norm, scale)
    ridge = scale * xp.asarray(problem.loss.width_and_cap[0], dtype) / xp.where(weights > 0, weights, 1)
    slope = scale * (terms.targets - state.scores) + ridge * duals + tie_weight * xp.sum(duals)
    lower, upper = duality.domain(terms, duals)
    is_held = ((duals <= lower) & (slope > 0)) | ((duals >= upper) & (slope < 0))
    pulls = xp.abs(slope) * (1 - 2 * is_held.astype(dtype))
    is_member = (lower < upper) & (pulls >= -_FIRM * xp.max(pulls * (lower < upper)))
    cheap, negligible = xp.asarray(float(problem.rows.entries), dtype), xp.finfo(dtype).eps ** 2 * scale * problem.n
    most_visits = xp.int32(min(_MOST_PASSES_A_STEP * problem.n, 2**29))
    effort = Effort(cheap, negligible, most_visits, state.clock.words[1])
    ridge += DAMPING * terms.squared_norms + 1e-30
    return RowModel(duals, slope, ridge, terms.squared_norms, tie_weight, lower, upper, is_member, effort)

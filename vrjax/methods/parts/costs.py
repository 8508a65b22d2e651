"""What the methods would cost on a linear problem, roughly. `choose_by_shape` reads these, so they are frozen too."""

import math

import numpy as np

from vrjax.core import checks
from vrjax.core.checks import is_positive
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.losses import Poisson

_MOST_NEWTON_COEFFICIENTS = 4096
FEWEST_PASSES, FEW_PASSES, MOST_PASSES = 15, 45, 200  # that a stochastic method may need
EVEN_ROWS = 3  # the largest tau at which reshuffling is preferred to importance sampling
_WIDE_ROWS = 100  # columns to each entry of a row, beyond which a full gradient beats steps that touch them all


def may_have_l1(problem: Problem) -> bool:
    return checks.is_traced(problem.l1) or is_positive(problem.l1)


def has_quick_steps(problem: LinearProblem) -> bool:
    """Whether the kernel can take its stochastic steps. Otherwise each touches every coefficient."""
    return problem.class_count is None and problem.penalty is None


def is_wide(problem: LinearProblem) -> bool:
    return problem.rows.shape[1] > _WIDE_ROWS * problem.rows.entries / problem.n


def newton_pays(problem: LinearProblem) -> bool:
    cost = newton_cost(problem)
    return cost <= FEWEST_PASSES or cost <= min(expected_passes(problem), MOST_PASSES)


def newton_cost(problem: LinearProblem) -> float:
    """That of four steps, in stochastic passes. The terms are in about nanoseconds."""
    (n, d), entries = problem.rows.shape, problem.rows.entries / problem.n
    size, solves = d * problem.scores_per_term, 4 if may_have_l1(problem) or problem.penalty is not None else 1
    hessian = n * (min(entries**2, d**2 / 16) / 5 if problem.class_count is None else size**2 / 10)
    one_pass = n * (60 + 2 * entries if has_quick_steps(problem) else 1000 + 3 * size)
    return math.inf if size > _MOST_NEWTON_COEFFICIENTS else 4 * (hessian + solves * size**3 / 60) / one_pass


def expected_passes(problem: LinearProblem) -> float:
    """Of an accelerated stochastic method; infinite if that cannot be told."""
    if not is_positive(problem.l2) or (smoothness := row_smoothness(problem)) is None:
        return math.inf
    return FEWEST_PASSES * math.sqrt(1 + smoothness.mean() / (problem.l2 * problem.n))


def row_smoothness(problem: LinearProblem) -> np.ndarray | None:
    """The L_i, in NumPy so that nothing is compiled for them; None if they are not at hand."""
    is_unknown = checks.is_traced((problem.squared_norms, problem.weights, problem.loss)) or problem.devices
    if is_unknown or isinstance(problem.loss, Poisson):
        return None
    curvature = problem.loss.curvature if problem.is_smooth else 1
    sizes = curvature * (np.asarray(problem.squared_norms) + problem.intercept)
    return np.asarray(sizes if problem.weights is None else sizes * np.asarray(problem.weights))

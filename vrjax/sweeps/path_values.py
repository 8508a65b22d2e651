"""The weights that `path` takes by default."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from vrjax.backends import hosted
from vrjax.backends.runtime.devices import to_host
from vrjax.core import arrays, control, trees
from vrjax.core.arrays import xp
from vrjax.core.modules import with_field
from vrjax.core.trees import PyTree
from vrjax.curvature import sketch
from vrjax.curvature.flat import Flat
from vrjax.driver.solve import solve
from vrjax.problems import duality
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.linear_terms import LinearTerms
from vrjax.problems.penalties import in_shares

_FAR_SCORE, _OVERWHELMING = 50, 1e15
_MARGIN = 5e-5  # so that neither rounding nor an intercept that is fitted only to tol lets a coefficient in


def default_values(problem: Problem, weight: str, count: int) -> np.ndarray:
    if weight == "l2":
        largest, least = map(float, map(to_host, hosted.evaluated(_l2_ends, with_field(problem, ("l2",), 0.0))))
    else:
        largest = float(to_host(hosted.evaluated(_largest_l1, _with_spared_fitted(problem))))
        least = largest * (1e-2 if problem.size > problem.n else 1e-4)
    if not 0 < least < largest < np.inf:
        what = "gradient at zero" if weight == "l1" else "curvature"
        raise ValueError(f"The mean loss's {what} is {largest:g}, so it cannot set the path's weights. Pass values.")
    return np.geomspace(largest, least, count)


def _l2_ends(problem: Problem) -> tuple[Array, Array]:
    """From a weight that holds every coefficient near zero, to one that hardly holds any."""
    curvatures = _column_curvatures(problem) if isinstance(problem, LinearProblem) else _param_curvatures(problem)
    total, own = curvatures[0], xp.where(curvatures[1] > 0, curvatures[1], xp.nan)
    # With fewer terms than params, the Hessian's eigenvalues that are not zero are all large.
    own = xp.where(xp.any(own > 0), own, total)
    least = xp.nanmedian(own) * xp.sum(own > 0) / problem.n if problem.size > problem.n else xp.nanmin(own)
    return 10 * total, 1e-4 * xp.clip(least, 1e-16 * total, total)


def _column_curvatures(problem: LinearProblem) -> tuple[Array, Array]:
    """The Hessian's trace, and what each column has beyond its mean, which an intercept or another column may take."""
    terms = problem.terms()
    means, variances = terms.column_moments()
    variances = xp.where(variances > (64 * problem.eps * means) ** 2, variances, 0)
    total = xp.sum(variances if problem.intercept else variances + means**2)
    return terms.usual_curvature() * total, terms.usual_curvature() * variances


def _param_curvatures(problem: Problem) -> tuple[Array, Array]:
    """The same at the start, for the penalised params. Each has what is left once the others have made up for it."""
    flat = Flat(problem, problem.initial_params())
    hessian = sketch.approximate_hessian(flat, np.zeros(2, np.uint32))  # type: ignore[arg-type]
    shares, own = flat.on_penalised(lambda _: 1, shares=problem.shares.l2), hessian.floor
    if hessian.is_whole:
        inverse = hessian.inverse(xp.ones(flat.size, bool))
        own = 1 / xp.sum((inverse.scale[0, :, None] * inverse.core[0]) ** 2, axis=1)
    scale = xp.where((shares > 0) & flat.is_movable, 1 / shares, 0)
    return xp.sum(scale * hessian.diagonal), scale * own


def _largest_l1(problem: Problem) -> Array:
    if isinstance(problem, LinearProblem) and problem.intercept:
        terms = problem.terms()
        gradient = terms.mean(duality.balanced(terms, _derivatives_of_best_constant(terms, problem.class_count)))
    else:
        start = problem.initial_params()
        gradient = problem.mean_loss_and_gradient(start if problem.shares.l1 else trees.zeros_like(start))[1]
    flat = Flat(problem, gradient)
    shares = flat.on_penalised(lambda _: 1, shares=problem.shares.l1)
    return xp.max(xp.where(shares > 0, xp.abs(flat.ravel(gradient)) / shares, 0)) * (1 + _MARGIN)


def _with_spared_fitted(problem: Any) -> Problem:
    """Starting where the leaves that L1 spares are at their best, with the others held at zero."""
    if problem.shares.l1 is None:
        return problem
    is_spared: PyTree = tuple(share == 0 for share in problem.shares.l1)
    fit = solve(replace(problem, params=in_shares(is_spared, problem.params), l1=_OVERWHELMING))
    return replace(problem, params=fit.trained)


def _derivatives_of_best_constant(terms: LinearTerms, classes: int | None) -> Array:
    ones = xp.ones_like(terms.squared_norms)
    if classes:
        shares = arrays.segment_sum(terms.shares, terms.targets, classes)
        return terms.at("derivative", xp.broadcast_to(xp.log(shares), (len(ones), classes)))

    def derivatives(score: Array) -> Array:
        return terms.at("derivative", score * ones)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_low = xp.sum(derivatives(middle)) < 0
        return xp.where(is_low, middle, ends[0]), xp.where(is_low, ends[1], middle)

    ends = xp.minimum(xp.min(terms.targets), 0) - _FAR_SCORE, xp.maximum(xp.max(terms.targets), 0) + _FAR_SCORE
    below, above = map(derivatives, control.fori_loop(0, 80, halve, ends))
    return xp.where(xp.abs(below) > xp.abs(above), below, above)  # at a kink, balancing then picks one between

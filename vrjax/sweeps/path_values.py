"""The weights that `path` takes by default."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core import kept, trees
from vrjax.core.devices import to_host
from vrjax.core.modules import with_field
from vrjax.curvature import sketch
from vrjax.curvature.flat import Flat
from vrjax.driver.solve import solve
from vrjax.problems import duality
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.penalties import in_shares

_FAR_SCORE, _OVERWHELMING = 50, 1e15
_MARGIN = 5e-5  # so that neither rounding nor an intercept that is fitted only to tol lets a coefficient in


def default_values(problem: Problem, weight: str, count: int) -> np.ndarray:
    if weight == "l2":
        largest, least = map(float, map(to_host, _l2_ends(with_field(problem, ("l2",), 0.0))))
    else:
        largest = float(to_host(_largest_l1(problem) if problem.shares.l1 is None else _largest_uneven_l1(problem)))
        least = largest * (1e-2 if problem.size > problem.n else 1e-4)
    if not 0 < least < largest < np.inf:
        what = "gradient at zero" if weight == "l1" else "curvature"
        raise ValueError(f"The mean loss's {what} is {largest:g}, so it cannot set the path's weights. Pass values.")
    return np.geomspace(largest, least, count)


@kept.jit
def _l2_ends(problem: Problem) -> tuple[Array, Array]:
    """From a weight that holds every coefficient near zero, to one that hardly holds any."""
    curvatures = _column_curvatures(problem) if isinstance(problem, LinearProblem) else _param_curvatures(problem)
    total, own = curvatures[0], jnp.where(curvatures[1] > 0, curvatures[1], jnp.nan)
    # With fewer terms than params, the Hessian's eigenvalues that are not zero are all large.
    least = jnp.nanmedian(own) * jnp.sum(own > 0) / problem.n if problem.size > problem.n else jnp.nanmin(own)
    return 10 * total, 1e-4 * jnp.clip(jnp.nan_to_num(least, nan=total), 1e-16 * total, total)


def _column_curvatures(problem: LinearProblem) -> tuple[Array, Array]:
    """The Hessian's trace, and what each column has beyond its mean, which an intercept or another column may take."""
    terms = problem.terms()
    shares = terms.weighted(lambda one, _: one, jnp.ones_like(terms.squared_norms)) / problem.n
    means = problem.rows.transpose_times(shares)
    variances = problem.rows.scatter(shares, means)
    variances = jnp.where(variances > (64 * problem.eps * means) ** 2, variances, 0)
    total = jnp.sum(variances if problem.intercept else variances + means**2)
    return terms.usual_curvature() * total, terms.usual_curvature() * variances


def _param_curvatures(problem: Problem) -> tuple[Array, Array]:
    """The same at the start, for the penalised params. Each has what is left once the others have made up for it."""
    flat = Flat(problem, problem.initial_params())
    hessian = sketch.approximate_hessian(flat, np.zeros(2, np.uint32))  # type: ignore[arg-type]
    shares, own = flat.on_penalised(lambda _: 1, shares=problem.shares.l2), hessian.floor
    if hessian.is_whole:
        inverse = hessian.inverse(jnp.ones(flat.size, bool))
        own = 1 / jnp.sum((inverse.scale[0, :, None] * inverse.core[0]) ** 2, axis=1)
    scale = jnp.where((shares > 0) & flat.is_movable, 1 / shares, 0)
    return jnp.sum(scale * hessian.diagonal), scale * own


@kept.jit
def _largest_l1(problem: Problem) -> Array:
    if isinstance(problem, LinearProblem) and problem.intercept:
        terms = problem.terms()
        gradient = terms.mean(duality.balanced(terms, _derivatives_of_best_constant(terms, problem.class_count)))
    else:
        gradient = problem.mean_loss_and_gradient(trees.zeros_like(problem.initial_params()))[1]
    largest = jnp.max(jnp.stack([jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(problem.penalised(gradient))]))
    return largest * (1 + _MARGIN)


def _largest_uneven_l1(problem: Any) -> Any:
    """The leaves that L1 spares are fitted first, with the others held at zero."""
    shares = problem.shares.l1
    is_spared: Any = tuple(share == 0 for share in shares)
    start = in_shares(is_spared, problem.params)
    fit = solve(replace(problem, params=start, l1=_OVERWHELMING))
    slopes = jax.tree.leaves(kept.jit(type(problem).mean_loss_and_gradient)(problem, fit.trained)[1])
    return (1 + _MARGIN) * max(
        np.max(np.abs(slope)) / share for slope, share in zip(slopes, shares, strict=True) if share
    )


def _derivatives_of_best_constant(terms: Any, classes: int | None) -> Array:
    ones = jnp.ones_like(terms.squared_norms)
    if classes:
        shares = jnp.zeros(classes, ones.dtype).at[terms.targets].add(terms.weighted(lambda one, _: one, ones))
        return terms.weighted(terms.loss.derivative, jnp.broadcast_to(jnp.log(shares), (len(ones), classes)))

    def derivatives(score: Array) -> Array:
        return terms.weighted(terms.loss.derivative, score * ones)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_low = jnp.sum(derivatives(middle)) < 0
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    ends = jnp.minimum(jnp.min(terms.targets), 0) - _FAR_SCORE, jnp.maximum(jnp.max(terms.targets), 0) + _FAR_SCORE
    below, above = map(derivatives, lax.fori_loop(0, 80, halve, ends))
    return jnp.where(jnp.abs(below) > jnp.abs(above), below, above)  # at a kink, balancing then picks one between

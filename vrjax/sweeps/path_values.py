"""The weights that `path` takes by default."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core import kept, trees
from vrjax.core.devices import to_host
from vrjax.driver.solve import solve
from vrjax.problems import duality
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.penalties import in_shares

_FAR_SCORE, _OVERWHELMING = 50, 1e15


def default_values(problem: Problem, weight: str, count: int) -> np.ndarray:
    of_l1 = _largest_l1 if problem.shares.l1 is None else _largest_uneven_l1
    largest = float(to_host(of_l1(problem) if weight == "l1" else _largest_l2(problem)))
    if not 0 < largest < np.inf:
        what = "gradient at zero" if weight == "l1" else "curvature"
        raise ValueError(f"The mean loss's {what} is {largest:g}, so it cannot set the path's weights. Pass values.")
    is_wide = weight == "l1" and problem.size > problem.n
    return largest * np.geomspace(1, 1e-2 if is_wide else 1e-4, count)


@kept.jit
def _largest_l2(problem: Problem) -> Array:
    return problem.mean_smoothness()


@kept.jit
def _largest_l1(problem: Problem) -> Array:
    if isinstance(problem, LinearProblem) and problem.intercept:
        terms = problem.terms()
        gradient = terms.mean(duality.balanced(terms, _derivatives_of_best_constant(terms, problem.class_count)))
    else:
        gradient = problem.mean_loss_and_gradient(trees.zeros_like(problem.initial_params()))[1]
    largest = jnp.max(jnp.stack([jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(problem.penalised(gradient))]))
    return largest * (1 + 64 * jnp.finfo(largest.dtype).eps)  # so that rounding lets no coefficient in


def _largest_uneven_l1(problem: Any) -> Any:
    """The leaves that L1 spares are fitted first, with the others held at zero."""
    shares = problem.shares.l1
    is_spared: Any = tuple(share == 0 for share in shares)
    start = in_shares(is_spared, problem.params)
    fit = solve(replace(problem, params=start, l1=_OVERWHELMING))
    slopes = jax.tree.leaves(kept.jit(type(problem).mean_loss_and_gradient)(problem, fit.trained)[1])
    return (1 + 1e-6) * max(np.max(np.abs(slope)) / share for slope, share in zip(slopes, shares, strict=True) if share)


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

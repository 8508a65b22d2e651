"""The duality gap of a linear problem with an elastic-net penalty.

For dual variables c and g = mean_i c_i a_i, the gap is a sum of Fenchel-Young terms, each non-negative:

    mean_i [f_i(z_i) + f_i*(c_i) - c_i z_i]  +  [penalty(x) + penalty*(-g) + <g, x>]

Summing them one by one keeps the digits that subtracting a dual value from the objective would lose.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import trees
from vrjax.problems.penalties import soft_threshold

if TYPE_CHECKING:
    from vrjax.problems.linear import LinearParams, LinearProblem, LinearTerms, Survey


def certify(
    problem: "LinearProblem", params: "LinearParams", guess: Array | None, known: "Survey | None"
) -> tuple[Array, Array, Array]:
    """The mean loss, the gap, and the norm of the gradient, which takes the gap's place when l1 = l2 = 0.

    The dual point is made from `guess` if there is one, else from the derivatives at `params`.
    """
    l1, l2 = jnp.asarray(problem.l1, problem.dtype), jnp.asarray(problem.l2, problem.dtype)
    penalised = (l1 > 0) | (l2 > 0)
    loss, scores, duals, gradient = known or problem.survey(params, None if guess is None else (guess, penalised))
    residual = trees.norm(gradient)
    if problem.intercept:
        duals = _balanced(problem.terms(), duals)
        gradient = problem.terms().mean(duals)

    # Without L2 the penalty's conjugate is finite only where |g| <= l1.
    largest = jnp.max(jnp.abs(gradient.coef))
    shrink = jnp.where((l2 == 0) & (largest > l1), l1 / largest, 1)

    def loss_gap() -> Array:
        # These terms do cancel, so they are known only to the loss's rounding.
        return jnp.maximum(problem.loss_and_gap(scores, shrink * duals)[1], jnp.finfo(loss.dtype).eps * jnp.abs(loss))

    if guess is None and not problem.intercept:
        # At the derivatives themselves the losses' terms vanish.
        gap = lax.cond(shrink < 1, loss_gap, lambda: jnp.zeros_like(shrink))
    else:
        gap = loss_gap()
    return loss, gap + _penalty_gap(params.coef, shrink * gradient.coef, l1, l2), residual


def _penalty_gap(coef: Array, gradient: Array, l1: Array, l2: Array) -> Array:
    within = jnp.clip(gradient, -l1, l1)
    l1_part = jnp.sum(l1 * jnp.abs(coef) + within * coef)
    l2_part = jnp.sum((l2 * coef + soft_threshold(gradient, l1)) ** 2) / (2 * jnp.where(l2 > 0, l2, 1))
    return jnp.maximum(l1_part, 0) + jnp.where(l2 > 0, l2_part, 0)


def _balanced(terms: "LinearTerms", duals: Array) -> Array:
    """A nearby point in the conjugate's domain whose entries sum to zero, as a free intercept demands."""
    if duals.ndim == 1:
        up, down = jnp.sum(jnp.maximum(duals, 0)), jnp.sum(jnp.maximum(-duals, 0))
        side = jnp.where(duals > 0, up, down)
        return duals * jnp.minimum(up, down) / jnp.where(side > 0, side, 1)
    # Rows are weight * (probabilities - one hot). Mix every row's probabilities with one common
    # distribution, just enough to make the predicted class totals equal the true ones.
    weights = jnp.ones(len(duals), duals.dtype) if terms.weights is None else terms.weights
    truth = trees.scale_rows(weights, jax.nn.one_hot(terms.targets, duals.shape[1], dtype=duals.dtype))
    excess, totals = jnp.mean(duals, axis=0), jnp.mean(truth, axis=0)
    mix = jnp.max(jnp.where(excess > 0, excess / (excess + totals), 0))
    common = mix * totals - (1 - mix) * excess
    return (1 - mix) * duals - mix * truth + weights[:, None] * common[None, :]

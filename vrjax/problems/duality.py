"""The duality gap of a linear problem with an elastic-net penalty.

For dual variables c and g = mean_i c_i a_i, the gap is a sum of Fenchel-Young terms, each non-negative:

    mean_i [f_i(z_i) + f_i*(c_i) - c_i z_i]  +  [penalty(x) + penalty*(-g) + <g, x>]

Summing them one by one keeps the digits that subtracting a dual value from the objective would lose.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import trees
from vrjax.problems.linear_terms import LinearTerms, Survey
from vrjax.problems.penalties import soft_threshold

_FAR_SCORE = 1e30


def feasible(terms: LinearTerms, duals: Array) -> Array:
    """The nearest values that the terms' derivatives can take, outside which the conjugates' formulas are wrong.

    A method's own duals are such, unless its state was made with other labels, weights or another loss.
    """
    low, high = (terms.weighted(terms.loss.derivative, jnp.full_like(duals, z)) for z in (-_FAR_SCORE, _FAR_SCORE))
    return jnp.fmin(jnp.fmax(duals, low), high)


def gap(
    terms: LinearTerms,
    coef: Array,
    l1: Array,
    l2: Array,
    survey: Survey,
    loss_and_gap: Callable[[Array, Array], tuple[Array, Array]],
    is_guessed: bool,
) -> Array:
    """The gap at a dual point made from `survey.derivatives`, which may be a method's guess in their place."""
    loss, scores, duals, gradient = survey
    if terms.intercept:
        duals = _balanced(terms, duals)
        gradient = terms.mean(duals)
    # Without L2 the penalty's conjugate is finite only where |g| <= l1.
    largest = jnp.max(jnp.abs(gradient.coef))
    shrink = jnp.where((l2 == 0) & (largest > l1), l1 / largest, 1)

    def loss_gap() -> Array:
        # These terms do cancel, so they are known only to the loss's rounding.
        return jnp.maximum(loss_and_gap(scores, shrink * duals)[1], jnp.finfo(loss.dtype).eps * jnp.abs(loss))

    if is_guessed or terms.intercept:
        of_losses = loss_gap()
    else:  # at the derivatives themselves the losses' terms vanish
        of_losses = lax.cond(shrink < 1, loss_gap, lambda: jnp.zeros_like(shrink))
    return of_losses + _penalty_gap(coef, shrink * gradient.coef, l1, l2)


def _penalty_gap(coef: Array, gradient: Array, l1: Array, l2: Array) -> Array:
    within = jnp.clip(gradient, -l1, l1)
    l1_part = jnp.sum(l1 * jnp.abs(coef) + within * coef)
    l2_part = jnp.sum((l2 * coef + soft_threshold(gradient, l1)) ** 2) / (2 * jnp.where(l2 > 0, l2, 1))
    return jnp.maximum(l1_part, 0) + jnp.where(l2 > 0, l2_part, 0)


def _balanced(terms: LinearTerms, duals: Array) -> Array:
    """A nearby point in the conjugate's domain whose entries sum to zero, as a free intercept demands."""
    if duals.ndim == 1:
        up, down = jnp.sum(jnp.maximum(duals, 0)), jnp.sum(jnp.maximum(-duals, 0))
        side = jnp.where(duals > 0, up, down)
        return duals * jnp.minimum(up, down) / jnp.where(side > 0, side, 1)
    # Rows are weight * (probabilities - one hot). Mix every row's probabilities with one common
    # distribution, just enough to make the predicted class totals equal the true ones.
    weights = jnp.ones(len(duals), duals.dtype) if terms.weights is None else terms.weights
    one_hot = jax.nn.one_hot(terms.targets, duals.shape[1], dtype=duals.dtype)
    truth = trees.scale_rows(weights, one_hot)
    totals = jnp.mean(truth, axis=0)
    # No mixing can empty a class of weight 0, so each row's probability of it goes to the row's own class.
    stray = jnp.where(totals[None, :] == 0, duals, 0)
    duals = duals - stray + trees.scale_rows(jnp.sum(stray, axis=1), one_hot)
    excess = jnp.mean(duals, axis=0)
    mix = jnp.max(jnp.where(excess > 0, excess / (excess + totals), 0))
    common = mix * totals - (1 - mix) * excess
    return (1 - mix) * duals - mix * truth + weights[:, None] * common[None, :]

"""The duality gap of a linear problem whose penalties are built in.

For dual variables c and g = mean_i c_i a_i, the gap is a sum of Fenchel-Young terms, each non-negative:

    mean_i [f_i(z_i) + f_i*(c_i) - c_i z_i]  +  [penalty(x) + penalty*(-g) + <g, x>]

Summing them one by one keeps the digits that subtracting a dual value from the objective would lose.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.core import control, trees
from vrjax.problems.linear_terms import LinearTerms, Survey
from vrjax.problems.penalties import GroupLasso, is_box, soft_threshold

_FAR_SCORE = 1e30


class WholePenalty(NamedTuple):
    l1: Array
    l2: Array
    other: Any  # None, a group lasso or a box

    def shrinkage(self, gradient: Array) -> Array:
        """Without L2 the conjugate is finite only for small gradients. This factor makes the gradient such."""
        pull = jnp.abs(gradient)
        if is_box(self.other):  # only an open side limits it
            lower, upper = self.other.bounds_of(gradient)
            pull = jnp.where(jnp.isinf(jnp.where(gradient > 0, lower, upper)), pull, 0)
        shrink = _at_most_one(self.l1, jnp.max(pull))
        if type(self.other) is GroupLasso:
            largest = jnp.max(self.other.norms(soft_threshold(gradient, self.l1)))
            shrink = jnp.maximum(shrink, _at_most_one(jnp.asarray(self.other.weight, largest.dtype), largest))
        return jnp.where(self.l2 == 0, shrink, 1)

    def gap(self, coef: Array, gradient: Array) -> Array:
        """`penalty(x) + penalty*(-g) + <g, x>`."""
        l1, l2, beyond = self.l1, self.l2, soft_threshold(gradient, self.l1)
        if is_box(self.other):
            lower, upper = self.other.bounds_of(coef)
            best = jnp.clip(jnp.where(beyond == 0, 0, -beyond / l2), lower, upper)
            best = jnp.where(jnp.isinf(best), jnp.clip(0, lower, upper), best)  # the shrinkage's rounding
            terms = (coef - best) * (gradient + l2 / 2 * (coef + best)) + l1 * (jnp.abs(coef) - jnp.abs(best))
            return jnp.sum(jnp.maximum(terms, 0)) + self.other.value(coef)
        norms_part = jnp.sum(l1 * jnp.abs(coef) + jnp.clip(gradient, -l1, l1) * coef)
        if self.other is not None:
            rest = self.other.prox(beyond, jnp.ones_like(l1))
            norms_part, beyond = norms_part + self.other.value(coef) + jnp.sum((beyond - rest) * coef), rest
        l2_part = jnp.sum((l2 * coef + beyond) ** 2) / (2 * jnp.where(l2 > 0, l2, 1))
        return (jnp.maximum(norms_part, 0) + jnp.where(l2 > 0, l2_part, 0)).astype(coef.dtype)


def _at_most_one(limit: Array, size: Array) -> Array:
    return jnp.where(size > limit, limit / size, 1)


def feasible(terms: LinearTerms, duals: Array) -> Array:
    """The nearest values that the terms' derivatives can take, outside which the conjugates' formulas are wrong.

    A method's own duals are such, unless its state was made with other labels, weights or another loss.
    """
    low, high = (terms.weighted(terms.loss.derivative, jnp.full_like(duals, z)) for z in (-_FAR_SCORE, _FAR_SCORE))
    return jnp.fmin(jnp.fmax(duals, low), high)


def gap(
    terms: LinearTerms,
    coef: Array,
    penalty: WholePenalty,
    survey: Survey,
    losses_gap: Callable[[Array, Array, Array], Array],
    is_guessed: bool,
) -> Array:
    """The gap at a dual point made from `survey.derivatives`, which may be a method's guess in their place."""
    loss, scores, duals, gradient = survey
    if terms.intercept:
        duals = balanced(terms, duals)
        gradient = terms.mean(duals)
    shrink = penalty.shrinkage(gradient.coef)

    def loss_gap() -> Array:
        # These terms do cancel, so they are known only to the loss's rounding.
        return jnp.maximum(losses_gap(scores, duals, shrink), jnp.finfo(loss.dtype).eps * jnp.abs(loss))

    if is_guessed or terms.intercept:
        of_losses = loss_gap()
    else:  # at the derivatives themselves the losses' terms vanish
        of_losses = control.only_if(shrink < 1, loss_gap, jnp.zeros_like(shrink))
    return of_losses + penalty.gap(coef, shrink * gradient.coef)


def gap_without_penalty(
    terms: LinearTerms, coef: Array, survey: Survey, losses_gap: Callable[[Array, Array, Array], Array]
) -> Array:
    """At a method's dual variables; or NaN, unless they are orthogonal to every column but for rounding.

    That is the dual's constraint. What rounding leaves of it counts as if it were to move each coefficient by its
    own size, and each column's part of the scores by 1.
    """
    duals = balanced(terms, survey.derivatives) if terms.intercept else survey.derivatives
    rows: Any = terms.rows
    pull, eps = jnp.abs(terms.mean(duals).coef), jnp.finfo(duals.dtype).eps
    shares = terms.weighted(lambda one, _: one, jnp.ones_like(duals)) / len(duals)
    means = rows.transpose_times(shares)
    sizes = jnp.sqrt(rows.scatter(shares, means * int(terms.intercept))) + eps ** (1 / 3) * jnp.abs(means)
    slips = pull / jnp.where(sizes > 0, sizes, 1)
    found = jnp.maximum(losses_gap(survey.scores, duals, jnp.ones_like(survey.loss)), eps * survey.loss)
    return jnp.where(jnp.max(slips) <= eps ** (2 / 3), found + jnp.sum(slips + pull * jnp.abs(coef)), jnp.nan)


def balanced(terms: LinearTerms, duals: Array) -> Array:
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

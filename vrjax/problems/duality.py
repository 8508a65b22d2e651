"""The duality gap of a linear problem whose penalties are built in.

For dual variables c and g = mean_i c_i a_i, the gap is a sum of Fenchel-Young terms, each non-negative:

    mean_i [f_i(z_i) + f_i*(c_i) - c_i z_i]  +  [penalty(x) + penalty*(-g) + <g, x>]

Summing them one by one keeps the digits that subtracting a dual value from the objective would lose.
"""

from typing import NamedTuple, Protocol

from jax import Array

from vrjax.core import arrays, control, special, trees
from vrjax.core.arrays import xp
from vrjax.problems.linear_terms import LinearTerms, Survey
from vrjax.problems.losses import Hinge
from vrjax.problems.penalties import GroupLasso, Penalty, is_box, soft_threshold

_FAR_SCORE = 1e30


class WholePenalty(NamedTuple):
    l1: Array
    l2: Array
    other: Penalty | None  # None, a group lasso or a box

    def shrinkage(self, gradient: Array) -> Array:
        """Without L2 the conjugate is finite only for small gradients. This factor makes the gradient such."""
        pull = xp.abs(gradient)
        if is_box(self.other):  # only an open side limits it
            lower, upper = self.other.bounds_of(gradient)
            pull = xp.where(xp.isinf(xp.where(gradient > 0, lower, upper)), pull, 0)
        shrink = _at_most_one(self.l1, xp.max(pull))
        if type(self.other) is GroupLasso:
            largest = xp.max(self.other.norms(soft_threshold(gradient, self.l1)))
            shrink = xp.maximum(shrink, _at_most_one(xp.asarray(self.other.weight, largest.dtype), largest))
        return xp.where(self.l2 == 0, shrink, 1)

    def gap(self, coef: Array, gradient: Array) -> Array:
        """`penalty(x) + penalty*(-g) + <g, x>`."""
        l1, l2, beyond = self.l1, self.l2, soft_threshold(gradient, self.l1)
        if is_box(self.other):
            lower, upper = self.other.bounds_of(coef)
            best = xp.clip(xp.where(beyond == 0, 0, -beyond / l2), lower, upper)
            best = xp.where(xp.isinf(best), xp.clip(0, lower, upper), best)  # the shrinkage's rounding
            terms = (coef - best) * (gradient + l2 / 2 * (coef + best)) + l1 * (xp.abs(coef) - xp.abs(best))
            return xp.sum(xp.maximum(terms, 0)) + self.other.value(coef)
        norms_part = xp.sum(l1 * xp.abs(coef) + xp.clip(gradient, -l1, l1) * coef)
        if self.other is not None:
            rest = self.other.prox(beyond, xp.ones_like(l1))
            norms_part, beyond = norms_part + self.other.value(coef) + xp.sum((beyond - rest) * coef), rest
        l2_part = xp.sum((l2 * coef + beyond) ** 2) / (2 * xp.where(l2 > 0, l2, 1))
        return (xp.maximum(norms_part, 0) + xp.where(l2 > 0, l2_part, 0)).astype(coef.dtype)


class LossSums(Protocol):
    """The problem's work on its scores, which the kernel may do."""

    def derivatives_at(self, scores: Array) -> Array: ...
    def losses_gap(self, scores: Array, duals: Array, share: Array) -> Array: ...


def _at_most_one(limit: Array, size: Array) -> Array:
    return xp.where(size > limit, limit / size, 1)


def feasible(terms: LinearTerms, duals: Array) -> Array:
    """The nearest values that the terms' derivatives can take, outside which the conjugates' formulas are wrong.

    A method's own duals are such, unless its state was made with other labels, weights or another loss.
    """
    low, high = domain(terms, duals)
    return xp.fmin(xp.fmax(duals, low), high)


def domain(terms: LinearTerms, like: Array) -> tuple[Array, Array]:
    """The least and the greatest value of each term's derivative."""
    if type(terms.loss) is Hinge:  # which is asked at every step
        edge = terms.weighted(-terms.targets)
        return xp.minimum(edge, 0), xp.maximum(edge, 0)
    return terms.at("derivative", xp.full_like(like, -_FAR_SCORE)), terms.at(
        "derivative", xp.full_like(like, _FAR_SCORE)
    )


def gap(
    terms: LinearTerms,
    coef: Array,
    penalty: WholePenalty,
    survey: Survey,
    sums: LossSums,
    is_guessed: bool,
) -> Array:
    """The gap at a dual point made from `survey.derivatives`, which may be a method's guess in their place."""
    loss, scores, duals, gradient = survey

    def derivatives() -> Array:
        return sums.derivatives_at(scores) if duals is None else duals

    if terms.intercept:
        duals = balanced(terms, derivatives())
        gradient = terms.mean(duals)
    shrink = penalty.shrinkage(gradient.coef)

    def loss_gap() -> Array:
        # These terms do cancel, so they are known only to the loss's rounding.
        return xp.maximum(sums.losses_gap(scores, derivatives(), shrink), xp.finfo(loss.dtype).eps * xp.abs(loss))

    if is_guessed or terms.intercept:
        of_losses = loss_gap()
    else:  # at the derivatives themselves the losses' terms vanish
        of_losses = control.only_if(shrink < 1, loss_gap, xp.zeros_like(shrink))
    return of_losses + penalty.gap(coef, shrink * gradient.coef)


def gap_without_penalty(terms: LinearTerms, coef: Array, survey: Survey, sums: LossSums) -> Array:
    """At a method's dual variables; or NaN, unless they are orthogonal to every column but for rounding.

    That is the dual's constraint. What rounding leaves of it counts as if it were to move each coefficient by its
    own size, and each column's part of the scores by 1.
    """
    duals = balanced(terms, survey.derivatives) if terms.intercept else survey.derivatives
    pull, eps = xp.abs(terms.mean(duals).coef), xp.finfo(duals.dtype).eps
    means, squares = terms.column_moments(terms.intercept)
    sizes = xp.sqrt(squares) + eps ** (1 / 3) * xp.abs(means)
    slips = pull / xp.where(sizes > 0, sizes, 1)
    found = xp.maximum(sums.losses_gap(survey.scores, duals, xp.ones_like(survey.loss)), eps * survey.loss)
    return xp.where(xp.max(slips) <= eps ** (2 / 3), found + xp.sum(slips + pull * xp.abs(coef)), xp.nan)


def balanced(terms: LinearTerms, duals: Array) -> Array:
    """A nearby point in the conjugate's domain whose entries sum to zero, as a free intercept demands."""
    if duals.ndim == 1:
        up, down = xp.sum(xp.maximum(duals, 0)), xp.sum(xp.maximum(-duals, 0))
        factors = (xp.minimum(up, down) / xp.where(side > 0, side, 1) for side in (up, down))
        return next(factors) * xp.maximum(duals, 0) + next(factors) * xp.minimum(duals, 0)
    # Rows are weight * (probabilities - one hot). Mix every row's probabilities with one common
    # distribution, just enough to make the predicted class totals equal the true ones.
    one_hot = special.one_hot(terms.targets, duals.shape[1], dtype=duals.dtype)
    totals = arrays.sum_of_rows(terms.weighted(one_hot)) / len(duals)

    def without_strays() -> Array:
        """No mixing can empty a class of weight 0, so each row's probability of it goes to the row's own class."""
        stray = xp.where(totals[None, :] == 0, duals, 0)
        return duals - stray + trees.scale_rows(xp.sum(stray, axis=1), one_hot)

    kept = duals if terms.weights is None else without_strays()
    excess = arrays.sum_of_rows(kept) / len(duals)
    mix = xp.max(xp.where(excess > 0, excess / (excess + totals), 0))
    common = mix * totals - (1 - mix) * excess
    return (1 - mix) * kept + terms.weighted(common[None, :] - mix * one_hot)

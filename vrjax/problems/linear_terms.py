"""The terms of a linear model: each is a loss of one row's score."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array

from vrjax.core import arrays, special, trees
from vrjax.core.arrays import xp
from vrjax.core.modules import Plain, changed
from vrjax.core.trees import PyTree
from vrjax.problems.losses import Loss, Poisson, at_each
from vrjax.problems.rows import Matrix
from vrjax.problems.terms import Terms


class LinearParams(NamedTuple):
    """`coef` has shape (d,), or (d, classes). `intercept` stays 0 unless the problem fits one."""

    coef: Array
    intercept: Array

    def flat(self) -> Array:
        """The coefficients row by row, then the intercept."""
        return xp.append(self.coef, self.intercept)

    @staticmethod
    def from_flat(vector: Array, classes: int | None = None) -> "LinearParams":
        rows = vector if classes is None else vector.reshape(-1, classes)
        return LinearParams(rows[:-1], rows[-1])


class Survey(NamedTuple):
    """What one pass over the rows finds."""

    loss: Array
    scores: Array
    derivatives: PyTree  # None where they are not kept
    gradient: LinearParams


class LinearTerms(Terms, Plain):
    rows: Matrix
    targets: Array
    weights: Array | None
    squared_norms: Array
    loss: Loss
    intercept: bool = eqx.field(static=True)

    def scores(self, params: LinearParams) -> Array:
        scores = self.rows.times(params.coef)
        return scores + params.intercept[None] if self.intercept else scores

    def weighted(self, values: Array) -> Array:
        """Each term's, times its weight."""
        return values if self.weights is None else trees.scale_rows(self.weights, values)

    def at(self, function: str, scores: Array) -> Array:
        """The loss's function of this name for each term, times the term's weight."""
        return self.weighted(
            at_each(self.loss, function, self._tamed(scores), self.targets).astype(scores.dtype, copy=False)
        )

    @property
    def shares(self) -> Array:
        """The terms' weights in their mean."""
        return self.weighted(xp.ones_like(self.squared_norms)) / len(self.squared_norms)

    def values(self, params: LinearParams) -> Array:
        return self.at("value", self.scores(params))

    def derivatives(self, params: LinearParams) -> Array:
        return self.at("derivative", self.scores(params))

    def usual_curvature(self) -> Array:
        """The loss's bound. Poisson's has none, and gives the mean rate; a loss that is not smooth gives 1."""
        if isinstance(self.loss, Poisson):
            rate = xp.mean(self.weighted(self.targets))
            return xp.where(rate > 0, rate, 1)
        return xp.asarray(self.loss.curvature if self.loss.smooth else 1, self.squared_norms.dtype)

    def curvatures(self, scores: Array, floor: Array | float = 0) -> Callable[[Array], Array]:
        """Each term's Hessian in its scores, times a change of them, with at least the share `floor` of the largest.

        A loss that is not smooth has none, and counts as the squared loss.
        """
        if not self.loss.smooth:
            return self.weighted
        least = floor * self.usual_curvature()
        if scores.ndim == 1:
            bends = at_each(self.loss, "second_derivative", self._tamed(scores), self.targets)
            bends = self.weighted(xp.maximum(bends, least).astype(scores.dtype))
            return lambda changes: bends * changes
        if arrays.is_on_host():  # where the only loss of several scores is the multinomial
            p = special.softmax(scores)
            return lambda x: self.weighted(p * (x - xp.sum(p * x, axis=1, keepdims=True)) + least * x).astype(p.dtype)
        bend = jax.linearize(partial(self.at, "derivative"), scores)[1]
        return lambda changes: bend(changes) + self.weighted((least * changes).astype(changes.dtype))

    def hessian_product(
        self, params: LinearParams, weights: Array, floor: Array | float = 0
    ) -> Callable[[LinearParams], LinearParams]:
        terms = changed(self, rows=self.rows.for_many_products())
        bend = terms.curvatures(terms.scores(params), floor)
        return lambda direction: terms.combine(bend(terms.scores(direction)), weights)

    def hessian_products(self, params: LinearParams, weights: Array, floor: Array | float = 0) -> Callable:
        if not arrays.is_on_host():
            return super().hessian_products(params, weights, floor)
        rows = self.rows.for_many_products()
        bend = self.curvatures(changed(self, rows=rows).scores(params), floor)

        def times(directions: LinearParams) -> LinearParams:
            """The directions lie side by side, so that each product with the rows is one of two matrices."""
            coef, offsets = xp.moveaxis(directions.coef, 0, 1), int(self.intercept) * directions.intercept
            changes = rows.times(coef.reshape(len(coef), -1)).reshape(-1, *offsets.shape) + offsets
            pushes = xp.stack([bend(change) for change in xp.moveaxis(changes, 1, 0)], axis=1)
            pushes = trees.scale_rows(weights, pushes)
            sums = rows.transpose_times(pushes.reshape(len(pushes), -1)).reshape(coef.shape)
            return LinearParams(xp.moveaxis(sums, 1, 0), int(self.intercept) * xp.sum(pushes, axis=0))

        return times

    def column_moments(self, is_centred: bool = True) -> tuple[Array, Array]:
        """Each column's weighted mean, and its mean square about that, or else about zero."""
        rows: Any = self.rows
        means = rows.transpose_times(self.shares)
        return means, rows.scatter(self.shares, means * int(is_centred))

    def implicit_derivatives(self, params: LinearParams, old: Array, gains: Array, intercept_gains: Array) -> Array:
        """Each term's derivative `c` at the point that it moves `params` to, which is `-gain * (c - old)` rows away."""
        steps = gains * self.squared_norms + int(self.intercept) * intercept_gains
        scores = self.scores(params) + steps * old
        weights = xp.ones_like(steps) if self.weights is None else self.weights
        return weights * jax.vmap(self.loss.prox_derivative)(self._tamed(scores), self.targets, steps * weights)

    def downhill(self, params: LinearParams, derivatives: Array, weights: Array) -> tuple[Callable, Array]:
        factors, scores = trees.scale_rows(weights, derivatives), self.scores(params)
        if len(factors) == 1:
            slopes = trees.scale_rows(self.squared_norms + int(self.intercept), factors)
        else:
            slopes = self.scores(self._sum(factors))

        def after(step_size: Array) -> Array:
            return xp.sum(weights * self.at("value", scores - step_size * slopes))

        return after, xp.sum(factors * slopes)

    def combine(self, derivatives: Array, weights: Array) -> LinearParams:
        return self._sum(trees.scale_rows(weights, derivatives))

    def mean(self, derivatives: Array) -> LinearParams:
        return trees.scale(1 / len(derivatives), self._sum(derivatives))

    def norms(self, derivatives: Array) -> Array:
        sizes = xp.abs(derivatives) if derivatives.ndim == 1 else xp.linalg.norm(derivatives, axis=1)
        return sizes * xp.sqrt(self.squared_norms + int(self.intercept))

    def _tamed(self, scores: Array) -> Array:
        """Nothing holds the score of a row of weight 0 back, and 0 times an exponential that overflows is NaN."""
        if self.weights is None or not isinstance(self.loss, Poisson):
            return scores
        return xp.where(self.weights > 0, scores, xp.minimum(scores, 40))

    def _sum(self, factors: Array) -> LinearParams:
        intercept = arrays.sum_of_rows(factors) if self.intercept else xp.zeros(factors.shape[1:], factors.dtype)
        return LinearParams(self.rows.transpose_times(factors), intercept)

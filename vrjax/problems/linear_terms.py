"""The terms of a linear model: each is a loss of one row's score."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from vrjax.core import trees
from vrjax.problems.base import Terms
from vrjax.problems.losses import Loss, Poisson
from vrjax.problems.rows import Matrix


class LinearParams(NamedTuple):
    """`coef` has shape (d,), or (d, classes). `intercept` stays 0 unless the problem fits one."""

    coef: Array
    intercept: Array

    def flat(self) -> Array:
        """The coefficients row by row, then the intercept."""
        return jnp.append(self.coef, self.intercept)

    @staticmethod
    def from_flat(vector: Array, classes: int | None = None) -> "LinearParams":
        rows = vector if classes is None else vector.reshape(-1, classes)
        return LinearParams(rows[:-1], rows[-1])


class Survey(NamedTuple):
    """What one pass over the rows finds."""

    loss: Array
    scores: Array
    derivatives: Array
    gradient: LinearParams


class LinearTerms(Terms):
    rows: Matrix
    targets: Array
    weights: Array | None
    squared_norms: Array
    loss: Loss
    intercept: bool = eqx.field(static=True)

    def scores(self, params: LinearParams) -> Array:
        scores = self.rows.times(params.coef)
        return scores + params.intercept[None] if self.intercept else scores

    def weighted(self, function: Callable[[Array, Array], Array], scores: Array) -> Array:
        """One of the loss's functions for each term, times the term's weight."""
        values = jax.vmap(function)(self._tamed(scores), self.targets).astype(scores.dtype)
        return values if self.weights is None else trees.scale_rows(self.weights, values)

    def values(self, params: LinearParams) -> Array:
        return self.weighted(self.loss.value, self.scores(params))

    def derivatives(self, params: LinearParams) -> Array:
        return self.weighted(self.loss.derivative, self.scores(params))

    def usual_curvature(self) -> Array:
        """The loss's bound. Poisson's has none, and gives the mean rate; a loss that is not smooth gives 1."""
        if isinstance(self.loss, Poisson):
            rate = jnp.mean(self.weighted(lambda _, y: y, self.squared_norms))
            return jnp.where(rate > 0, rate, 1)
        return jnp.asarray(self.loss.curvature if self.loss.smooth else 1, self.squared_norms.dtype)

    def curvatures(self, scores: Array, floor: Array | float = 0) -> Callable[[Array], Array]:
        """Each term's Hessian in its scores, times a change of them, with at least the share `floor` of the largest.

        A loss that is not smooth has none, and counts as the squared loss.
        """
        if not self.loss.smooth:
            return lambda changes: self.weighted(lambda change, _: change, changes)
        least = floor * self.usual_curvature()
        if scores.ndim == 1:
            bends = self.weighted(lambda z, y: jnp.maximum(self.loss.second_derivative(z, y), least), scores)
            return lambda changes: bends * changes
        bend = jax.linearize(partial(self.weighted, self.loss.derivative), scores)[1]
        return lambda changes: bend(changes) + self.weighted(lambda change, _: least * change, changes)

    def hessian_product(
        self, params: LinearParams, weights: Array, floor: Array | float = 0
    ) -> Callable[[LinearParams], LinearParams]:
        terms = replace(self, rows=self.rows.for_many_products())
        bend = terms.curvatures(terms.scores(params), floor)
        return lambda direction: terms.combine(bend(terms.scores(direction)), weights)

    def implicit_derivatives(self, params: LinearParams, old: Array, gains: Array, intercept_gains: Array) -> Array:
        """Each term's derivative `c` at the point that it moves `params` to, which is `-gain * (c - old)` rows away."""
        steps = gains * self.squared_norms + int(self.intercept) * intercept_gains
        scores = self.scores(params) + steps * old
        weights = jnp.ones_like(steps) if self.weights is None else self.weights
        return weights * jax.vmap(self.loss.prox_derivative)(self._tamed(scores), self.targets, steps * weights)

    def downhill(self, params: LinearParams, derivatives: Array, weights: Array) -> tuple[Callable, Array]:
        factors, scores = trees.scale_rows(weights, derivatives), self.scores(params)
        if len(factors) == 1:
            slopes = trees.scale_rows(self.squared_norms + int(self.intercept), factors)
        else:
            slopes = self.scores(self._sum(factors))

        def after(step_size: Array) -> Array:
            return jnp.sum(weights * self.weighted(self.loss.value, scores - step_size * slopes))

        return after, jnp.sum(factors * slopes)

    def combine(self, derivatives: Array, weights: Array) -> LinearParams:
        return self._sum(trees.scale_rows(weights, derivatives))

    def mean(self, derivatives: Array) -> LinearParams:
        return trees.scale(1 / len(derivatives), self._sum(derivatives))

    def norms(self, derivatives: Array) -> Array:
        sizes = jnp.abs(derivatives) if derivatives.ndim == 1 else jnp.linalg.norm(derivatives, axis=1)
        return sizes * jnp.sqrt(self.squared_norms + int(self.intercept))

    def _tamed(self, scores: Array) -> Array:
        """Nothing holds the score of a row of weight 0 back, and 0 times an exponential that overflows is NaN."""
        if self.weights is None or not isinstance(self.loss, Poisson):
            return scores
        return jnp.where(self.weights > 0, scores, jnp.minimum(scores, 40))

    def _sum(self, factors: Array) -> LinearParams:
        intercept = jnp.sum(factors, axis=0) if self.intercept else jnp.zeros(factors.shape[1:], factors.dtype)
        return LinearParams(self.rows.transpose_times(factors), intercept)

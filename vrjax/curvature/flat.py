"""A problem seen through one flat vector, as the methods that use its curvature see it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from vrjax.core import trees
from vrjax.core.arrays import xp
from vrjax.core.trees import PyTree
from vrjax.problems.base import Problem
from vrjax.problems.penalties import in_shares, is_built_in


class Flat(NamedTuple):
    """The smooth part of the objective near some params: the mean loss, with the L2 and linear terms."""

    problem: Problem
    params: PyTree
    floor: Array | float = 0.0  # a linear problem's least curvature, as a share of its loss's largest

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.params))

    @property
    def has_faces(self) -> bool:
        """Whether a built-in penalty may have kinks."""
        return self.problem.may_have_kinks and is_built_in(self.problem.penalty)

    def ravel(self, tree: PyTree) -> Array:
        """Any leading axes that the leaves have beyond the params' stay."""
        pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(self.params), strict=True)
        parts = [leaf.reshape(*leaf.shape[: leaf.ndim - like.ndim], like.size) for leaf, like in pairs]
        dtype = self.problem.dtype  # which looks at every leaf
        return xp.concatenate([part.astype(dtype) for part in parts], axis=-1)

    def unravel(self, vector: Array) -> PyTree:
        return self.problem.without_fixed(trees.cast_like(self.unravel_as_is(vector), self.params))

    def unravel_as_is(self, vector: Array) -> PyTree:
        return trees.unravel(vector, self.params)

    @property
    def is_movable(self) -> Array:
        return self.ravel(self.unravel(xp.ones(self.size))) != 0

    def on_penalised(
        self, fill: Callable[[Array], Array | float], otherwise: float = 0, shares: PyTree = None
    ) -> Array:
        """`fill(leaf)` for each array that the penalty acts on."""
        problem, dtype = self.problem, self.problem.dtype
        part = jax.tree.map(lambda leaf: xp.full(leaf.shape, fill(leaf), dtype), problem.penalised(self.params))
        rest = jax.tree.map(lambda leaf: xp.full(leaf.shape, otherwise, dtype), self.params)
        return self.ravel(problem.with_penalised(rest, in_shares(shares, part)))

    @property
    def l2(self) -> Array:
        weight = self.problem.penalty_weights[1]
        return self.on_penalised(lambda _: weight, shares=self.problem.shares.l2)

    def slope(self, params: PyTree, gradient: PyTree) -> Array:
        """The smooth part's gradient, from the mean loss's."""
        return self.ravel(self.problem.with_penalised(gradient, self.problem.smooth_slope(params, gradient)))

    def measured(self, params: PyTree) -> tuple[Array, Array]:
        """The whole objective there, and the smooth part's gradient: one pass."""
        loss, gradient = self.problem.mean_loss_and_gradient(params)
        return loss + self.problem.penalty_value(params), self.slope(params, gradient)

    def prox(self, vector: Array, step_size: Array) -> Array:
        """Of the problem's `penalty`."""
        problem, params = self.problem, self.unravel(vector)
        assert problem.penalty is not None
        return self.ravel(problem.with_penalised(params, problem.penalty.prox(problem.penalised(params), step_size)))

    def hessian(self, diagonal: Array | float) -> Callable[[Array], Array]:
        """Products with the smooth part's Hessian, a pass each. `diagonal` is about its own.

        A trace of that is added, so that along a flat direction the gradient's rounding does not call for a long way.
        """
        times, added = self.problem.hessian_product(self.params, self.floor), self.l2 + self.eps / 128 * diagonal
        return lambda vector: self.ravel(times(self.unravel(vector))) + added * vector

    def rounding(self, objective: Array, diagonal: Array) -> Array:
        """About how far rounding moves the objective. Large terms that cancel in the model count at their own size."""
        eps, size = self.eps, xp.abs(objective)
        terms = eps * trees.norm(xp.sqrt(diagonal) * self.ravel(self.params))
        return 32 * eps * size + 8 * terms * xp.sqrt(size / self.problem.n) + 4 * terms**2

    @property
    def eps(self) -> float:
        return self.problem.eps

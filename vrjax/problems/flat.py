"""A problem seen through one flat vector, as the methods that use its curvature see it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.problems.base import Problem


class Flat(NamedTuple):
    """The smooth part of the objective near some params: the mean loss, with the L2 and linear terms."""

    problem: Problem
    params: PyTree
    floor: Array | float = 0.0  # a linear problem's least curvature, as a share of its loss's largest

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.params))

    def ravel(self, tree: PyTree) -> Array:
        return jnp.concatenate([jnp.ravel(leaf).astype(self.problem.dtype) for leaf in jax.tree.leaves(tree)])

    def unravel(self, vector: Array) -> PyTree:
        parts = jax.tree.map(lambda part, leaf: part.astype(leaf.dtype), self.unravel_as_is(vector), self.params)
        return self.problem.without_fixed(parts)

    def unravel_as_is(self, vector: Array) -> PyTree:
        leaves, structure = jax.tree.flatten(self.params)
        parts = jnp.split(vector, np.cumsum([leaf.size for leaf in leaves[:-1]], dtype=int))
        return jax.tree.unflatten(
            structure, [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
        )

    @property
    def is_movable(self) -> Array:
        return self.ravel(self.unravel(jnp.ones(self.size))) != 0

    def on_penalised(self, fill: Callable[[Array], Array | float], otherwise: float = 0) -> Array:
        """`fill(leaf)` for each array that the penalty acts on."""
        problem, dtype = self.problem, self.problem.dtype
        part = jax.tree.map(lambda leaf: jnp.full(leaf.shape, fill(leaf), dtype), problem.penalised(self.params))
        rest = jax.tree.map(lambda leaf: jnp.full(leaf.shape, otherwise, dtype), self.params)
        return self.ravel(problem.with_penalised(rest, part))

    @property
    def l2(self) -> Array:
        return self.on_penalised(lambda _: self.problem.penalty_weights[1])

    def slope(self, params: PyTree, gradient: PyTree) -> Array:
        """The smooth part's gradient, from the mean loss's."""
        return self.ravel(self.problem.with_penalised(gradient, self.problem.smooth_slope(params, gradient)))

    def prox(self, vector: Array, step_size: Array) -> Array:
        """Of the problem's `penalty`."""
        problem, params = self.problem, self.unravel(vector)
        assert problem.penalty is not None
        return self.ravel(problem.with_penalised(params, problem.penalty.prox(problem.penalised(params), step_size)))

    def hessian(self, diagonal: Array) -> Callable[[Array], Array]:
        """Products with the smooth part's Hessian, a pass each. `diagonal` is about its own.

        A trace of that is added, so that along a flat direction the gradient's rounding does not call for a long way.
        """
        times, added = self.problem.hessian_product(self.params, self.floor), self.l2 + self.eps / 128 * diagonal
        return lambda vector: self.ravel(times(self.unravel(vector))) + added * vector

    def rounding(self, objective: Array, diagonal: Array) -> Array:
        """About how far rounding moves the objective. Large terms that cancel in the model count at their own size."""
        eps, size = self.eps, jnp.abs(objective)
        terms = eps * trees.norm(jnp.sqrt(diagonal) * self.ravel(self.params))
        return 32 * eps * size + 8 * terms * jnp.sqrt(size / self.problem.n) + 4 * terms**2

    @property
    def eps(self) -> float:
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(self.params))

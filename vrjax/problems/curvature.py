"""The power method, for smoothness constants that have no closed form."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import trees
from vrjax.core.trees import PyTree


def largest_eigenvalue(apply: Callable[[PyTree], PyTree], like: PyTree, iterations: int = 12) -> Array:
    """The largest absolute eigenvalue of a symmetric map. The method approaches it from below, so 10% is added."""

    def iterate(_: int, vector: PyTree) -> PyTree:
        length = trees.norm(vector)
        return apply(trees.scale(1 / jnp.where(length > 0, length, 1), vector))

    return 1.1 * trees.norm(lax.fori_loop(0, iterations, iterate, jax.tree.map(_irregular, like)))


def _irregular(leaf: Array) -> Array:
    """A fixed vector with no symmetry for an eigenvector to be orthogonal to. It compiles faster than a random one."""
    return jnp.sin(jnp.arange(1, leaf.size + 1, dtype=jnp.float32) ** 1.5).astype(leaf.dtype).reshape(leaf.shape)

"""Hessian-vector products, and the power method for smoothness constants that have no closed form."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from vrjax.core import trees
from vrjax.core.trees import PyTree


def linearised(gradient: Callable[[PyTree], PyTree], params: PyTree) -> Callable[[PyTree], PyTree]:
    """Products with a gradient's Jacobian. Where JAX cannot differentiate it again, they are central differences."""

    def exact(direction: PyTree) -> PyTree:
        return jax.jvp(gradient, (params,), (direction,))[1]

    def by_differences(direction: PyTree) -> PyTree:
        length = trees.norm(direction)
        step = jnp.finfo(length.dtype).eps ** (1 / 3) * (1 + trees.norm(params)) / jnp.where(length > 0, length, 1)
        ahead, behind = (gradient(trees.add_scaled(params, sign * step, direction)) for sign in (1, -1))
        return trees.scale(1 / (2 * step), trees.subtract(ahead, behind))

    try:
        return by_differences if _needs_reverse_mode(jax.make_jaxpr(exact)(params).jaxpr) else exact
    except (TypeError, ValueError, NotImplementedError):  # as for a callback
        return by_differences


def _needs_reverse_mode(jaxpr: core.Jaxpr) -> bool:
    """The forward derivative of a `custom_vjp` function can be traced, and fails only when it is compiled."""
    return any(
        equation.primitive.name == "custom_lin" or any(map(_needs_reverse_mode, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def largest_eigenvalue(apply: Callable[[PyTree], PyTree], like: PyTree, iterations: int = 12) -> Array:
    """The largest absolute eigenvalue of a symmetric map. The method approaches it from below, so 10% is added."""

    def iterate(_: int, vector: PyTree) -> PyTree:
        length = trees.norm(vector)
        return apply(trees.scale(1 / jnp.where(length > 0, length, 1), vector))

    return 1.1 * trees.norm(lax.fori_loop(0, iterations, iterate, jax.tree.map(_irregular, like)))


def _irregular(leaf: Array) -> Array:
    """A fixed vector with no symmetry for an eigenvector to be orthogonal to. It compiles faster than a random one."""
    return jnp.sin(jnp.arange(1, leaf.size + 1, dtype=jnp.float32) ** 1.5).astype(leaf.dtype).reshape(leaf.shape)

"""Hessian-vector products, and the power method for smoothness constants that have no closed form."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.stages import Wrapped

from vrjax.backends.runtime import fingerprint
from vrjax.core import control, trees
from vrjax.core.arrays import xp
from vrjax.core.trees import PyTree


def linearised(gradient: Callable[[PyTree], PyTree], params: PyTree) -> Callable[[PyTree], PyTree]:
    """Products with a gradient's Jacobian. Where JAX cannot differentiate it again, they are central differences."""
    exact = jax.jit(lambda direction: jax.jvp(gradient, (params,), (direction,))[1])  # so that it is traced once
    return exact if can_run(exact, params) else by_differences(gradient, params)


def by_differences(gradient: Callable[[PyTree], PyTree], params: PyTree) -> Callable[[PyTree], PyTree]:
    def times(direction: PyTree) -> PyTree:
        length = trees.norm(direction)
        step = jnp.finfo(length.dtype).eps ** (1 / 3) * (1 + trees.norm(params)) / xp.where(length > 0, length, 1)

        def add_side(side: Array | int, total: PyTree) -> PyTree:  # in a loop, so that the gradient is compiled once
            move = xp.where(side == 0, step, -step)
            return trees.add_scaled(total, 1 / (2 * move), gradient(trees.add_scaled(params, move, direction)))

        return control.fori_loop(0, 2, add_side, trees.zeros_like(params))

    return times


def can_run(jitted: Wrapped, *inputs: PyTree) -> bool:
    """The forward derivative of a `custom_vjp` function can be traced, and fails only when it is compiled."""
    try:
        traced = jitted.trace(*inputs).jaxpr
    except (TypeError, ValueError, NotImplementedError):  # as for a callback
        return False
    return all(equation.primitive.name != "custom_lin" for equation in fingerprint.operations(traced.jaxpr))


def largest_eigenvalue(apply: Callable[[PyTree], PyTree], like: PyTree, iterations: int = 12) -> Array:
    """The largest absolute eigenvalue of a symmetric map. The method approaches it from below, so 10% is added."""

    def iterate(_: int, vector: PyTree) -> PyTree:
        length = trees.norm(vector)
        return apply(trees.scale(1 / jnp.where(length > 0, length, 1), vector))

    return 1.1 * trees.norm(lax.fori_loop(0, iterations, iterate, jax.tree.map(_irregular, like)))


def _irregular(leaf: Array) -> Array:
    """A fixed vector with no symmetry for an eigenvector to be orthogonal to. It compiles faster than a random one."""
    return jnp.sin(jnp.arange(1, leaf.size + 1, dtype=jnp.float32) ** 1.5).astype(leaf.dtype).reshape(leaf.shape)

"""Arithmetic on pytrees that keeps each leaf's dtype."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

PyTree = Any


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def blank(shapes: PyTree) -> PyTree:
    """Zeros, for what `jax.eval_shape` gives."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def numbers_as_arrays(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, int | float) else leaf, tree)


def widened(tree: PyTree) -> PyTree:
    """In at least float32."""
    return jax.tree.map(lambda leaf: leaf if leaf.dtype.itemsize >= 4 else leaf.astype(jnp.float32), tree)


def add(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)


def subtract(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, a, b)


def scale(factor: ArrayLike, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.dtype) * leaf, tree)


def add_scaled(a: PyTree, factor: ArrayLike, b: PyTree) -> PyTree:
    """`a + factor * b`."""
    return add(a, scale(factor, b))


def total(tree: PyTree) -> Array:
    """The sum of all entries, in at least float32."""
    sums = [
        jnp.sum(leaf, dtype=jnp.float64 if leaf.dtype == "float64" else jnp.float32) for leaf in jax.tree.leaves(tree)
    ]
    return sum(sums[1:], sums[0])


def dot(a: PyTree, b: PyTree) -> Array:
    return total(jax.tree.map(jnp.multiply, a, b))


def norm(tree: PyTree) -> Array:
    tree = jax.tree.map(lambda leaf: jnp.abs(leaf) if jnp.iscomplexobj(leaf) else leaf, tree)
    return jnp.sqrt(dot(tree, tree))


def select(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def all_finite(tree: PyTree) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]))


def are_equal(a: PyTree, b: PyTree) -> bool:
    """Compared on the host, so that it gives a plain answer under `jit` too."""
    structures = {jax.tree.structure(tree) for tree in (a, b)}
    return len(structures) == 1 and all(map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b)))


def scale_rows(factors: Array, array: Array) -> Array:
    """Multiply `array[j]` by `factors[j]`."""
    return jnp.expand_dims(factors.astype(array.dtype), range(1, array.ndim)) * array

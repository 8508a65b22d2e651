"""Arithmetic on pytrees that keeps each leaf's dtype."""

import itertools

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vrjax.core.arrays import is_on_host, xp
from vrjax.core.types import PyTree as PyTree


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(xp.zeros_like, tree)


def blank(shapes: PyTree) -> PyTree:
    """Zeros, for what `jax.eval_shape` gives."""
    return jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), shapes)


def numbers_as_arrays(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: xp.asarray(leaf) if isinstance(leaf, int | float) else leaf, tree)


def widened(tree: PyTree) -> PyTree:
    """In at least float32."""
    return jax.tree.map(lambda leaf: leaf if leaf.dtype.itemsize >= 4 else leaf.astype(xp.float32), tree)


def add(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(xp.add, a, b)


def subtract(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(xp.subtract, a, b)


def scale(factor: ArrayLike, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: xp.asarray(factor, leaf.dtype) * leaf, tree)


def add_scaled(a: PyTree, factor: ArrayLike, b: PyTree) -> PyTree:
    """`a + factor * b`."""
    return add(a, scale(factor, b))


def total(tree: PyTree) -> Array:
    """The sum of all entries, in at least float32."""
    sums = [xp.sum(leaf, dtype=xp.float64 if leaf.dtype == "float64" else xp.float32) for leaf in jax.tree.leaves(tree)]
    return sum(sums[1:], sums[0])


def dot(a: PyTree, b: PyTree) -> Array:
    return total(jax.tree.map(xp.multiply, a, b))


def norm(tree: PyTree) -> Array:
    tree = jax.tree.map(lambda leaf: xp.abs(leaf) if xp.iscomplexobj(leaf) else leaf, tree)
    return xp.sqrt(dot(tree, tree))


def select(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    if is_on_host():  # where there is only one run
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, other: xp.asarray(leaf, other.dtype), tree, like)


def unravel(vector: Array, like: PyTree) -> PyTree:
    """The last axis, cut into the shapes of a tree's leaves."""
    leaves, structure = jax.tree.flatten(like)
    parts = xp.split(vector, list(itertools.accumulate(leaf.size for leaf in leaves[:-1])), axis=-1)
    return jax.tree.unflatten(
        structure, [x.reshape(vector.shape[:-1] + leaf.shape) for x, leaf in zip(parts, leaves, strict=True)]
    )


def all_finite(tree: PyTree) -> Array:
    return xp.all(xp.stack([xp.all(xp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]))


def is_key(leaf: PyTree) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_numbers(leaf: PyTree) -> PyTree:
    """A random key's words, or any other leaf as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def find(tree: PyTree, kind: type | tuple[type, ...]) -> list[PyTree]:
    """The outermost nodes of this kind."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def layout(tree: PyTree) -> tuple[object, list[object]]:
    """What a loop's state must keep: its structure, shapes and dtypes."""
    return jax.tree.structure(tree), [(np.shape(leaf), jax.numpy.result_type(leaf)) for leaf in jax.tree.leaves(tree)]


def shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(np.shape, tree)


def have_same_shapes(a: PyTree, b: PyTree) -> bool:
    structures = {jax.tree.structure(tree) for tree in (a, b)}
    return len(structures) == 1 and [*map(np.shape, jax.tree.leaves(a))] == [*map(np.shape, jax.tree.leaves(b))]


def are_equal(a: PyTree, b: PyTree) -> bool:
    """Compared on the host, so that it gives a plain answer under `jit` too."""
    structures = {jax.tree.structure(tree) for tree in (a, b)}
    return len(structures) == 1 and all(map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b)))


def scale_rows(factors: Array, array: Array) -> Array:
    """Multiply `array[j]` by `factors[j]`."""
    return xp.expand_dims(factors.astype(array.dtype), tuple(range(1, array.ndim))) * array

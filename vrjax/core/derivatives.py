"""Forward derivatives that leave out the inputs which stay fixed, such as the data."""

from collections.abc import Callable

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from vrjax.core.trees import PyTree


def moving(tangents: PyTree) -> dict[int, Array]:
    """Those of a `custom_jvp` rule's tangents that are not known to be zero, by their places among the leaves."""
    seeds = jax.tree.leaves(tangents, is_leaf=lambda node: isinstance(node, SymbolicZero))
    return {place: seed for place, seed in enumerate(seeds) if not isinstance(seed, SymbolicZero)}


def along(
    function: Callable[..., PyTree], primals: tuple[PyTree, ...], seeds: dict[int, Array]
) -> tuple[PyTree, PyTree]:
    """`jax.jvp`, for the tangents that `moving` gives."""
    leaves, structure = jax.tree.flatten(primals)

    def of_moved(moved: dict[int, Array]) -> PyTree:
        return function(*jax.tree.unflatten(structure, [moved.get(place, leaf) for place, leaf in enumerate(leaves)]))

    return jax.jvp(of_moved, ({place: leaves[place] for place in seeds},), (seeds,))

"""Carries any pytree through `jit`, functions and strings among its leaves included."""

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef

from vrjax.core.trees import PyTree


class Frozen(eqx.Module):
    arrays: PyTree
    others: tuple[object, ...] = eqx.field(static=True)
    structure: PyTreeDef = eqx.field(static=True)

    @staticmethod
    def of(tree: PyTree) -> "Frozen":
        arrays, rest = eqx.partition(tree, eqx.is_array)
        others, structure = jax.tree.flatten(rest)
        return Frozen(arrays, tuple(others), structure)

    def thaw(self, *parts: PyTree) -> PyTree:
        """The tree, with `parts` filling the places that were None in it."""
        return eqx.combine(self.arrays, *parts, jax.tree.unflatten(self.structure, self.others))

    def tie(self, tree: PyTree) -> PyTree:
        """A tree of the same shape, sharing what this one shared."""
        return tree

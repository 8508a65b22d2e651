"""A running mean of iterates."""

from typing import NamedTuple

from jax import Array

from vrjax.core import trees
from vrjax.core.trees import PyTree


class Average(NamedTuple):
    """Kahan's compensation keeps it moving in float32, where after 1e6 steps an increment is below rounding."""

    mean: PyTree
    lost: PyTree

    @staticmethod
    def of(params: PyTree) -> "Average":
        return Average(params, trees.zeros_like(params))

    def include(self, params: PyTree, share: Array) -> "Average":
        """Move the mean by `share` of the way to `params`."""
        distance = trees.subtract(trees.subtract(params, self.mean), self.lost)
        increment = trees.add_scaled(self.lost, share, distance)
        mean = trees.add(self.mean, increment)
        return Average(mean, trees.subtract(increment, trees.subtract(mean, self.mean)))

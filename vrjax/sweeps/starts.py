"""Where a sweep's runs begin."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from vrjax.core import memory
from vrjax.core.trees import PyTree
from vrjax.driver.arguments import checked_params
from vrjax.problems.base import Problem


class Starts(NamedTuple):
    shared: PyTree  # None for the problem's own
    by_seed: PyTree  # or None

    @staticmethod
    def given(problem: Problem, params: PyTree, seeds: np.ndarray) -> "Starts":
        if not callable(params) or _is_model(params):
            return Starts(None if params is None else checked_params(problem, params), None)
        size = len(seeds) * problem.size * problem.dtype.itemsize
        memory.require_room_on_host(f"A start for each of {len(seeds):,} seeds", size, 3, "Use fewer seeds.")
        each = [checked_params(problem, params(jax.random.key(seed))) for seed in seeds.astype(np.uint32)]
        return Starts(None, jax.tree.map(lambda *leaves: np.stack(leaves), *each))

    def of(self, seeds: np.ndarray | int) -> PyTree:
        """By their places among the sweep's."""
        return jax.tree.map(lambda leaf: leaf[seeds], self.by_seed)

    @property
    def first(self) -> PyTree:
        return self.shared if self.by_seed is None else self.of(0)

    @property
    def sizes(self) -> list[float]:
        """A number for each seed, by which a checkpoint knows its start."""
        sums = [np.abs(leaf.astype(float)).reshape(len(leaf), -1).sum(axis=1) for leaf in jax.tree.leaves(self.by_seed)]
        return np.sum(sums, axis=0).tolist() if sums else []


def _is_model(params: PyTree) -> bool:
    """An Equinox or NNX model can be called too."""
    return not isinstance(params, jax.tree_util.Partial) and any(map(eqx.is_array, jax.tree.leaves(params)))

"""A finite sum's data, in blocks of a fixed size."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.core import platform
from vrjax.problems.copying import aligned
from vrjax.problems.finite_sum import FiniteSum


class Block(NamedTuple):
    rows: list[Any]  # the data's leaves
    weights: Any  # 0 for the padding, which repeats a real row so that the loss has a value there


Blocks = Callable[[int], list[Block]]  # some rows, in blocks of a given size


class Rows:
    def __init__(self, problem: FiniteSum) -> None:
        self.n, self.dtype, self.leaves = problem.n, problem.dtype, jax.tree.leaves(problem.data)
        if not platform.is_accelerator(problem):  # random keys have no form in NumPy
            self.leaves = [x if jnp.issubdtype(x.dtype, jax.dtypes.extended) else np.asarray(x) for x in self.leaves]

    def every(self, size: int) -> list[Block]:
        """Each row has weight 1. On a CPU the whole blocks are views."""
        whole, rest = self.n - self.n % size, np.arange(size) < self.n % size
        last = [Block(self.at(np.arange(whole, self.n), size), rest.astype(self.dtype))] if rest.any() else []
        ones = jax.device_put(np.ones(size, self.dtype))
        return jax.device_put(
            [Block([x[k : k + size] for x in self.leaves], ones) for k in range(0, whole, size)] + last
        )

    def at(self, indices: np.ndarray, size: int) -> list[Any]:
        """Each leaf's rows, padded to a multiple of the size."""
        places = np.append(indices, np.full(-len(indices) % size, indices[0]))
        if np.all(np.diff(places) == 1):
            return [leaf[places[0] : places[-1] + 1] for leaf in self.leaves]
        return [_taken(leaf, places) if isinstance(leaf, np.ndarray) else leaf[places] for leaf in self.leaves]


def _taken(leaf: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.take(leaf, places, axis=0, mode="clip", out=aligned((len(places), *leaf.shape[1:]), leaf.dtype))


class Chosen(NamedTuple):
    """Some rows, which may still be on their way."""

    leaves: Future
    dtype: Any

    def weighted(self, weights: np.ndarray) -> Blocks:
        def blocks(size: int) -> list[Block]:
            leaves, padded = self.leaves.result(), np.append(weights, np.zeros(-len(weights) % size)).astype(self.dtype)
            return [Block([x[k : k + size] for x in leaves], padded[k : k + size]) for k in range(0, len(padded), size)]

        return blocks

"""A finite sum's data, in blocks of a fixed size."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from vrjax.core import platform
from vrjax.core.arrays import aligned
from vrjax.core.trees import PyTree
from vrjax.problems.finite_sum import FiniteSum
from vrjax.problems.streamed import StreamedSum


class Block(NamedTuple):
    rows: list[PyTree]  # the data's leaves
    weights: PyTree  # 0 for the padding, which repeats a real row so that the loss has a value there


Blocks = Callable[[int], list[Block] | Iterator[list[Block]]]  # some rows in blocks of a given size, perhaps by and by


class Rows:
    def __init__(self, leaves: list[PyTree], dtype: DTypeLike) -> None:
        self.n, self.dtype, self.leaves = len(leaves[0]), dtype, leaves
        self._every: dict[int, list[Block]] = {}

    @staticmethod
    def of(problem: FiniteSum) -> "Rows":
        if isinstance(problem, StreamedSum):
            return _StreamedRows(problem)
        leaves = jax.tree.leaves(problem.data)
        if not platform.is_accelerator(problem):  # random keys have no form in NumPy
            leaves = [x if jnp.issubdtype(x.dtype, jax.dtypes.extended) else np.asarray(x) for x in leaves]
        return Rows(leaves, problem.dtype)

    def every(self, size: int) -> PyTree:
        """Each row has weight 1. On a CPU the whole blocks are views."""
        if size not in self._every:
            self._every[size] = self.cut(size)
        return self._every[size]

    def cut(self, size: int) -> list[Block]:
        whole, rest = self.n - self.n % size, np.arange(size) < self.n % size
        last = [Block(self.at(np.arange(whole, self.n), size), rest.astype(self.dtype))] if rest.any() else []
        ones = jax.device_put(np.ones(size, self.dtype))
        return [Block([x[k : k + size] for x in self.leaves], ones) for k in range(0, whole, size)] + last

    def at(self, indices: np.ndarray, size: int) -> list[PyTree]:
        """Each leaf's rows, padded to a multiple of the size."""
        places = _padded(indices, size)
        if np.all(np.diff(places) == 1):
            return [leaf[places[0] : places[-1] + 1] for leaf in self.leaves]
        return [_taken(leaf, places) if isinstance(leaf, np.ndarray) else leaf[places] for leaf in self.leaves]

    def check_if_not_finite(self, total: np.ndarray) -> None:
        """Rows in memory were checked when the problem was built."""


class _StreamedRows(Rows):
    def __init__(self, problem: StreamedSum) -> None:
        self.n, self.dtype, self.reader = problem.n, problem.dtype, problem.reader

    def every(self, size: int) -> Iterator[list[Block]]:
        return (Rows(jax.tree.leaves(block), self.dtype).cut(size) for _, block in self.reader.blocks(size))

    def at(self, indices: np.ndarray, size: int) -> list[PyTree]:
        return jax.tree.leaves(self.reader.stand_ins(_padded(indices, size))[1])

    def check_if_not_finite(self, total: np.ndarray) -> None:
        self.reader.check_if_not_finite(total)


def _padded(indices: np.ndarray, size: int) -> np.ndarray:
    return np.append(indices, np.full(-len(indices) % size, indices[0]))


def _taken(leaf: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.take(leaf, places, axis=0, mode="clip", out=aligned((len(places), *leaf.shape[1:]), leaf.dtype))


class Chosen(NamedTuple):
    """Some rows, which may still be on their way."""

    leaves: Future
    dtype: DTypeLike

    def weighted(self, weights: np.ndarray) -> Blocks:
        def blocks(size: int) -> list[Block]:
            leaves, padded = self.leaves.result(), np.append(weights, np.zeros(-len(weights) % size)).astype(self.dtype)
            return [Block([x[k : k + size] for x in leaves], padded[k : k + size]) for k in range(0, len(padded), size)]

        return blocks

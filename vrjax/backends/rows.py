"""A finite sum's data, in blocks of a fixed size."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from functools import partial
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from vrjax.backends.runtime import cache
from vrjax.core import platform
from vrjax.core.arrays import aligned, in_numpy
from vrjax.core.trees import PyTree
from vrjax.problems.finite_sum import FiniteSum
from vrjax.problems.streamed import StreamedSum

_BLOCKS_AT_ONCE = 4  # on a chip, which then need not wait for the host after each


class Block(NamedTuple):
    rows: list[PyTree]  # the data's leaves
    weights: PyTree  # 0 for the padding, which repeats real rows so that the loss has a value there


Blocks = Callable[[int], list[Block] | Iterator[list[Block]]]  # some rows in blocks of a given size, perhaps by and by
Chosen = Callable[[np.ndarray], Blocks]  # some rows, once they are given their weights


class Rows:
    def __init__(self, leaves: list[PyTree], dtype: DTypeLike) -> None:
        self.n, self.dtype, self.leaves = len(leaves[0]), dtype, leaves
        self._every: dict[int, list[Block]] = {}

    @staticmethod
    def of(problem: FiniteSum) -> "Rows":
        if isinstance(problem, StreamedSum):
            return _StreamedRows(problem)
        leaves = jax.tree.leaves(problem.data)
        if platform.is_accelerator(problem):
            return _RowsOnChip(leaves, problem.dtype)
        return Rows(in_numpy(leaves), problem.dtype)

    def every(self, size: int) -> PyTree:
        """Each row has weight 1. The whole blocks are views."""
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
        places = _padded(indices, size, indices[0], np.intp)
        if np.all(np.diff(places) == 1):
            return [leaf[places[0] : places[-1] + 1] for leaf in self.leaves]
        return [_taken(leaf, places) if isinstance(leaf, np.ndarray) else leaf[places] for leaf in self.leaves]

    def chosen(self, indices: np.ndarray, size: int, threads: Executor) -> Chosen:
        """Their copying begins at once, on another thread. Blocks of them may have this size, or a factor of it."""
        copying = threads.submit(self.at, indices, size)
        return lambda weights: partial(self._weighted, copying, weights)

    def _weighted(self, copying: Future, weights: np.ndarray, size: int) -> list[Block]:
        leaves, padded = copying.result(), _padded(weights, size, 0, self.dtype)
        return [Block([x[k : k + size] for x in leaves], padded[k : k + size]) for k in range(0, len(padded), size)]

    def check_if_not_finite(self, total: np.ndarray) -> None:
        """Rows in memory were checked when the problem was built."""


class _RowsOnChip(Rows):
    """There a slice is a copy. So a block is made only when it is needed, and by one small program.

    The padding goes round all the rows again, since many additions to one entry of a gradient would queue.
    """

    def every(self, size: int) -> Iterator[list[Block]]:
        return _by_few(_stretch(self.leaves, np.int32(k), size, self.dtype) for k in range(0, self.n, size))

    def at(self, indices: np.ndarray, size: int) -> list[PyTree]:
        places = _cycled(indices, size)
        return _gathered(self.leaves, places, np.zeros(len(places), self.dtype)).rows

    def chosen(self, indices: np.ndarray, size: int, threads: Executor) -> Chosen:
        def blocks(weights: np.ndarray, size: int) -> Iterator[list[Block]]:
            padded = _cycled(indices, size), _padded(weights, size, 0, self.dtype)
            parts = zip(*(x.reshape(-1, size) for x in padded), strict=True)
            return _by_few(_gathered(self.leaves, *part) for part in parts)

        return lambda weights: partial(blocks, weights)


@partial(cache.jit, static=("size", "dtype"))
def _stretch(leaves: list[jax.Array], first: np.int32, size: int, dtype: DTypeLike) -> Block:
    places, n = first + jnp.arange(size, dtype=jnp.int32), len(leaves[0])
    return Block([leaf[places % n] for leaf in leaves], (places < n).astype(dtype))


@cache.jit
def _gathered(leaves: list[jax.Array], places: np.ndarray, weights: PyTree) -> Block:
    return Block([leaf[places] for leaf in leaves], weights)


def _cycled(indices: np.ndarray, size: int) -> np.ndarray:
    length = len(indices) + -len(indices) % size
    return np.tile(indices.astype(np.int32), -(-length // len(indices)))[:length]


def _by_few(blocks: Iterator[Block]) -> Iterator[list[Block]]:
    return iter(lambda: list(islice(blocks, _BLOCKS_AT_ONCE)), [])


class _StreamedRows(Rows):
    def __init__(self, problem: StreamedSum) -> None:
        self.n, self.dtype, self.reader = problem.n, problem.dtype, problem.reader

    def every(self, size: int) -> Iterator[list[Block]]:
        return (Rows(jax.tree.leaves(block), self.dtype).cut(size) for _, block in self.reader.blocks(size))

    def at(self, indices: np.ndarray, size: int) -> list[PyTree]:
        return jax.tree.leaves(self.reader.stand_ins(_padded(indices, size, indices[0], np.intp))[1])

    def check_if_not_finite(self, total: np.ndarray) -> None:
        self.reader.check_if_not_finite(total)


def _padded(values: np.ndarray, size: int, filler: float, dtype: DTypeLike) -> np.ndarray:
    padded = np.empty(len(values) + -len(values) % size, dtype)
    padded[: len(values)], padded[len(values) :] = values, filler
    return padded


def _taken(leaf: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.take(leaf, places, axis=0, mode="clip", out=aligned((len(places), *leaf.shape[1:]), leaf.dtype))

"""Passes over a stream, and the sample of it that stays in memory."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NoReturn

import jax
import numpy as np
from jax.tree_util import KeyPath

from vrjax.core import checks
from vrjax.core.trees import PyTree
from vrjax.problems.rows import sample_of
from vrjax.problems.streams import Stream

BLOCK_BYTES, SAMPLE_BYTES = 2**25, 2**26
_PROBES, _ROWS_A_PROBE = 5, 32  # a sorted file may have its long rows at one end


def refuse(what: str) -> NoReturn:
    raise ValueError(
        f"{what} needs all the rows in memory, and this problem's are a stream. Call solve or path from Python, with "
        "the default method or preconditioned_svrg()."
    )


class Reader:
    """A block is a tree of NumPy arrays or SciPy CSR matrices. `convert(name, leaf)` makes one of what was read."""

    sample: PyTree  # one row of each `stride`, once `scan` has run

    def __init__(self, stream: Stream, name: str, convert: Callable[[str, PyTree], PyTree]) -> None:
        self.stream, self.name, self.convert, self.n = stream, name, convert, stream.n
        self.layout, count = None, min(_ROWS_A_PROBE, self.n)
        probes = [
            self.read(k, k + count) for k in np.unique(np.linspace(0, self.n - count, _PROBES, dtype=int)).tolist()
        ]
        self.first, row_bytes = probes[0], max(1, *(sum(map(_bytes, jax.tree.leaves(x))) / count for x in probes))
        self.rows_a_block = 1 << max(int(BLOCK_BYTES / row_bytes).bit_length() - 1, 0)
        self.stride = min(math.ceil(self.n * row_bytes / SAMPLE_BYTES), self.n)
        self.sampled = sample_of(np.arange(self.n // self.stride), self.stride)

    def read(self, start: int, stop: int) -> PyTree:
        block = self.stream.read(start, stop)
        try:
            block = jax.tree.map_with_path(lambda path, leaf: self.convert(self._name(path), leaf), block)
        except ValueError as error:
            raise ValueError(f"In rows {start}:{stop} of the stream: {error}") from None
        layout = jax.tree.map(lambda leaf: f"{type(leaf).__name__} of {leaf.dtype}{list(leaf.shape[1:])}", block)
        if layout != (self.layout or layout):
            raise ValueError(f"Rows {start}:{stop} of the stream are {layout}, but its first are {self.layout}.")
        self.layout = layout
        return block

    def blocks(self, least_rows: int = 1) -> Iterator[tuple[slice, PyTree]]:
        """One pass. Another thread reads each block while the one before is in use."""
        size = max(self.rows_a_block, least_rows)
        with ThreadPoolExecutor(1) as thread:
            coming = thread.submit(self.read, 0, min(size, self.n))
            for start in range(0, self.n, size):
                block, stop = coming.result(), min(start + size, self.n)
                if stop < self.n:
                    coming = thread.submit(self.read, stop, min(stop + size, self.n))
                yield slice(start, stop), block

    def scan(self, visit: Callable[[slice, PyTree], None]) -> None:
        """The first pass, which takes the sample. `visit` must check each block."""
        parts = []
        for where, block in self.blocks():
            visit(where, block)
            first, last = np.searchsorted(self.sampled, (where.start, where.stop))
            parts.append(_taken(block, self.sampled[first:last] - where.start))
        self.sample = jax.tree.map(_joined, *parts)

    def stand_ins(self, indices: np.ndarray) -> tuple[np.ndarray, PyTree]:
        """For an estimate of the curvature: the sample's rows that are nearest to these, and their indices.

        A run of neighbours is read itself.
        """
        low, high = int(indices.min()), int(indices.max()) + 1
        if self.stride > 1 and 1 < high - low <= len(indices):
            return indices, _taken(self.read(low, high), indices - low)
        slots = np.minimum(indices // self.stride, len(self.sampled) - 1)
        return self.sampled[slots], _taken(self.sample, slots)

    def require_finite(self, where: slice, block: PyTree) -> None:
        for path, leaf in jax.tree.leaves_with_path(block):
            values = leaf if isinstance(leaf, np.ndarray) else leaf.data
            if values.dtype.kind in "iub" or np.isfinite(values).all():
                continue
            place = np.argwhere(~np.isfinite(values))[0]
            row, *rest = (
                place
                if values is leaf
                else (np.searchsorted(leaf.indptr, place[0], "right") - 1, leaf.indices[place[0]])
            )
            raise checks.not_finite(self._name(path), (where.start + row, *rest), values[tuple(place)])

    def check_if_not_finite(self, total: PyTree) -> None:
        """A sum is usually so because a step was too long, but the source may have changed."""
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(total)):
            for where, block in self.blocks():
                self.require_finite(where, block)

    def _name(self, path: KeyPath) -> str:
        return self.name + jax.tree_util.keystr(path)


def _bytes(leaf: PyTree) -> int:
    return int(
        leaf.nbytes if isinstance(leaf, np.ndarray) else leaf.data.nbytes + leaf.indices.nbytes + leaf.indptr.nbytes
    )


def _taken(block: PyTree, places: np.ndarray) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[places], block)


def _joined(*parts: PyTree) -> PyTree:
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    from scipy.sparse import vstack

    return vstack(parts, "csr")

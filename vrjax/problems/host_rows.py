"""The data matrix in NumPy or SciPy, for a run on the host (see `core.arrays`)."""

from collections.abc import Iterator

import numpy as np

from vrjax.core.modules import changed
from vrjax.core.types import Matrix, NumpyOrJax
from vrjax.problems.rows import CsrRows, DenseRows, Rows

_ENTRIES_AT_ONCE = 2**18  # so that no temporary is as large as the data


class _HostRows(Rows):
    @property
    def matrix(self) -> NumpyOrJax:
        raise NotImplementedError

    def times(self, coef: NumpyOrJax) -> NumpyOrJax:
        return self.matrix @ coef

    def transpose_times(self, factors: NumpyOrJax) -> NumpyOrJax:
        """Summed in float64, a block at a time."""
        parts = ((block.T @ factors[where]).astype(float) for where, block in self._blocks())
        return sum(parts, np.zeros(())).astype(factors.dtype)

    def gram(self, weights: NumpyOrJax) -> NumpyOrJax:
        total = np.zeros((self.shape[1],) * 2)
        for where, block in self._blocks(self.shape[1]):
            used = np.flatnonzero(weights[where])
            total += _gram(block if len(used) == block.shape[0] else block[used], weights[where][used])
        return total.astype(weights.dtype)

    def _blocks(self, least: int = 1) -> Iterator[tuple[slice, NumpyOrJax]]:
        matrix, (n, d) = self.matrix, self.shape
        size = max(max(_ENTRIES_AT_ONCE, 4 * d) * n // max(self.entries, 1), least)
        return ((slice(k, k + size), matrix[k : k + size] if size < n else matrix) for k in range(0, n, size))


def _gram(block: Matrix, weights: np.ndarray) -> np.ndarray:
    if not isinstance(block, np.ndarray) and 16 * block.nnz < block.shape[0] * block.shape[1]:
        return (block.T @ block.multiply(weights[:, None]).tocsr()).toarray()
    block = block if isinstance(block, np.ndarray) else block.toarray()
    return block.T @ (weights[:, None] * block)


class HostDenseRows(_HostRows, DenseRows):
    @property
    def matrix(self) -> NumpyOrJax:
        return self.values

    def take(self, indices: NumpyOrJax) -> Rows:
        return HostDenseRows(self.values[indices])

    def scatter(self, weights: NumpyOrJax, centre: NumpyOrJax) -> NumpyOrJax:
        parts = (weights[where] @ (block - centre) ** 2 for where, block in self._blocks())
        return sum(parts, np.zeros(self.shape[1])).astype(weights.dtype)


class HostCsrRows(_HostRows, CsrRows):
    @property
    def matrix(self) -> NumpyOrJax:
        from scipy.sparse import csr_array

        return csr_array((self.values, self.columns, self.offsets), self.shape)

    def take(self, indices: NumpyOrJax) -> Rows:
        taken = self.matrix[indices]
        columns, offsets = taken.indices.astype(np.int32, copy=False), taken.indptr.astype(np.int32, copy=False)
        return HostCsrRows(taken.data, columns, offsets, self.num_columns, self.width)

    def for_many_products(self) -> Rows:
        return HostDenseRows(self.matrix.toarray()) if self.shape[0] * self.shape[1] <= 8 * self.entries else self

    def scatter(self, weights: NumpyOrJax, centre: NumpyOrJax) -> NumpyOrJax:
        sums = np.zeros((3, self.num_columns))
        for where, block in self._blocks():
            own = np.repeat(weights[where], np.diff(block.indptr))
            parts = own * (block.data - centre[block.indices]) ** 2, own, None
            sums += [np.bincount(block.indices, part, self.num_columns) for part in parts]
        # For a full column the difference would be rounding alone, and its centre may be huge.
        unstored = np.where(sums[2] < len(weights), np.maximum(np.sum(weights, dtype=float) - sums[1], 0), 0)
        return (sums[0] + centre**2 * unstored).astype(weights.dtype)


def on_host(rows: Rows) -> Rows:
    """The same matrix, whose arrays must be NumPy's."""
    return changed(rows, {DenseRows: HostDenseRows, CsrRows: HostCsrRows}.get(type(rows)))


def off_host(rows: Rows) -> Rows:
    return changed(rows, DenseRows if isinstance(rows, DenseRows) else CsrRows)

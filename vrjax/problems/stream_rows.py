"""A linear problem's matrix, where it is a stream. Each product is a pass."""

from collections.abc import Iterator
from functools import partial

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike

from vrjax.core import arrays, checks
from vrjax.core.types import Matrix, NumpyOrJax
from vrjax.problems import inputs, reader
from vrjax.problems.host_rows import HostCsrRows, HostDenseRows
from vrjax.problems.reader import Reader
from vrjax.problems.rows import Rows
from vrjax.problems.streams import Stream


class StreamRows(Rows):
    reader: Reader = eqx.field(static=True)
    stored: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.reader.n, self.reader.first.shape[1]

    @property
    def entries(self) -> int:
        return self.stored

    def blocks(self) -> Iterator[tuple[slice, Rows]]:
        _require_host()
        return ((where, as_matrix(block)) for where, block in self.reader.blocks())

    def stand_ins(self, indices: NumpyOrJax) -> tuple[np.ndarray, Rows]:
        _require_host()
        indices, block = self.reader.stand_ins(indices)
        return indices, as_matrix(block)

    def take(self, indices: NumpyOrJax) -> Rows:
        reader.refuse("A draw of single rows")

    def times(self, coef: NumpyOrJax) -> NumpyOrJax:
        return np.concatenate([rows.times(coef) for _, rows in self.blocks()])

    def transpose_times(self, factors: NumpyOrJax) -> NumpyOrJax:
        return self._sum("transpose_times", factors)

    def gram(self, weights: NumpyOrJax) -> NumpyOrJax:
        return self._sum("gram", weights)

    def scatter(self, weights: NumpyOrJax, centre: NumpyOrJax) -> NumpyOrJax:
        return self._sum("scatter", weights, centre)

    def _sum(self, product: str, factors: NumpyOrJax, *others: NumpyOrJax) -> NumpyOrJax:
        parts = (getattr(rows, product)(factors[where], *others).astype(float) for where, rows in self.blocks())
        return sum(parts, np.zeros(())).astype(factors.dtype)


def as_rows(stream: Stream) -> tuple[StreamRows, np.ndarray]:
    """The matrix, and the squared norm of each of its rows: one pass."""
    first = stream.read(0, 1)
    if not jax.tree_util.all_leaves([first]):
        raise TypeError(f"X must be a stream of one matrix, but its rows are {jax.tree.map(np.shape, first)}.")
    inputs.check_shape((stream.n, *first.shape[1:]))
    dtype = inputs.working_dtype((first if inputs.is_scipy(first) else checks.real_array("X", first)).dtype)
    own, norms, stored = Reader(stream, "X", partial(_checked, dtype)), np.empty(stream.n, dtype), []

    def visit(where: slice, block: NumpyOrJax) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            is_dense = isinstance(block, np.ndarray)
            norms[where] = np.einsum("ij,ij->i", block, block) if is_dense else block.power(2).sum(axis=1)
        stored.append(block.size)
        if not np.isfinite(norms[where]).all():
            own.require_finite(where, block)
            raise inputs.norm_overflows(where.start + int(np.argmin(np.isfinite(norms[where]))), dtype)

    own.scan(visit)
    return StreamRows(own, sum(stored)), norms


def as_matrix(block: NumpyOrJax) -> Rows:
    if not inputs.is_scipy(block):
        return HostDenseRows(block)
    columns, offsets = (part.astype(np.int32, copy=False) for part in (block.indices, block.indptr))
    return HostCsrRows(block.data, columns, offsets, block.shape[1], block.shape[1])


def _checked(dtype: DTypeLike, name: str, block: Matrix) -> Matrix:
    with np.errstate(over="ignore"):
        if inputs.is_scipy(block):
            return inputs.checked_csr(block, dtype).astype(dtype, copy=False)
        return np.ascontiguousarray(checks.real_array(name, block), dtype)


def _require_host() -> None:
    if not arrays.is_on_host():
        reader.refuse("A compiled program")

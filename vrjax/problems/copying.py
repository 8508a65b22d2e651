"""The one copy of the user's matrix. Its rows' norms are taken on the way, while each block is in the cache."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jax.typing import DTypeLike

from vrjax.core import platform
from vrjax.core.arrays import aligned
from vrjax.core.types import NumpyOrJax, SciPyMatrix

_BLOCK_ENTRIES = 2**16
_MOST_THREADS, _FEWEST_ENTRIES_A_THREAD = 4, 2**21


def dense(X: np.ndarray, dtype: DTypeLike) -> tuple[NumpyOrJax, NumpyOrJax]:
    """The copy, and the squared norms."""
    copy, norms = aligned(X.shape, dtype), aligned((len(X),), dtype)

    def of_rows(rows: slice) -> None:
        copy[rows] = X[rows]
        np.einsum("ij,ij->i", copy[rows], copy[rows], out=norms[rows])

    _in_blocks(of_rows, len(X), X.size)
    return copy, norms


def csr(X: SciPyMatrix, dtype: DTypeLike, stored: int) -> tuple[NumpyOrJax, ...]:
    """Values and columns, filled up with zeros to `stored` entries; the rows' offsets; and the squared norms."""
    values, columns = aligned((stored,), dtype), aligned((stored,), np.int32)
    offsets, norms = aligned(X.indptr.shape, np.int32), aligned(X.shape[:1], dtype)
    offsets[:], values[X.nnz :], columns[X.nnz :] = X.indptr, 0, 0

    def of_rows(rows: slice) -> None:
        bounds = offsets[rows.start : rows.stop + 1]
        entries = slice(bounds[0], bounds[-1])
        values[entries], columns[entries] = X.data[entries], X.indices[entries]
        squares = np.empty(bounds[-1] - bounds[0] + 1, dtype)
        squares[-1] = 0  # for empty rows at the end to start at
        np.square(values[entries], out=squares[:-1])
        norms[rows] = np.where(bounds[1:] > bounds[:-1], np.add.reduceat(squares, bounds[:-1] - bounds[0]), 0)

    _in_blocks(of_rows, X.shape[0], X.nnz)
    return values, columns, offsets, norms


def _in_blocks(work: Callable[[slice], None], n: int, entries: int) -> None:
    size = max(1, n * _BLOCK_ENTRIES // max(entries, 1))
    threads = max(1, min(platform.threads(), _MOST_THREADS, entries // _FEWEST_ENTRIES_A_THREAD))

    def of_part(part: int) -> None:
        end = n * (part + 1) // threads
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows is reported later, with its position
            for start in range(n * part // threads, end, size):
                work(slice(start, min(start + size, end)))

    if threads == 1:
        of_part(0)
        return
    with ThreadPoolExecutor(threads) as pool:  # NumPy lets go of the interpreter's lock
        others = pool.map(of_part, range(1, threads))
        of_part(0)
        list(others)

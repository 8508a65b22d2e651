"""`stream`: rows that stay where they are, and how a stretch of them is fetched."""

import mmap
from collections.abc import Mapping

import jax
import numpy as np

from vrjax.core import checks
from vrjax.core.trees import PyTree
from vrjax.problems.inputs import MAX_ROWS


class Stream:
    """Made by `stream`."""

    def __init__(self, sources: PyTree) -> None:
        self.sources = jax.tree.map(lambda leaf: leaf.sources if isinstance(leaf, Stream) else leaf, sources)
        lengths = {jax.tree_util.keystr(path): _length(leaf) for path, leaf in jax.tree.leaves_with_path(self.sources)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The sources of a stream must have one length, but these have {lengths}.")
        self.n = next(iter(lengths.values()), 0)
        if not 0 < self.n <= MAX_ROWS:
            raise ValueError(f"The stream has {self.n or 'no'} rows; there must be between 1 and {MAX_ROWS}.")

    def __repr__(self) -> str:
        return f"Stream({self.n:,} rows)"

    def read(self, start: int, stop: int) -> PyTree:
        """These rows of each source, as arrays, data frames or sparse matrices."""
        try:
            block = jax.tree.map(lambda source: _rows_of(source, start, stop), self.sources)
        except Exception as error:
            raise OSError(f"Rows {start}:{stop} of the stream could not be read: {error!r}") from error
        for leaf in jax.tree.leaves(block):
            if (found := leaf.shape[0] if leaf.ndim else 0) != stop - start:
                raise OSError(f"Reading rows {start}:{stop} of the stream gave {found} rows, not {stop - start}.")
        return block


def stream(source: PyTree) -> Stream:
    """Data that is too large for memory, to pass as `finite_sum`'s data or `linear_problem`'s `X`.

    The rows are read in large contiguous blocks, ahead of the computation, and their order does not matter. Building
    the problem reads them once, to check them and to keep an even sample of 64 MB. They must not change afterwards.

    A stream works with `solve` and `path`, outside `jit`, and with the default method, `newton` or
    `preconditioned_svrg`. If a read fails, the exception names the rows, and its `result` holds the run so far.

    Args:
        source: A memory map, or anything with a length whose `source[start:stop]` gives those rows, such as an HDF5 or
            Zarr array; or a source of single records, such as Grain's; or a pytree of them. For a linear problem, the
            rows may come as a SciPy sparse matrix.

    Examples:
        >>> import tempfile
        >>> import numpy as np
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/X.npy", [[1.0], [2.0]])
        ...     X = vr.stream(np.load(f"{folder}/X.npy", mmap_mode="r"))
        ...     print(vr.solve(vr.linear_problem(X, [3.0, 6.0], "squared", l2=0.5)).params.coef.round(1))
        [2.5]
    """
    return Stream(source)


def is_streamed(data: PyTree) -> bool:
    return any(isinstance(leaf, Stream) for leaf in jax.tree.leaves(data))


def _length(source: PyTree) -> int:
    if checks.is_traced(source):
        raise TypeError("A stream is read from Python, so it cannot hold a traced array.")
    has_length = getattr(source, "shape", None) or (hasattr(source, "__len__") and not hasattr(source, "shape"))
    if isinstance(source, str | bytes) or not has_length or not hasattr(source, "__getitem__"):
        raise TypeError(
            f"A stream's source needs a length and slices of rows, but got a {type(source).__name__}. "
            'For a .npy file, pass np.load(path, mmap_mode="r").'
        )
    return int(source.shape[0] if hasattr(source, "shape") else len(source))


def _rows_of(source: PyTree, start: int, stop: int) -> PyTree:
    if hasattr(source, "shape"):
        return _paged_in(source[start:stop])
    try:
        rows = source[start:stop]
    except (TypeError, NotImplementedError):  # it takes only single records
        rows = [source[row] for row in range(start, stop)]
    if hasattr(rows, "shape"):
        return _paged_in(rows)
    if isinstance(rows, Mapping | tuple):  # of columns
        return jax.tree.map(np.asarray, dict(rows) if isinstance(rows, Mapping) else rows, is_leaf=_is_list)
    records = [rows[row] for row in range(len(rows))]
    return jax.tree.map(lambda *column: np.array(column), *records, is_leaf=_is_list) if records else np.empty(0)


def _is_list(node: PyTree) -> bool:
    return isinstance(node, list)


def _paged_in(rows: PyTree) -> PyTree:
    """A memory map's slice reads nothing until it is used, and past the end of its file it would kill the process."""
    owner = rows
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap):
        try:
            size = owner.size()
        except OSError:  # it has no file
            return rows
        if size < len(owner) + getattr(rows, "offset", 0) // mmap.ALLOCATIONGRANULARITY * mmap.ALLOCATIONGRANULARITY:
            raise EOFError(f"the mapped file has been cut to {size:,} bytes")
        if rows.flags.c_contiguous:
            rows.reshape(-1).view(np.uint8)[:: 16 * mmap.PAGESIZE].sum()  # the system maps a page's neighbours with it
    return rows

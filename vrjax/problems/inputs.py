"""Checks and copies the user's arrays. No kernel reads data that has not come through here."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from vrjax.core import arrays, checks, memory
from vrjax.core.count import MAX_BASE
from vrjax.core.types import Data, NumpyOrJax, SciPyMatrix
from vrjax.problems import copying
from vrjax.problems.losses import Loss, Poisson
from vrjax.problems.rows import CsrRows, DenseRows, Rows

MAX_ROWS = MAX_BASE - 1
MAX_COLUMNS = 2**30
MAX_NONZEROS = 2**31 - 2**28
LESS_DATA = "Use vrjax.stream, fewer rows, float32, or a sparse matrix if most entries are zero."


def as_rows(X: NumpyOrJax) -> tuple[Rows, NumpyOrJax]:
    """The matrix, and the squared norm of each of its rows. Like the other inputs, they are usually NumPy's."""
    # A sparse matrix can only exist once its library is imported, so there is no need to import it here.
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    if jax_sparse and isinstance(X, jax_sparse.JAXSparse):
        return _csr_rows(_jax_to_scipy(X))
    if is_scipy(X):
        return _csr_rows(X)
    if checks.is_frame(X):  # its columns may be sparse
        memory.require_room_to_copy("X", 4 * X.size, LESS_DATA)
    return _dense_rows(checks.real_array("X", X))


def is_scipy(X: object) -> bool:
    return (sparse := sys.modules.get("scipy.sparse")) is not None and sparse.issparse(X)


def as_targets(y: Data, loss: Loss, n: int, dtype: DTypeLike) -> tuple[NumpyOrJax, int | None]:
    """The targets in the loss's own coding, and for a multiclass loss the number of classes."""
    if loss.targets == "real":
        with np.errstate(over="ignore"):  # what overflows is reported as infinite, with its position
            y = one_per_row("y", checks.real_array("y", y), n).astype(dtype)
        checks.require_finite("y", y)
        if isinstance(loss, Poisson) and checks.is_traced(y):
            return _void_unless(y >= 0, y), None
        if isinstance(loss, Poisson) and np.any(y < 0):
            raise negative_count(row := int(np.argmax(y < 0)), y[row])
        return y, None
    y = one_per_row("y", y, n) if isinstance(y, jax.core.Tracer) else _labels(y, n)
    if loss.targets == "binary":
        return _signs(y, dtype), None
    if checks.is_traced(y):
        raise TypeError("A multiclass loss counts the classes in y, so build the problem outside jit and pass it in.")
    classes, numbers = np.unique(y, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"A multiclass loss needs at least 2 classes, but every label is {classes[0]}.")
    return numbers.astype(np.int32), len(classes)


def negative_count(row: int, value: NumpyOrJax) -> ValueError:
    return ValueError(f"The Poisson loss needs counts or rates, but y[{row}] is {float(value):g}.")


def as_weights(sample_weight: Data, n: int, dtype: DTypeLike) -> NumpyOrJax:
    """Sample weights, scaled to a mean of 1."""
    weights = one_per_row("sample_weight", checks.real_array("sample_weight", sample_weight), n)
    weights = checks.weight_vector("sample_weight", weights)
    weights = weights.astype(dtype if checks.is_traced(weights) else np.float64)  # narrow floats cannot hold a sum
    weights = _void_unless(weights >= 0, weights) if checks.is_traced(weights) else weights
    weights = weights / weights.max()
    return (weights / weights.mean()).astype(dtype)


def require_room_for_model(shape: tuple[int, int], classes: int | None, dtype: np.dtype) -> None:
    """Small inputs can stand for huge arrays. The numbers of copies are those in the compiled loop of `saga`."""
    (n, d), size = shape, (classes or 1) * dtype.itemsize
    if classes is not None:
        remedy = "If y is continuous, use a regression loss; otherwise merge rare classes."
        memory.require_room(f"An array of scores for {n:,} rows and {classes:,} classes", n * size, 6, remedy)
    what = f"An array of coefficients for {d:,} columns" + (f" and {classes:,} classes" if classes else "")
    memory.require_room(what, d * size, 13, "Drop the empty columns, or hash them into fewer.")


def one_per_row(name: str, array: NumpyOrJax, n: int) -> NumpyOrJax:
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {array.shape}.")
    if len(array) != n:
        raise ValueError(f"X has {n} rows, but {name} has length {len(array)}.")
    return array


def _void_unless(is_valid: Array, values: Array) -> Array:
    """Traced values cannot be refused. NaN in their place ends the run as diverged, and not at a wrong answer."""
    return jnp.where(jnp.all(is_valid), values, jnp.nan)


def _labels(y: Data, n: int) -> np.ndarray:
    """Labels that can be sorted, with none missing."""
    labels = checks.plain_array("y", y)
    if labels.dtype.kind == "T" or (labels.dtype.kind in "SU" and not isinstance(y, np.ndarray)):
        labels = np.asarray(y, object)  # in a list of text, NumPy turns NaN into the label "nan"
    labels = one_per_row("y", labels, n)
    if labels.dtype.kind in "Mm":
        labels = labels.astype(object)
    if labels.dtype.kind == "O":
        return _object_labels(labels)
    if labels.dtype.kind not in "biuSU":
        checks.require_finite("y", checks.real_array("y", labels))
    return labels


def _object_labels(labels: np.ndarray) -> np.ndarray:
    kinds = set(map(type, labels))
    if all(issubclass(kind, str) for kind in kinds):
        return labels
    for row, label in enumerate(labels):
        if checks.is_missing(label):
            raise ValueError(f"y[{row}] is missing ({label}). Give it a label, or drop its row.")
    if all(issubclass(kind, int | float | np.number | np.bool_) for kind in kinds):
        numbers = np.array(labels.tolist())
        return labels if numbers.dtype.kind == "O" else _labels(numbers, len(numbers))
    try:
        sorted(set(labels))
    except TypeError:
        names = " and ".join(sorted(kind.__name__ for kind in kinds))
        raise ValueError(f"The labels in y must be sortable, but they are of type {names}.") from None
    return labels


def _signs(y: NumpyOrJax, dtype: DTypeLike) -> NumpyOrJax:
    """+1 for the larger of two labels. A lone numeric label is +1 if it is positive."""
    if checks.is_traced(y):
        signs = jnp.where(jnp.where(y.min() == y.max(), y > 0, y == y.max()), 1, -1).astype(dtype)
        return _void_unless(((y == y.min()) | (y == y.max())) & jnp.isfinite(y), signs)
    is_text = y.dtype.kind in "OSU"
    low, high = (min(y), max(y)) if is_text else (y.min(), y.max())
    positive = y == high
    if not (positive | (y == low)).all():
        labels = np.unique(y)
        raise ValueError(
            f"A binary loss needs 2 classes, but y has {len(labels)} ({', '.join(map(str, labels[:5]))}"
            f"{', ...' if len(labels) > 5 else ''}). Use a multiclass or a regression loss."
        )
    if low == high and not is_text:
        positive = y > 0
    codes = arrays.empty(y.shape, dtype)
    return np.subtract(np.multiply(positive, 2, out=codes), 1, out=codes)


def working_dtype(dtype: np.dtype) -> np.dtype:
    """float32 for float32 and narrower floats; otherwise the widest float that JAX is set to."""
    is_narrow = jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4
    return np.dtype(np.float32) if is_narrow else jax.dtypes.canonicalize_dtype(np.float64)


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"X must be two-dimensional (rows by columns), but has shape {shape}.")
    for size, what, limit in zip(shape, ("rows", "columns"), (MAX_ROWS, MAX_COLUMNS), strict=True):
        if size == 0:
            raise ValueError(f"X has no {what}: its shape is {shape}.")
        if size > limit:
            raise ValueError(f"X has {size:,} {what}; the limit is {limit:,}.")


def _check_norms(squared_norms: np.ndarray, X: NumpyOrJax = None) -> None:
    """With X, an entry that is not finite is named before its row."""
    if not np.isfinite(squared_norms).all():
        if X is not None:
            checks.require_finite("X", X)
        raise norm_overflows(int(np.argmin(np.isfinite(squared_norms))), squared_norms.dtype)


def norm_overflows(row: int, dtype: DTypeLike) -> ValueError:
    return ValueError(f"The squared norm of row {row} of X overflows {dtype}. Rescale the data.")


def _dense_rows(X: NumpyOrJax) -> tuple[Rows, NumpyOrJax]:
    check_shape(X.shape)
    dtype = working_dtype(X.dtype)
    if checks.is_traced(X):
        X = X.astype(dtype)
        return DenseRows(X), jnp.sum(X * X, axis=1)
    memory.require_room_to_copy("X", (X.size + len(X)) * dtype.itemsize, LESS_DATA)
    X, squared_norms = copying.dense(X, dtype)
    _check_norms(squared_norms, X)
    return DenseRows(X), squared_norms


def _jax_to_scipy(X: Any) -> SciPyMatrix:
    import scipy.sparse
    from jax.experimental import sparse

    if checks.is_traced(X):
        raise TypeError(
            "A sparse X is checked on the host, so build the problem outside jit and pass it in. To differentiate or "
            "map over its values, make it dense."
        )
    check_shape(X.shape)
    if not isinstance(X, sparse.BCOO | sparse.BCSR):
        raise TypeError(f"Of JAX's sparse formats, X may be BCOO or BCSR; got {type(X).__name__}.")
    with jax.ensure_compile_time_eval():
        X = (X.to_bcoo() if isinstance(X, sparse.BCSR) else X).update_layout(n_batch=0, n_dense=0)
    positions, values, shape = np.asarray(X.indices), np.asarray(X.data), np.asarray(X.shape)
    is_padding = (positions >= shape).any(axis=1) & (values == 0)
    positions, values = positions[~is_padding], values[~is_padding]
    _check_indices("row", positions[:, 0], X.shape[0])
    _check_indices("column", positions[:, 1], X.shape[1])
    return scipy.sparse.coo_array((values.astype(working_dtype(values.dtype)), tuple(positions.T)), shape=X.shape)


def _check_indices(axis: str, indices: np.ndarray, size: int) -> None:
    # Read as unsigned, a negative index is a huge one: one scan finds both kinds.
    unsigned = indices.view(f"u{indices.itemsize}")
    if indices.size and unsigned.max() >= size:
        index = indices[np.argmax(unsigned >= size)]
        raise ValueError(f"Sparse X has the {axis} index {index}, which is out of range for {size} {axis}s.")


def _check_structure(X: SciPyMatrix) -> None:
    """SciPy's own conversions trust these arrays, so they are checked first."""
    if X.format == "coo":
        _check_indices("row", X.row, X.shape[0])
        _check_indices("column", X.col, X.shape[1])
    elif X.format in ("csr", "csc"):
        lines, axis, size = (X.shape[0], "column", X.shape[1]) if X.format == "csr" else (X.shape[1], "row", X.shape[0])
        starts = X.indptr
        is_ordered = len(starts) == lines + 1 and starts[0] == 0 and (starts[1:] >= starts[:-1]).all()
        if not is_ordered or starts[-1] > min(len(X.indices), len(X.data)):
            raise ValueError("Sparse X has a broken indptr: it must rise from 0 to the number of stored entries.")
        _check_indices(axis, X.indices[: starts[-1]], size)


def _round_up(count: int, significant_bits: int) -> int:
    unit = 1 << max(count.bit_length() - significant_bits, 0)
    return -(-count // unit) * unit


def checked_csr(X: SciPyMatrix, dtype: DTypeLike) -> SciPyMatrix:
    """Any SciPy matrix in sound CSR form, with sorted and distinct columns. It may share the original's arrays."""
    from scipy.sparse import csr_array

    checks.real_array("X", np.empty(0, X.dtype))
    if X.nnz > MAX_NONZEROS:
        raise ValueError(f"X has {X.nnz:,} stored entries; the limit is {MAX_NONZEROS:,}.")
    _check_structure(X)
    summed = bool if X.dtype == bool else dtype  # of repeated entries; as in SciPy, True twice is True
    if X.format != "csr":
        X = X.astype(summed).tocsr()
        _check_structure(X)
    # A new wrapper, because SciPy's cached flag goes stale when the arrays are edited in place.
    X = csr_array((X.data, X.indices, X.indptr), shape=X.shape)
    if not X.has_canonical_format:
        X = X.astype(summed, copy=True)
        X.sum_duplicates()
    return X


def _csr_rows(X: SciPyMatrix) -> tuple[Rows, NumpyOrJax]:
    check_shape(X.shape)
    dtype = working_dtype(X.dtype)
    size = (int(X.nnz) + X.shape[0]) * (dtype.itemsize + 4)
    if X.nnz <= MAX_NONZEROS:
        memory.require_room_to_copy("X", size if X.format == "csr" else 2 * size, "Use fewer rows, or float32 CSR.")
    X = checked_csr(X, dtype)

    # Both sizes are compiled in. Rounding them up lets similar matrices share one program.
    stored = _round_up(max(X.nnz, 1), 4)
    width = min(_round_up(max(int(np.diff(X.indptr).max()), 8), 1), X.shape[1])
    values, columns, offsets, squared_norms = copying.csr(X, dtype, stored)
    if not np.isfinite(squared_norms).all():
        entry = int(np.argmin(np.isfinite(values)))
        if not np.isfinite(values[entry]):
            row = int(np.searchsorted(offsets, entry, side="right")) - 1
            raise checks.not_finite("X", (row, int(columns[entry])), values[entry])
        _check_norms(squared_norms)
    return CsrRows(values, columns, offsets, X.shape[1], width), squared_norms

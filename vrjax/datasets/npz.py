"""NumPy archives, which are never unpickled."""

import io
from tokenize import TokenError

import numpy as np
from numpy.lib.npyio import NpzFile

from vrjax.core import checks
from vrjax.datasets import files
from vrjax.datasets.dataset import Dataset, Request, listed


def read(data: bytes, request: Request) -> Dataset:
    name = request.name
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        keys = archive.files
        features = next((key for key in ("X", "x") if key in keys), None)
        # A label that is asked for along with the training columns may come from a file of another format.
        own = [request.label] if request.label is not None else []
        choices = own if own and request.width is None else [*own, "y", "Y"]
        label = next((key for key in choices if key in keys), None)
        if features is None:
            raise ValueError(f"{name} has no array named 'X'. Its arrays are {listed(keys)}.")
        if label is None and request.need_labels:
            raise ValueError(f"{name} has no array named {choices[0]!r} for labels. Its arrays are {listed(keys)}.")
        X = _features(_array(archive, features, name), request)
        return Dataset(X, None if label is None else _labels(_array(archive, str(label), name), len(X), name))


def _array(archive: NpzFile, key: str, name: str) -> np.ndarray:
    try:
        return np.asarray(archive[key])
    except (*files.ZIP_DAMAGE, ValueError, MemoryError, SyntaxError, TokenError) as error:
        if "allow_pickle" in str(error):
            raise ValueError(
                f"{name}: the array {key!r} holds Python objects, and unpickling them could run code. "
                "Save it with a numeric or a str dtype, and save sparse rows as LIBSVM text."
            ) from None
        raise files.damaged(name, error) from None


def _features(X: np.ndarray, request: Request) -> np.ndarray:
    name = request.name
    if X.ndim != 2 or X.dtype.kind not in "biuf":
        raise ValueError(f"{name}: X must be a 2-D array of real numbers, and is {X.dtype} of shape {X.shape}.")
    if len(X) == 0:
        raise ValueError(f"{name} has no rows of data.")
    request.require_width(X.shape[1])
    files.require_room(name, 8 * X.size)
    X = X.astype(np.float64, copy=False)
    _require_finite(X, "X", name)
    return X


def _labels(y: np.ndarray, rows: int, name: str) -> np.ndarray:
    if y.shape not in ((rows,), (rows, 1)) or y.dtype.kind not in "biufSU":
        raise ValueError(f"{name}: y must be {rows} numbers or strings, and is {y.dtype} of shape {y.shape}.")
    y = y.reshape(rows)
    if y.dtype.kind == "f":
        _require_finite(y, "y", name)
    return np.char.decode(y, "utf-8", "backslashreplace") if y.dtype.kind == "S" else y


def _require_finite(array: np.ndarray, key: str, name: str) -> None:
    try:
        checks.require_finite(key, array)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None

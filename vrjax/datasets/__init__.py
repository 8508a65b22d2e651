"""Data sets, as the `(X, y)` that `linear_problem` takes."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from vrjax.datasets import files, libsvm

if TYPE_CHECKING:
    from scipy.sparse import csr_array

__all__ = ["load"]


def load(path: str | os.PathLike[str]) -> tuple["csr_array", np.ndarray]:
    """Read a LIBSVM file: plain, or compressed with bzip2, gzip or xz, whatever its name ends in.

    Indices count from 1, unless the file has an index 0. There are as many columns as the largest index needs.

    Args:
        path: The file.

    Returns:
        The rows `X`, a SciPy CSR array, and the labels `y` as the file gives them. Both are float64.

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is damaged, empty or not LIBSVM text. The message names the line where there is one.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a path, got {type(path).__name__}.")
    with files.decompressed(Path(os.path.expanduser(path))) as stream:
        return libsvm.read(stream, os.fspath(path))

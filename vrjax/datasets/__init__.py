"""Data sets, as the `(X, y)` that `linear_problem` takes."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vrjax.core.types import Matrix
from vrjax.datasets import formats, named
from vrjax.datasets.dataset import Dataset, checked_request

__all__ = ["load"]


def load(
    source: str | os.PathLike[str],
    *,
    label: str | int | None = None,
    columns: int | Sequence[str] | None = None,
    zero_based: bool | None = None,
) -> tuple[Matrix, np.ndarray]:
    """Read a LIBSVM, CSV, TSV or .npz file, plain or compressed, or a data set by its name.

    The format is found from the content. A name such as "a9a" is looked for in the folder `VRJAX_DATA` and then in
    a cache, and is downloaded from its publisher if it is in neither.

    Args:
        source: A file, or the name of a data set.
        label: A table's column of labels, by name or by number (0 is the first, -1 the last), or the name of an
            array in an .npz. By default it is the column named label, target, class or y.
        columns: For a test file, the number of columns in the training data, or their names. With names, a table's
            columns are matched by name and the others are left out.
        zero_based: Whether LIBSVM indices count from 0. By default they count from 1, unless the file has an index 0.

    Returns:
        The rows `X` in float64, and the labels `y`, which are numbers or strings. `X` is a SciPy CSR array for LIBSVM
        text, and otherwise a NumPy array.

    Raises:
        OSError: The file cannot be opened or downloaded.
        ValueError: It is damaged, empty or ambiguous. The message names the line and the column where it can.

    Examples:
        >>> with open("loans.csv", "w") as file:
        ...     print("age,rate,repaid", "31,1.75,yes", "45,2.5,no", sep="\\n", file=file)
        >>> X, y = vr.datasets.load("loans.csv", label="repaid")
        >>> X.shape, y.tolist()
        ((2, 2), ['yes', 'no'])
    """
    dataset = read(source, label=label, columns=columns, zero_based=zero_based)
    assert dataset.y is not None
    return dataset.X, dataset.y


def read(
    source: str | os.PathLike[str],
    *,
    label: str | int | None = None,
    columns: int | Sequence[str] | None = None,
    zero_based: bool | None = None,
    need_labels: bool = True,
    has_text_labels: bool = False,
) -> Dataset:
    """As `load`, along with the names and the index base. With `need_labels=False`, the file may have no labels."""
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"source must be a path or a data set's name, got {type(source).__name__}.")
    name = os.fspath(source)
    request = checked_request(name, label, columns, zero_based, need_labels)._replace(has_text_labels=has_text_labels)
    if not name:
        raise FileNotFoundError("The name of the data file is empty.")
    if not (isinstance(source, str) and named.is_name(name)):
        return formats.read(Path(os.path.expanduser(name)), request)
    path = named.locate(name)
    if path is None and not os.path.exists(name) and (near := named.near(name)):
        raise FileNotFoundError(f"There is no file {name}. Did you mean the data set {' or '.join(near)}?")
    dataset = formats.read(path or Path(name), request._replace(name=str(path or name)))
    if name in named.SETS and dataset.X.shape[0] != (rows := named.SETS[name].rows):
        raise ValueError(f"{path} has {dataset.X.shape[0]} rows, so it is not {name}, which has {rows}. Remove it.")
    return dataset

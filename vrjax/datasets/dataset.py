"""What a reader is asked for, and what it returns."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from vrjax.core.checks import whole_number
from vrjax.core.types import Matrix
from vrjax.problems.inputs import MAX_COLUMNS

_LONGEST_QUOTE = 60
_LONGEST_LIST = 12


class Dataset(NamedTuple):
    """A file's arrays, and what it takes to read another file in the same way."""

    X: Matrix  # a CSR array or a NumPy array, of float64
    y: np.ndarray | None
    column_names: tuple[str, ...] | None = None
    label_name: str | None = None
    zero_based: bool | None = None


class Request(NamedTuple):
    name: str  # of the file, for messages
    label: str | int | None = None
    width: int | None = None
    column_names: tuple[str, ...] | None = None
    zero_based: bool | None = None
    need_labels: bool = True
    has_text_labels: bool = False  # as the training file had, though these may all look like numbers

    def error(self, line: int, cause: str) -> ValueError:
        return ValueError(f"{self.name}, line {line}: {cause}")

    def require_width(self, width: int) -> None:
        if width == 0:
            raise ValueError(f"{self.name} has labels but no features.")
        if self.width not in (None, width):
            raise ValueError(f"{self.name} has {width} columns of features, and the training data has {self.width}.")


def checked_request(name: str, label: Any, columns: Any, zero_based: Any, need_labels: bool) -> Request:
    if isinstance(label, bool) or not isinstance(label, str | Integral | None):
        raise TypeError(f"label must be a column's name or number, got {label!r}.")
    if not isinstance(zero_based, bool | np.bool_ | None):
        raise TypeError(f"zero_based must be True, False or None, got {zero_based!r}.")
    names = None
    if isinstance(columns, Iterable) and getattr(columns, "ndim", None) != 0:
        names = tuple(columns)
        if isinstance(columns, str) or not all(isinstance(each, str) for each in names):
            raise TypeError(f"columns must be a number of columns or a list of their names, got {columns!r}.")
        if len(set(names)) < len(names):
            raise ValueError("columns has a name twice.")
        names, columns = tuple(map(str, names)), len(names)
    return Request(
        name,
        label if isinstance(label, str | None) else int(label),
        None if columns is None else whole_number("columns", columns, at_most=MAX_COLUMNS),
        names,
        None if zero_based is None else bool(zero_based),
        need_labels,
    )


def quoted(text: str) -> str:
    """Text from a file, short and printable."""
    shown = repr(text[: _LONGEST_QUOTE + 1])
    return shown if len(shown) <= _LONGEST_QUOTE else shown[:_LONGEST_QUOTE] + "..."


def listed(names: Iterable[str]) -> str:
    shown = [quoted(name) for name in names]
    return ", ".join(shown if len(shown) <= _LONGEST_LIST else [*shown[: _LONGEST_LIST - 2], "...", shown[-1]])

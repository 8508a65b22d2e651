"""CSV and TSV.

pandas reads a clean table. Any other goes through the csv module cell by cell, which can say where a fault is.
"""

import io
import re
from array import array
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from vrjax.core import notices
from vrjax.core.types import NumpyOrJax
from vrjax.datasets import cells, columns, layout
from vrjax.datasets.dataset import Dataset, Request, quoted

_LONGEST_LABEL = 1000  # every entry of a string array is as long as its longest
_MOST_EXACT = 2**53  # whole number in a float


class _Table(NamedTuple):
    text: bytes
    request: Request
    layout: layout.Layout
    columns: columns.Columns

    def error(self, line: int, column: int, cause: str) -> ValueError:
        return ValueError(f"{self.request.name}, line {line}, {self.columns.title(column)}: {cause}")


def read(text: bytes, request: Request) -> Dataset:
    found = layout.find(text, request)
    chosen = columns.choose(found, request)
    table = _Table(text, request, found, chosen)
    decimal = _decimal_mark(table)
    X, labels = _read_clean(table, decimal) or _read_by_cell(table, decimal)
    y, label_name = None, None
    if (label := chosen.label) is not None:

        def error(row: int, cause: str) -> ValueError:
            return table.error(next(islice(found.rows(text, request), row, None)).line, label, cause)

        y = _labels(labels, decimal, request, error)
        label_name = chosen.names[label] if chosen.names and y is not None else None
    names = tuple(chosen.names[column] for column in chosen.features) if chosen.names else None
    return Dataset(X, y, names, label_name)


def _decimal_mark(table: _Table) -> str:
    separator, text = table.layout.separator, table.text
    usual, other = (",", ".") if separator == ";" else (".", ",")
    start = layout.start_of(text, table.layout.sample[0].line)
    if text.find(b'"' if separator == "," else other.encode(), start) < 0:
        return usual
    numeric = [*table.columns.features, *([] if table.columns.label is None else [table.columns.label])]
    doubt = None
    for count, row in enumerate(table.layout.rows(text, table.request)):
        present = [column for column in numeric if column < len(row.cells)]
        mark, doubtful = cells.decimal_mark(row.cells[column] for column in present)
        if mark:
            return mark
        if doubtful and other in doubtful and not doubt:
            doubt = row.line, next(c for c in present if cells.decimal_mark([row.cells[c]])[1] == doubtful), doubtful
        if separator == "," and count >= len(table.layout.sample) and not doubt:
            break  # a quoted decimal comma further down is refused, not misread
    if doubt:
        line, column, cell = doubt
        cause = f"the {other!r} in {quoted(cell)} could mark decimals or thousands."
        raise table.error(line, column, f"{cause} Save the file with commas between cells and decimal points.")
    return usual


def _read_clean(table: _Table, decimal: str) -> tuple[np.ndarray, np.ndarray | None] | None:
    """The features and the labels, as numbers or as raw text, or None if anything is irregular."""
    import pandas as pd

    text, (separator, width, _, sample), chosen = table.text, table.layout, table.columns
    start = layout.start_of(text, sample[0].line)
    if separator == decimal or text.find(b"#", start) >= 0:
        return None
    if text[-3:].strip().endswith(separator.encode()):  # a spreadsheet's empty rows
        text = text.rstrip(separator.encode() + b" \n")
    stream = io.BytesIO(text)
    stream.seek(start)
    types: dict[int, type] = dict.fromkeys(range(width), object) | dict.fromkeys(chosen.features, np.float64)
    if (label := chosen.label) is not None:
        first_labels = [row.cells[label] for row in sample if label < len(row.cells)]
        is_text = table.request.has_text_labels or any(cells.number(cell, decimal) is None for cell in first_labels)
        types[label] = object if is_text else np.float64
    # Older releases lose a float's last digits unless they are told not to.
    exact = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
    try:
        frame = pd.read_csv(
            stream,
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=types,
            decimal=decimal,
            na_filter=False,
            skipinitialspace=True,
            **exact,
        )
    except (ValueError, TypeError):
        return None
    if frame.shape[1] != width or any(any(frame[column].to_numpy()) for column in chosen.blank):
        return None
    last = max(set(range(width)) - set(chosen.blank))
    if types[last] is object and not all(frame[last].to_numpy()):  # pandas pads a short row
        return None
    X = np.require(frame[chosen.features].to_numpy(np.float64), requirements=["C", "W"])
    y = None if label is None else frame[label].to_numpy(types[label], copy=True)
    is_exact = np.isfinite(X).all() and (y is None or y.dtype == object or (np.abs(y) < _MOST_EXACT).all())
    return (X, y) if is_exact else None


def _read_by_cell(table: _Table, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    chosen, width = table.columns, table.layout.width
    needed = max(set(range(width)) - set(chosen.blank)) + 1
    values, labels, last = array("d"), [], 0
    for line, row in table.layout.rows(table.text, table.request):
        if comment := next((at for at in range(needed - 1, len(row)) if " #" in f" {row[at]}"), 0):
            row = row[: max(needed, comment + (row[comment][0] != "#"))]  # it may have separators in it
        if len(row) < needed or any(row[width:]):
            raise table.request.error(line, f"the table has {needed} columns, and this row has {len(row)}.")
        for column in chosen.blank:
            if any(row[column : column + 1]):
                raise table.error(line, column, f"there is {quoted(row[column])} in a column that is empty above.")
        for column in chosen.features:
            value = cells.feature(row[column], decimal)
            if value is None:
                raise table.error(line, column, cells.why_not_a_number(row[column], decimal))
            values.append(value)
        if chosen.label is not None:
            labels.append(row[chosen.label])
        last = line
    _warn_of_empty_row(table, last)
    return np.array(values).reshape(-1, len(chosen.features)), np.array(labels, object)


def _warn_of_empty_row(table: _Table, last_line: int) -> None:
    """Among the data it may be an example with every value missing, and later rows would then be out of step."""
    first, end = (layout.start_of(table.text, line) for line in (table.layout.sample[0].line, last_line))
    only_separators = re.compile(rb'^[%s"]+$' % re.escape(table.layout.separator.strip(" ").encode()), re.M)
    if empty := only_separators.search(table.text, first, end):
        line = table.text.count(b"\n", 0, empty.start()) + 1
        notices.warn(f"{table.request.name}, line {line}: all the cells are empty. Rows like this one are left out.")


def _labels(
    raw: NumpyOrJax, decimal: str, request: Request, error: Callable[[int, str], ValueError]
) -> np.ndarray | None:
    """Numbers if they all are, and otherwise text."""
    import pandas as pd

    if raw.dtype == np.float64:
        return raw
    codes, distinct = pd.factorize(raw)
    numbers = [cells.number(label.strip(), decimal) for label in distinct]
    if None not in numbers and not request.has_text_labels:
        floats = np.array(numbers, np.float64)
        if np.abs(floats).max() >= _MOST_EXACT and all(re.fullmatch(r"\s*-?\d{1,19}\s*", x) for x in distinct):
            whole = list(map(int, distinct))  # such as ids
            if _MOST_EXACT < max(map(abs, whole)) < 2**63:
                return np.array(whole, np.int64)[codes]
        return floats[codes]
    labels = [cells.cleaned(label) for label in distinct]
    if not request.need_labels and any(map(cells.is_missing, labels)):
        if not all(map(cells.is_missing, labels)):
            notices.warn(f"{request.name}: some rows have no label, so the labels are left out.")
        return None
    known = set(labels)
    mostly_numbers = np.array([number is not None for number in numbers])[codes].mean() >= 0.5
    for code, (label, number) in enumerate(zip(labels, numbers, strict=True)):
        cause = None
        if cells.is_missing(label) or (number is None and label[-1].isdigit() and cells.looks_numeric(label)):
            cause = cells.why_not_a_number(label, decimal)
        elif number is None and mostly_numbers and not request.has_text_labels:
            cause = f"the label {quoted(label)} is not a finite number, though most labels are."
        elif "\n" in label or len(label) > _LONGEST_LABEL:
            cause = f"the label {quoted(label)} has a line break or over {_LONGEST_LABEL} characters."
        elif label.startswith("#") and label[1:] in known:
            cause = f"{quoted(label)} could be a label or begin a comment. Put a space after the '#' of a comment."
        if cause:
            raise error(int(np.argmax(codes == code)), cause)
    # 'yes # checked' has a comment if 'yes' is a label too, while 'room #4' is a name in any case.
    bare = (label if re.search(r"\s#\d", label) else cells.without_comment(label) for label in labels)
    return np.array([own if own in known else label for own, label in zip(bare, labels, strict=True)])[codes]

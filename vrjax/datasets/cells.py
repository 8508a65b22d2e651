"""What the text in a table's cell means."""

import math
import re
import unicodedata
from collections.abc import Iterable

from vrjax.datasets.dataset import quoted

_NUMBER = {
    ".": re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(\d+(,\d+)?|,\d+)([eE][-+]?\d+)?"),
}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'\s]\d{3})+([.,]\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TRUTH = {"true": 1.0, "false": 0.0}
_MISSING = {"", "?", "na", "n/a", "nan", "null", "<na>", "#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!"}
_COMMENT = re.compile(r"\s#.*")


def cleaned(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip())


def without_comment(cell: str) -> str:
    return _COMMENT.sub("", cell).strip() if "#" in cell else cell


def number(cell: str, decimal: str) -> float | None:
    """The cell's value, if it is a finite number."""
    cell = _bare(cell)
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    value = float(cell.replace(",", "."))
    return value if math.isfinite(value) else None


def feature(cell: str, decimal: str) -> float | None:
    value = number(cell, decimal)
    return _TRUTH.get(cell.lower()) if value is None else value


def looks_numeric(cell: str) -> bool:
    """Whether it is a number in somebody's notation."""
    cell = _bare(cell)
    return cell.lower() in _TRUTH or any(form.fullmatch(cell) for form in (*_NUMBER.values(), _GROUPED))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The mark of the first cell that settles it. Failing that, the first cell such as 1,234 that reads two ways."""
    doubtful = None
    for cell in map(_bare, cells):
        for mark, form in _NUMBER.items():
            if mark in cell and form.fullmatch(cell):
                if not _MAYBE_THOUSANDS.fullmatch(cell):
                    return mark, None
                doubtful = doubtful or cell
    return None, doubtful


def why_not_a_number(cell: str, decimal: str) -> str:
    if not cell:
        return "the cell is empty. Fill it in or remove the row."
    if is_missing(cell):
        return f"{quoted(cell)} marks a missing value. Fill it in or remove the row."
    if looks_numeric(cell) and re.search(r"[,'\s]|\..*\." if decimal == "." else r"[.,'\s]", cell):
        return (
            f"{quoted(cell)} is not a plain number with the decimal mark {decimal!r}. "
            "Save the file with one decimal mark and no thousands separators."
        )
    return f"{quoted(cell)} is not a finite number. Correct it, or encode or remove a column of text."


def _bare(cell: str) -> str:
    return without_comment(cell).replace("\N{MINUS SIGN}", "-")

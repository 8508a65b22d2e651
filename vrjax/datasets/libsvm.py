"""LIBSVM text, through scikit-learn's reader."""

import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from vrjax.core.types import SciPyMatrix
from vrjax.datasets.dataset import Dataset, Request, quoted
from vrjax.problems.inputs import MAX_COLUMNS

_LINES_TO_RECOGNISE = 1000
_STARTS_WITH_FEATURE = re.compile(rb"(qid:\S+\s+)?-?\d+:[^\s:;]*(\s+\S+:|\s*$)")
_PADDING = re.compile(rb"(?<=\d:)[ \t]+(?=[^\s:#]+(?:\s|$))")  # of a value, as Fortran and printf("%5.2f") write it
_SEVERAL_LABELS = re.compile(rb"[\w.+-]+(\s*,\s*[\w.+-]+)+\s+\d+:[^\s:,;]+(\s+\d+:[^\s:,;]+)*$")
_DECLARED_BASE = re.compile(rb"^# Column indices are (zero|one)-based", re.MULTILINE)  # by scikit-learn's writer
_HUGE_INDEX = f"an index is outside 0 to {MAX_COLUMNS:,}"


class _CountedLines:
    """A stream that knows which line is being parsed, because the reader's errors do not say."""

    def __init__(self, text: bytes, labelled: bool, sorts: bool) -> None:
        self.stream, self.labelled, self.sorts = io.BytesIO(text), labelled, sorts
        self.read = self.stream.read
        self.number, self.line = 0, b""

    def __iter__(self) -> Iterator[bytes]:
        for self.number, self.line in enumerate(self.stream, 1):  # noqa: B020
            line = self.line if self.labelled or not _without_comment(self.line) else b"0 " + self.line
            yield b" ".join(sorted(_without_comment(line).split(), key=_index)) if self.sorts else line


def _index(word: bytes) -> int:
    """A label and a qid stay in front."""
    index, colon, _ = word.partition(b":")
    return int(index) if colon and index.isdigit() else -1


def recognises(text: bytes, request: Request) -> bool:
    lines = [_PADDING.sub(b"", line) for _, line in islice(_rows(text), _LINES_TO_RECOGNISE)]
    hinted = False
    for line in lines:
        if _STARTS_WITH_FEATURE.match(line) or _STARTS_WITH_FEATURE.match(line.split(None, 1)[-1]):
            if not line[:1].isalpha():
                return True
            hinted = True  # by a text label, or only by a title such as 'Saved 12:30'
        elif _SEVERAL_LABELS.match(line) and line.count(b":") > 1:  # one may be a table's time of day
            return True
        elif re.search(rb"[,;\t]", line):
            return False
    if hinted:
        return True
    # Rows of zeros are labels alone, like a table of one column.
    return request.zero_based is not None and request.width != 1 and all(len(line.split()) == 1 for line in lines)


def read(text: bytes, request: Request) -> Dataset:
    from scipy.sparse import csr_array

    text = _PADDING.sub(b"", text) if b": " in text or b":\t" in text else text
    first = next(_rows(text), None)
    if first is None:
        raise ValueError(f"{request.name} has no rows of data.")
    labelled = not _STARTS_WITH_FEATURE.match(first[1])
    if request.need_labels and not labelled:
        raise request.error(first[0], "there is no label before the features.")
    if request.need_labels and request.label not in (None, 0, "0") and request.width is None:
        raise ValueError(f"{request.name} is LIBSVM text, whose labels come first. Leave out label={request.label!r}.")
    X, y = _parsed(text, labelled, request)

    def refuse(rows: np.ndarray, cause: str) -> None:
        if len(rows):
            number, line = next(islice(_rows(text), int(rows[0]), None))
            raise request.error(number, f"{cause}. The line is {quoted(line.decode())}.")

    def rows_with(entries: np.ndarray) -> np.ndarray:
        return np.searchsorted(X.indptr, np.flatnonzero(entries)[:1], side="right") - 1

    refuse(np.flatnonzero(~np.isfinite(y)), "the label is NaN or infinite")
    refuse(rows_with(~np.isfinite(X.data)), "a value is NaN or infinite")
    refuse(rows_with(X.indices > MAX_COLUMNS), _HUGE_INDEX)
    if X.nnz == 0 and request.width is None:
        raise ValueError(f"{request.name} has labels but no features: no line has an index:value pair.")
    zero_based = _is_zero_based(text, X.indices, request)
    if not zero_based:
        cause = "there is an index 0, but the indices are taken to count from 1 (zero_based=False)"
        refuse(rows_with(X.indices == 0), cause)
        X.indices -= 1
    width = request.width or int(X.indices.max()) + 1
    cause = f"an index is beyond the training data's {width} columns, which count from {int(not zero_based)}"
    refuse(rows_with(X.indices >= width), cause)
    rows = csr_array((X.data, X.indices, X.indptr), shape=(len(y), width))
    return Dataset(rows, np.array(y) if labelled else None, zero_based=zero_based)


def _parsed(text: bytes, labelled: bool, request: Request, sorts: bool = False) -> tuple[SciPyMatrix, np.ndarray]:
    """The matrix with the indices as they are written."""
    from sklearn.datasets import load_svmlight_file

    lines = _CountedLines(text, labelled, sorts)
    try:
        return load_svmlight_file(lines, zero_based=True)
    except (ValueError, OverflowError) as error:
        if "sorted and unique" in str(error) and not sorts:  # sorting is slow, and seldom needed
            return _parsed(text, labelled, request, sorts=True)
        if _SEVERAL_LABELS.match(_without_comment(lines.line)):
            cause = "there are several labels, as in LIBSVM's multilabel files. Write a file for each label."
            raise request.error(lines.number, cause) from None
        form = f"{'label ' if labelled else ''}index:value index:value ..."
        quote = quoted(lines.line.decode().strip())
        cause = f"{_cause(error)}. A LIBSVM line is '{form}', and this one is {quote}."
        raise request.error(lines.number, cause) from None


def _is_zero_based(text: bytes, indices: np.ndarray, request: Request) -> bool:
    if request.zero_based is not None:
        return request.zero_based
    if declared := _DECLARED_BASE.search(text, 0, 1000):
        return declared[1] == b"zero"
    if len(indices) == 0:
        return False
    if indices.min() == 0:
        return True
    if request.width is not None and indices.max() < request.width:
        raise ValueError(
            f"{request.name} has indices from {indices.min()} to {indices.max()}, which fit {request.width} columns "
            "whether they count from 0 or from 1. Give zero_based: False is the usual one."
        )
    return False


def _rows(text: bytes) -> Iterator[tuple[int, bytes]]:
    """The lines that hold data, with their numbers."""
    lines = enumerate(map(_without_comment, io.BytesIO(text)), 1)
    return ((number, line) for number, line in lines if line)


def _without_comment(line: bytes) -> bytes:
    return line.partition(b"#")[0].strip()


def _cause(error: Exception) -> str:
    if isinstance(error, OverflowError):
        return _HUGE_INDEX
    plain_words = {
        "to float": "a label or a value is not a number",
        "for int()": "an index is not a whole number",
        "to unpack": "a feature has no colon",
        "Invalid index": "an index is negative",
        "sorted and unique": "an index is repeated",
    }
    return next((words for sign, words in plain_words.items() if sign in str(error)), quoted(str(error)))

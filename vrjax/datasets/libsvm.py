"""LIBSVM text, through scikit-learn's reader."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LONGEST_QUOTE = 60


class _CountedLines:
    """A stream that knows which line is being parsed, because the reader's errors do not say."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream, self.read = stream, stream.read
        self.number, self.line = 0, b""

    def __iter__(self) -> Iterator[bytes]:
        for self.number, self.line in enumerate(self.stream, 1):  # noqa: B020
            yield self.line


def read(stream: BinaryIO, name: str) -> tuple["csr_array", np.ndarray]:
    from scipy.sparse import csr_array
    from sklearn.datasets import load_svmlight_file

    lines = _CountedLines(stream)
    try:
        X, y = load_svmlight_file(lines)
    except (ValueError, OverflowError) as error:
        quote = _shortened(repr(lines.line.decode(errors="replace").strip()))
        raise ValueError(
            f"{name}, line {lines.number}: {_cause(error)}. "
            f"A LIBSVM line is 'label index:value index:value ...', and this one is {quote}."
        ) from None
    if len(y) == 0:
        raise ValueError(f"{name} has no rows of data.")
    if X.nnz == 0:
        raise ValueError(f"{name} has labels but no features: no line has an index:value pair.")
    return csr_array(X), np.array(y)


def _cause(error: Exception) -> str:
    if isinstance(error, OverflowError):
        return f"an index is outside 0 to {2**31 - 1}"
    plain_words = {
        "to float": "a label or a value is not a number",
        "for int()": "an index is not a whole number",
        "to unpack": "a feature has no colon",
        "Invalid index": "an index is negative",
        "sorted and unique": "the indices are repeated or out of order",
    }
    return next((words for sign, words in plain_words.items() if sign in str(error)), _shortened(str(error)))


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."

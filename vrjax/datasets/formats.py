"""Chooses a file's reader by its content."""

from pathlib import Path

from vrjax.core import notices
from vrjax.datasets import files, libsvm, npz, table, text
from vrjax.datasets.dataset import Dataset, Request, quoted


def read(path: Path, request: Request) -> Dataset:
    data = files.content(path, request.name)
    if files.is_zip(data):
        return npz.read(data, request)
    data, guessed = text.normalised(data, request.name)
    if libsvm.recognises(data, request):
        return libsvm.read(data, request)
    dataset = table.read(data, request)
    if guessed:
        _warn_of_code_page(dataset, request.name)
    return dataset


def _warn_of_code_page(dataset: Dataset, name: str) -> None:
    """The numbers are the same in every code page, but the labels and the names are not."""
    labels = sorted(set(dataset.y.tolist())) if dataset.y is not None and dataset.y.dtype.kind == "U" else []
    words = [*labels, *(dataset.column_names or ()), dataset.label_name or ""]
    if word := next((word for word in words if not word.isascii()), None):
        message = f"{name} is not UTF-8 and was read as Windows-1252. If {quoted(word)} is wrong, save it as UTF-8."
        notices.warn(message, UnicodeWarning)

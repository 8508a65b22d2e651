"""Warnings that point at the user's own line, however many of the library's frames lie between."""

import contextlib
import inspect
import os
import warnings
from pathlib import Path

_SKIPPED = f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_SKIPPED):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

"""The user's labels, which may be numbers, booleans or text."""

import numpy as np


def are_text(labels: np.ndarray) -> bool:
    return labels.dtype.kind in "OSU"


def as_text(labels: np.ndarray) -> np.ndarray:
    """As a file would have them: a reader gives the label 1 as 1.0."""
    distinct, places = np.unique(labels, return_inverse=True)
    return np.array([_spelled(label) for label in distinct.tolist()], str)[places]


def listed(distinct: np.ndarray) -> str:
    return ", ".join([*as_text(distinct[:5]), *["..."] * (len(distinct) > 5)])


def _spelled(label: object) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return repr(label + 0.0).removesuffix(".0") if isinstance(label, float) else str(label)

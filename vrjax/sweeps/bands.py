"""Confidence intervals over seeds."""

from typing import NamedTuple

import numpy as np


class Band(NamedTuple):
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def student_band(values: np.ndarray, axis: int = 0, confidence: float = 0.95) -> Band:
    """The mean along an axis, and Student's interval for it. With one value, its ends are NaN."""
    from scipy.special import stdtrit

    count, mean = values.shape[axis], values.mean(axis)
    reach = stdtrit(count - 1, (1 + confidence) / 2) * values.std(axis, ddof=1) / count**0.5 if count > 1 else np.nan
    return Band(mean, mean - reach, mean + reach)

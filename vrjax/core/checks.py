"""Argument checks. A traced value cannot be inspected, so only its shape is checked."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

Scalar = float | jax.Array


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def number(name: str, value: Any, *, positive: bool = False, at_least: float = 0, at_most: float = math.inf) -> Scalar:
    """A finite, non-negative setting. It becomes a Python float, so that its type never causes a retrace."""
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be a single number, but has shape {np.shape(value)}.")
    if is_traced(value):
        return value
    if not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    value = float(value)
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}.")
    if value < 0 or (positive and value == 0):
        raise ValueError(f"{name} must be {'positive' if positive else 'non-negative'}, got {value}.")
    if value < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}, got {value}.")
    if value > at_most:
        raise ValueError(f"{name} must be at most {at_most:g}, got {value}.")
    return value


def optional(name: str, **limits: Any) -> Callable[[Any], Scalar | None]:
    """`number` as a converter, for a setting that may be None."""
    return lambda value: None if value is None else number(name, value, **limits)


def whole_number(name: str, value: Any, *, at_most: int = 2**30) -> int:
    """A positive integer that is known while tracing."""
    if is_traced(value):
        raise TypeError(f"{name} sets the shape of arrays, so it cannot be traced.")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if not 1 <= value <= at_most:
        raise ValueError(f"{name} must be between 1 and {at_most}, got {value}.")
    return int(value)


def real_array(name: str, value: Any) -> Any:
    """`value` as a NumPy array of real numbers; a traced array is passed through."""
    if isinstance(value, jax.core.Tracer):
        return value
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "cSUMm":
        raise ValueError(f"{name} must hold real numbers, but has dtype {array.dtype}.")
    return array


def require_finite(name: str, array: Any) -> None:
    if is_traced(array):
        return
    finite = np.isfinite(array)
    if not finite.all():
        position = tuple(int(i) for i in np.argwhere(~finite)[0])
        raise not_finite(name, position, np.asarray(array)[position])


def not_finite(name: str, position: tuple[int, ...], value: Any) -> ValueError:
    what = "NaN" if np.isnan(value) else f"infinite (in {np.asarray(value).dtype})"
    where = f"[{', '.join(map(str, position))}]" if position else ""
    return ValueError(f"{name} must be finite, but {name}{where} is {what}.")


def weight_vector(name: str, value: Any) -> Any:
    """One finite, non-negative number an example, not all zero."""
    weights = real_array(name, value)
    if weights.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {weights.shape}.")
    if not is_traced(weights):
        require_finite(name, weights)
        if (weights < 0).any():
            first = int(np.argmax(weights < 0))
            raise ValueError(f"{name} must be non-negative, but {name}[{first}] is {weights[first]}.")
        if not weights.any():
            raise ValueError(f"{name} is all zero; at least one entry must be positive.")
    return weights

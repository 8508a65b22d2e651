"""Argument checks. A traced value cannot be inspected, so only its shape is checked."""

import math
import numbers
import reprlib
import sys
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from vrjax.core import platform, shards
from vrjax.core.trees import PyTree
from vrjax.core.types import NumpyOrJax

Scalar = float | jax.Array


def is_traced(tree: PyTree) -> bool:
    if type(tree) in (float, int, np.ndarray):
        return False
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def number(name: str, value: Any, *, positive: bool = False, at_least: float = 0, at_most: float = math.inf) -> Scalar:
    """A finite, non-negative setting. It becomes a Python float, so that its type never causes a retrace."""
    if (
        type(value) in (float, int)
        and (value > 0 or not positive)
        and value < math.inf
        and at_least <= value <= at_most
    ):
        return float(value)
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


def is_positive(weight: Scalar) -> bool:
    """Whether it is known to be. A traced one is not."""
    return not is_traced(weight) and bool(weight > 0)


def optional(name: str, **limits: Any) -> Callable[[Scalar | None], Scalar | None]:
    """`number` as a converter, for a setting that may be None."""
    return lambda value: None if value is None else number(name, value, **limits)


def whole_number(name: str, value: Any, *, at_least: int = 1, at_most: int = 2**30) -> int:
    """An integer that is known while tracing."""
    if is_traced(value):
        raise TypeError(f"{name} sets the shape of arrays, so it cannot be traced.")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if not at_least <= value <= at_most:
        raise ValueError(f"{name} must be between {at_least} and {at_most}, got {value}.")
    return int(value)


def require_own_formulas(function: object, base: type, *formulas: str) -> None:
    """A subclass with a new `value` and its parent's `formulas` would minimise the parent's function."""

    def owner(name: str) -> type:
        return next(kind for kind in type(function).__mro__ if name in vars(kind))

    for name in formulas:
        if owner(name) not in (base, owner("value")) and issubclass(owner("value"), owner(name)):
            raise TypeError(
                f"{type(function).__name__} has a value of its own, but inherits the {name} of another function. "
                f"Define {name} too, or subclass {base.__name__} itself."
            )


def plain_array(name: str, value: Any) -> np.ndarray:
    """`np.asarray`, which by itself would drop a mask, and would wrap a sparse matrix as one object."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.names is None and np.ma.is_masked(value):
        raise ValueError(f"{_entry(name, np.argwhere(value.mask)[0])} is masked. Fill it in, or drop its row.")
    if hasattr(type(value), "nnz"):
        raise ValueError(f"{name} must be a dense array, but is a {type(value).__name__}.")
    if shards.is_spread(value) and not value.is_fully_addressable:
        raise ValueError(
            f"{name} is spread over several processes, and cannot be read whole. A problem takes such arrays outside "
            "jit, as its data, and with the data's rows split over a mesh."
        )
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def is_frame(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def is_missing(value: object) -> bool:
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return True
    differs = value != value  # as NaN and NaT do
    return isinstance(differs, bool | np.bool_) and bool(differs)


def real_array(name: str, value: Any, remedy_for_text: str = "") -> Any:
    """`value` as a NumPy array of real numbers, with NaN for what is missing; a traced array is passed through."""
    if isinstance(value, jax.core.Tracer):
        return value
    if is_frame(value) and not all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in value.dtypes):
        # Taken whole, mixed columns would become one Python object an entry, and an error could not name its column.
        return np.stack(
            [real_array(f"{name}[{label!r}]", column, remedy_for_text) for label, column in value.items()]
        ).T
    array = plain_array(name, value)
    if array.dtype.kind == "O":
        return _floats_of_objects(name, array, remedy_for_text)
    if array.dtype.kind in "cSUTMm" or array.dtype.type in (np.void, np.record):
        what = "text" if array.dtype.kind in "SUT" else f"the dtype {array.dtype}"
        raise ValueError(f"{name} must hold real numbers, but has {what}." + remedy_for_text * (what == "text"))
    return array


def _floats_of_objects(name: str, array: np.ndarray, remedy_for_text: str) -> np.ndarray:
    real = (numbers.Real, np.bool_, Decimal)
    if all(issubclass(kind, real) for kind in set(map(type, array.flat))):
        return array.astype(np.float64)
    floats = np.full(array.shape, np.nan)
    for position, value in np.ndenumerate(array):
        if isinstance(value, real) or (isinstance(value, np.ndarray | jax.Array) and value.ndim == 0):
            floats[position] = value
        elif not position or not is_missing(value):
            found = f"{_entry(name, position)} is {reprlib.repr(value)}."
            raise ValueError(f"{name} must hold real numbers, but {found}" + remedy_for_text * isinstance(value, str))
    return floats


def _entry(name: str, position: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, position))}]" if len(position) else name


def require_finite(name: str, array: NumpyOrJax) -> None:
    if is_traced(array):
        return
    if shards.is_spread(array):
        if found := shards.first_not_finite(array):
            raise not_finite(name, *found)
        return
    if platform.is_large_on_a_chip(array):
        with jax.ensure_compile_time_eval():
            if _is_finite(array):
                return
    values = np.asarray(array)
    with np.errstate(all="ignore"):
        if values.size > 2**20 and np.isfinite(values.sum()):  # one reading, and no flag for each entry
            return
    finite = np.isfinite(values)
    if not finite.all():
        position = tuple(int(i) for i in np.argwhere(~finite)[0])
        raise not_finite(name, position, values[position])


@jax.jit
def _is_finite(array: jax.Array) -> jax.Array:
    return jax.numpy.isfinite(array).all()


def not_finite(name: str, position: tuple[int, ...], value: NumpyOrJax) -> ValueError:
    what = "NaN" if np.isnan(value) else f"infinite (in {np.asarray(value).dtype})"
    return ValueError(f"{name} must be finite, but {_entry(name, position)} is {what}.")


def negative(name: str, position: int, value: object) -> ValueError:
    return ValueError(f"{name} must be non-negative, but {name}[{position}] is {value}.")


def all_zero(name: str) -> ValueError:
    return ValueError(f"{name} is all zero; at least one entry must be positive.")


def weight_vector(name: str, value: object) -> Any:
    """One finite, non-negative number an example, not all zero."""
    weights = real_array(name, value)
    if weights.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {weights.shape}.")
    if not is_traced(weights):
        require_finite(name, weights)
        if (weights < 0).any():
            first = int(np.argmax(weights < 0))
            raise negative(name, first, weights[first])
        if not weights.any():
            raise all_zero(name)
    return weights

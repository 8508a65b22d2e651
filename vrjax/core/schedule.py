"""Settings that are a number or a function of the step count."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from vrjax.core import checks
from vrjax.core.arrays import xp
from vrjax.core.trees import PyTree


class Schedule(eqx.Module):
    """A function of the step count, kept out of the leaves."""

    function: Callable[[Array], checks.Scalar] = eqx.field(static=True)


class _TracedSchedule(Schedule):
    """One that reads traced values. They are its leaves, so that transformations see them."""

    function: Callable[[Array], checks.Scalar]


Setting = checks.Scalar | Schedule | Callable[[Array], checks.Scalar]


def number_or_schedule(name: str, value: Setting, **limits: Any) -> checks.Scalar | Schedule:
    if isinstance(value, Schedule):
        return value
    return _schedule(value) if callable(value) else checks.number(name, value, **limits)


def _schedule(function: Callable[[Array], checks.Scalar]) -> Schedule:
    def on_values(values: PyTree, count: Array) -> checks.Scalar:
        return eqx.combine(values, code)(xp.asarray(count, np.int32))

    try:
        traced = eqx.filter_closure_convert(lambda count: function(count), np.zeros((), np.int32))
    except Exception:  # it may be for plain counts alone, and if not, its first use says what is wrong
        return Schedule(function)
    values, code = eqx.partition(traced, eqx.is_array)
    return _TracedSchedule(jax.tree_util.Partial(on_values, values)) if checks.is_traced(values) else Schedule(function)


def value_at(setting: Setting, count: Array, dtype: DTypeLike) -> Array:
    return xp.asarray(setting.function(count) if isinstance(setting, Schedule) else setting).astype(dtype)

"""Settings that are a number or a function of the step count."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jax import Array

from vrjax.core import checks
from vrjax.core.arrays import xp


class Schedule(eqx.Module):
    """A function of the step count, kept out of the leaves."""

    function: Callable[[Array], Any] = eqx.field(static=True)


def number_or_schedule(name: str, value: Any, **limits: Any) -> Any:
    if isinstance(value, Schedule):
        return value
    return Schedule(value) if callable(value) else checks.number(name, value, **limits)


def value_at(setting: Any, count: Array, dtype: Any) -> Array:
    return xp.asarray(setting.function(count) if isinstance(setting, Schedule) else setting).astype(dtype)

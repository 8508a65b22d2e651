"""Settings that are a number or a function of the step count."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jax import Array
from jax.typing import DTypeLike

from vrjax.core import checks
from vrjax.core.arrays import xp


class Schedule(eqx.Module):
    """A function of the step count, kept out of the leaves."""

    function: Callable[[Array], checks.Scalar] = eqx.field(static=True)


Setting = checks.Scalar | Schedule | Callable[[Array], checks.Scalar]


def number_or_schedule(name: str, value: Setting, **limits: Any) -> checks.Scalar | Schedule:
    if isinstance(value, Schedule):
        return value
    return Schedule(value) if callable(value) else checks.number(name, value, **limits)


def value_at(setting: Setting, count: Array, dtype: DTypeLike) -> Array:
    return xp.asarray(setting.function(count) if isinstance(setting, Schedule) else setting).astype(dtype)

"""Finds the settings that a grid names, and checks its values."""

import dataclasses
import numbers
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np

from vrjax.core import checks
from vrjax.core.modules import Path, at_path, with_field
from vrjax.core.schedule import Schedule
from vrjax.core.trees import PyTree
from vrjax.core.types import Data
from vrjax.methods.parts.base import Method
from vrjax.problems.base import Problem


class Axis(NamedTuple):
    name: str
    path: Path
    values: np.ndarray
    is_static: bool  # it sets shapes, so each value needs a program of its own

    @property
    def changes_problem(self) -> bool:
        return self.path[0] == "problem"


def fields(module: PyTree, path: Path) -> Iterator[tuple[Path, dataclasses.Field, object]]:
    """Every field of a module, and of the modules inside it. A dict's field may describe `each` of its entries."""
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        yield (*path, field.name), field, value
        if isinstance(value, eqx.Module) and not isinstance(value, Schedule):
            yield from fields(value, (*path, field.name))
        for name, entry in value.items() if "each" in field.metadata else ():
            yield (*path, field.name, name), field.metadata["each"](name, entry), entry


def axes_of(grid: Mapping[str, Data], problem: Problem, method: Method) -> list[Axis]:
    if not isinstance(grid, Mapping):
        raise TypeError(f'grid must map names to values, as in {{"step_size": [0.1, 1.0]}}; got {type(grid).__name__}.')
    found = [*fields(problem, ("problem",)), *fields(method, ("method",))]
    settings = {path: field for path, field, value in found if _is_setting(path, field, value)}
    axes = [_axis(name, values, settings, method.name) for name, values in grid.items()]
    if len({axis.path for axis in axes}) < len(axes):
        raise ValueError(f"The grid names one setting twice: {list(grid)}.")
    return axes


def check_owner(job: object, path: Path) -> None:
    """Make the checks that involve several fields, such as a box's two ends, of the module that holds a setting."""
    owner = at_path(job, path[:-1])
    if hasattr(owner, "__check_init__"):
        for field in dataclasses.fields(owner):
            if "converter" in field.metadata:
                owner = with_field(owner, (field.name,), field.metadata["converter"](getattr(owner, field.name)))
        owner.__check_init__()


def values_of(name: str, values: Data) -> np.ndarray:
    if checks.is_traced(values):
        raise TypeError(f"sweep runs on the host, so {name} cannot be traced. Inside jit, use jax.vmap of solve.")
    values = checks.real_array(f"The axis {name!r}", values)
    if values.ndim != 1:
        raise ValueError(f"The axis {name!r} must be a list of numbers, but has shape {values.shape}.")
    if len(values) == 0:
        raise ValueError(f"The axis {name!r} is empty.")
    return values


def _is_setting(path: Path, field: dataclasses.Field, value: PyTree) -> bool:
    is_fixed = field.metadata.get("static") and (path[0] == "problem" or field.metadata.get("is_fixed"))
    if "converter" not in field.metadata and (value is None or is_fixed):
        return False
    is_number = isinstance(value, numbers.Real) or (eqx.is_array(value) and value.ndim == 0)
    return not isinstance(value, bool) and (value is None or is_number or isinstance(value, Schedule))


def _axis(name: str, values: Data, settings: dict[Path, dataclasses.Field], method_name: str) -> Axis:
    parts = tuple(str(name).split("."))
    matches = [path for path in settings if path[-len(parts) :] == parts]
    if not matches:
        known = ", ".join(dict.fromkeys(path[-1] for path in settings))
        if any("numbers" in path for path in settings):
            known += ", and any numeric keyword of its optimiser"
        raise ValueError(f"The grid names {name!r}, which {method_name} on this problem does not have. It has {known}.")
    if len(matches) > 1:
        raise ValueError(f"The grid name {name!r} is ambiguous. Write {' or '.join(map('.'.join, matches))}.")
    metadata = settings[matches[0]].metadata
    convert = metadata.get("converter", lambda value: value)
    converted = np.array([convert(value) for value in values_of(name, values).tolist()])
    return Axis(name, matches[0], converted, bool(metadata.get("static")))

"""Finds the settings that a grid names, and checks its values."""

import dataclasses
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, NoReturn

import equinox as eqx
import numpy as np

from vrjax.core import checks
from vrjax.core.modules import Path, at_path, snake_name, with_field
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


class Choices(NamedTuple):
    path: Path  # within the method
    values: list[PyTree]
    labels: np.ndarray
    firsts: np.ndarray  # for each value, the place of the first that equals it


def fields(module: PyTree, path: Path) -> Iterator[tuple[Path, dataclasses.Field, object]]:
    """Every field of a module, and of the modules inside it. A dict's field may describe `each` of its entries."""
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        yield (*path, field.name), field, value
        if isinstance(value, eqx.Module) and not isinstance(value, Schedule):
            yield from fields(value, (*path, field.name))
        for name, entry in value.items() if "each" in field.metadata else ():
            yield (*path, field.name, name), field.metadata["each"](name, entry), entry


def axes_of(grid: Mapping[str, Data], problem: Problem, method: Method, may_lack: bool = False) -> list[Axis]:
    """With `may_lack`, the names that neither has are left out."""
    settings, axes = _numeric(problem, method), []
    for name, values in grid.items():
        if path := _named(name, settings):
            metadata = settings[path].metadata
            convert = metadata.get("converter", lambda value: value)
            given = values_of(name, values).tolist()
            convert(max(given, key=lambda value: value % 1 != 0))  # a fraction has made floats of the whole numbers
            converted = np.array([convert(value) for value in given])
            axes.append(Axis(name, path, converted, bool(metadata.get("static"))))
        elif not may_lack:
            refuse(name, problem, [method])
    if len({axis.path for axis in axes}) < len(axes):
        raise ValueError(f"The grid names one setting twice: {list(grid)}.")
    return axes


def has(name: str, method: Method | None = None, problem: Problem | None = None) -> bool:
    """Whether it is a numeric setting of either."""
    return _named(name, _numeric(problem, method)) is not None


def refuse(name: str, problem: Problem, methods: Iterable[Method]) -> NoReturn:
    settings = [path for method in methods for path in _numeric(problem, method)]
    known = ", ".join(dict.fromkeys(path[-1] for path in settings))
    known += ", and any keyword of its optimiser" * any("numbers" in path for path in settings)
    whose = " or ".join(dict.fromkeys(method.name for method in methods))
    raise ValueError(f"The grid names {name!r}, but the settings of this problem and of {whose} are {known}.")


def choices(name: str, values: PyTree, method: Method) -> Choices | None:
    """The values of a method's setting that are not all numbers, such as samplers. A dict gives them labels."""
    found = {path: (field, x) for path, field, x in fields(method, ("method",)) if not field.metadata.get("is_fixed")}
    entries = list(values.values() if isinstance(values, Mapping) else values)
    are_parts = isinstance(values, Mapping) or any(
        x is None or callable(x) or isinstance(x, eqx.Module) for x in entries
    )
    found = {path: own for path, own in found.items() if are_parts or isinstance(own[1], bool | str)}
    if (path := _named(name, found)) is None:
        return None
    field, present = found[path]
    entries = [x.item() if isinstance(x, np.generic) else x for x in entries]
    if isinstance(present, bool) and not all(isinstance(x, bool) for x in entries):
        raise TypeError(f"The axis {name!r} takes True and False, got {entries}.")
    firsts = np.array([next(k for k, other in enumerate(entries) if _is_same(x, other)) for x in entries])
    labels = list(map(str, values)) if isinstance(values, Mapping) else _labels(entries, firsts)
    return Choices(path[1:], list(map(field.metadata.get("converter", lambda x: x), entries)), np.array(labels), firsts)


def with_choice(method: Method, path: Path, value: object) -> Method:
    method = with_field(method, path, value)
    check_owner(method, path)
    return method


def length_of(name: str, values: PyTree) -> int:
    """Of a list of anything."""
    is_plain = isinstance(values, Mapping | list | tuple) and values and not checks.is_traced(values)
    is_vector = getattr(values, "ndim", 0) == 1 and np.size(values) > 0
    return len(values) if is_plain or is_vector else len(values_of(name, values))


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
    values = checks.real_array(f"grid[{name!r}]", values)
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


def _numeric(problem: Problem | None, method: Method | None) -> dict[Path, dataclasses.Field]:
    owners = {name: part for name, part in (("problem", problem), ("method", method)) if part is not None}
    found = (each for name, owner in owners.items() for each in fields(owner, (name,)))
    return {path: field for path, field, value in found if _is_setting(path, field, value)}


def _named(name: str, paths: Iterable[Path]) -> Path | None:
    parts = tuple(str(name).split("."))
    matches = [path for path in paths if path[-len(parts) :] == parts]
    if len(matches) > 1:
        raise ValueError(f"The grid name {name!r} is ambiguous. Write {' or '.join(map('.'.join, matches))}.")
    return matches[0] if matches else None


def _is_same(a: object, b: object) -> bool:
    return a is b or (type(a) is type(b) and bool(eqx.tree_equal(a, b)))


def _labels(entries: list[PyTree], firsts: np.ndarray) -> list[PyTree]:
    """A part goes by its class's name, and is numbered if that does not tell it from the others."""
    if all(isinstance(x, bool) for x in entries):
        return entries
    names = [snake_name(x) if isinstance(x, eqx.Module) else getattr(x, "__name__", str(x)) for x in entries]
    namesakes = {name: sorted({k for k in firsts if names[k] == name}) for name in names}
    return [
        f"{name} {namesakes[name].index(first) + 1}" if namesakes[name][1:] else name
        for name, first in zip(names, firsts, strict=True)
    ]

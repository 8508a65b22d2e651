"""Changed copies of Equinox modules."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx

from vrjax.core.trees import PyTree

Path = tuple[str, ...]  # of fields
ModuleT = TypeVar("ModuleT")


@functools.cache
def _fields_to_store(kind: type) -> tuple[str, ...] | None:
    """Their names, unless making the module does more than to store them."""
    fields = dataclasses.fields(kind)
    is_checked = any("converter" in field.metadata or field.kw_only for field in fields)
    is_checked |= hasattr(kind, "__check_init__") or hasattr(kind, "__post_init__") or inspect.isabstract(kind)
    return None if is_checked else tuple(field.name for field in fields)


if TYPE_CHECKING:
    Plain = eqx.Module
else:

    class _PlainMeta(type(eqx.Module)):
        def __call__(cls: Any, *values: object, **named: object) -> Any:
            if named or (names := _fields_to_store(cls)) is None or len(values) != len(names):
                return super().__call__(*values, **named)
            module = object.__new__(cls)
            vars(module).update(zip(names, values, strict=True))
            return module

    class Plain(eqx.Module, metaclass=_PlainMeta):
        """A module without Equinox's checks and bound methods, which on the host take longer than the work."""

        __getattribute__ = object.__getattribute__


def recast(module: PyTree, kind: type, **changes: object) -> PyTree:
    """The module's fields in a subclass, or those that a base class has in that."""
    return kind(**{name: getattr(module, name) for name in _shared_fields(module.__class__, kind)} | changes)


@functools.lru_cache(256)
def _shared_fields(one: type, other: type) -> set[str]:
    return {field.name for field in dataclasses.fields(one)} & {field.name for field in dataclasses.fields(other)}


def changed(module: PyTree, kind: type | None = None, /, **changes: object) -> PyTree:
    """`replace`, perhaps into a subclass with the same fields. Nothing is converted or checked, so it is quick."""
    copy: Any = object.__new__(kind or type(module))  # a module's own would put it on a list of Equinox's for ever
    object.__getattribute__(copy, "__dict__").update(vars(module), **changes)
    return copy


def at_path(module: object, path: Path) -> PyTree:
    return functools.reduce(getattr, path, module)


def with_fields(module: ModuleT, values: Mapping[Path, object]) -> ModuleT:
    for path, value in values.items():
        module = with_field(module, path, value)
    return module


def with_field(module: PyTree, path: Path, value: object) -> PyTree:
    """A copy with the field at `path` replaced, static or not. Nothing is converted or checked."""
    if isinstance(module, dict):
        return type(module)(module | {path[0]: value})
    value = with_field(getattr(module, path[0]), path[1:], value) if path[1:] else value
    if isinstance(module, eqx.Module):
        return changed(module, **{path[0]: value})
    return type(module)(**vars(module) | {path[0]: value})


def snake_name(module: eqx.Module) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(module).__name__).lower()


def settings_of(module: object) -> dict[str, object]:
    """The arguments that would make this module again. Anything else has none."""
    names = inspect.signature(type(module).__init__).parameters if isinstance(module, eqx.Module) else ()
    return {name: getattr(module, name) for name in names if hasattr(module, name)}


def with_setting(module: PyTree, path: list[str], value: object, owner: str) -> PyTree:
    """A copy that is made anew, and so is checked, with the argument at `path` replaced."""
    settings, name = settings_of(module), path[0]
    if name not in settings:
        raise ValueError(f"{owner}={module!r} has no setting {name!r}. It has: {', '.join(settings) or 'none'}.")
    return type(module)(**settings | {name: with_setting(settings[name], path[1:], value, name) if path[1:] else value})

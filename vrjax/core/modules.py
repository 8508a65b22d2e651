"""Changed copies of Equinox modules."""

import dataclasses
import inspect
from typing import Any

import equinox as eqx


def recast(module: Any, kind: type, **changes: Any) -> Any:
    """The module's fields in a subclass, or those that a base class has in that."""
    names = {field.name for field in dataclasses.fields(module)} & {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: getattr(module, name) for name in names} | changes)


def with_field(module: Any, path: tuple[str, ...], value: Any) -> Any:
    """A copy with the field at `path` replaced, static or not. Nothing is converted or checked."""
    if isinstance(module, dict):
        return type(module)(module | {path[0]: value})
    # A module's own `__new__` would put it on a list of Equinox's for ever.
    changed = object.__new__(type(module)) if isinstance(module, eqx.Module) else type(module)()
    vars(changed).update(vars(module))
    object.__setattr__(changed, path[0], with_field(getattr(module, path[0]), path[1:], value) if path[1:] else value)
    return changed


def settings_of(module: Any) -> dict[str, Any]:
    """The arguments that would make this module again. Anything else has none."""
    names = inspect.signature(type(module).__init__).parameters if isinstance(module, eqx.Module) else ()
    return {name: getattr(module, name) for name in names if hasattr(module, name)}


def with_setting(module: Any, path: list[str], value: Any, owner: str) -> Any:
    """A copy that is made anew, and so is checked, with the argument at `path` replaced."""
    settings, name = settings_of(module), path[0]
    if name not in settings:
        raise ValueError(f"{owner}={module!r} has no setting {name!r}. It has: {', '.join(settings) or 'none'}.")
    return type(module)(**settings | {name: with_setting(settings[name], path[1:], value, name) if path[1:] else value})

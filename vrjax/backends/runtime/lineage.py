"""Reads from a trace that is under way how some arrays were made from others.

It follows the tracers' record of their parents, which is not public. Without it, nothing is known.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.core import Tracer

from vrjax.backends.runtime import fingerprint
from vrjax.backends.runtime.jaxprs import jaxprs_in_params

_MOVING = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy device_put name pvary reshape reshard select_n
    sharding_constraint slice split squeeze stop_gradient transpose""".split()  # noqa: SIM905
)
_ORDERING = {"lt", "le", "gt", "ge"}
_SHIFTING, _SCALING = {"add", "add_any", "sub"}, {"mul": 1, "div": -1}


class Relation(NamedTuple):
    """If it is affine, an array is a source's entries times some factors, plus something independent of the sources."""

    is_affine: bool = True
    factors: tuple[tuple[Any, int], ...] | None = ()  # numbers with their exponents; None if they are not known


def relations(arrays: Sequence[Any], sources: Sequence[Any]) -> list[Relation]:
    """For those of the arrays that are seen to depend on the sources."""
    found: dict[int, Relation | None] = {id(_bare(source)): Relation() for source in sources}
    waiting = list(ends := [_bare(array) for array in arrays])
    while waiting:  # a chain may be longer than Python's stack
        node = waiting[-1]
        inputs = [] if id(node) in found else _inputs(node)
        if unseen := [own for own in inputs if id(own) not in found]:
            waiting += unseen
            continue
        if id(waiting.pop()) not in found:
            found[id(node)] = _joined(node, inputs, [found[id(own)] for own in inputs])
    return [relation for end in ends if (relation := found[id(end)]) is not None]


def _bare(array: Any) -> Any:
    """Beneath `vmap` and derivatives, and outside any branch that closes over it."""
    while isinstance(array, Tracer) and getattr(array, "parent", None) is None:
        inner = (
            array.get_const() if hasattr(array, "get_const") else getattr(array, x, None) for x in ("primal", "val")
        )
        if (outer := next((own for own in inner if isinstance(own, Tracer)), array)) is array:
            break
        array = outer
    return array


def _inputs(node: Any) -> list[Any]:
    return list(map(_bare, getattr(getattr(node, "parent", None), "in_tracers", ())))


def _is_float(node: Any) -> bool:
    return jnp.issubdtype(getattr(node.aval, "dtype", bool), jnp.inexact)


def _joined(node: Any, inputs: list[Any], own: list[Relation | None]) -> Relation | None:
    if not (dependent := [relation for relation in own if relation is not None]):
        return None
    name, first, is_alone = node.parent.primitive.name, dependent[0], len(dependent) == 1
    if not _is_float(node):  # a choice by size is clipping, but a check for NaN or overflow leaves good steps alone
        is_passed_on = any(found and not _is_float(x) for x, found in zip(inputs, own, strict=True))
        return Relation(False) if name in _ORDERING or is_passed_on else None
    if not all(relation.is_affine for relation in dependent):
        return Relation(False)
    if name == "jit":
        steps = (x for inner in jaxprs_in_params(node.parent.params) for x in fingerprint.operations(inner))
        names = {step.primitive.name for step in steps if any(map(_is_float, step.outvars))} - _MOVING - {"jit"}
        return Relation(names <= {*_SHIFTING, *_SCALING}, None if names & _SCALING.keys() else first.factors)
    is_upright = is_alone and (own[0] is not None or name not in ("sub", "div"))
    if name in _SCALING and is_upright:
        other = inputs[own.index(None)]
        is_known = first.factors is not None and other.shape == ()
        return Relation(True, (*(first.factors or ()), (other, _SCALING[name])) if is_known else None)
    return first if name in _MOVING or (name in _SHIFTING and is_upright) else Relation(False)

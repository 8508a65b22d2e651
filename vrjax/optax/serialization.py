"""Teaches `flax.serialization` the modules in an optimiser's state. It knows tuples and dicts, but not all pytrees."""

import functools
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp

from vrjax.core.trees import PyTree


def known_to_flax(state: PyTree) -> PyTree:
    """The same state, once Flax knows its types. To save or restore one, its optimiser's `init` must have run."""
    flax = _serialization()
    for node in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, eqx.Module)):
        if flax and isinstance(node, eqx.Module) and not flax.is_serializable(node):
            flax.register_serialization_state(type(node), _by_path, _restored)
    return state


@functools.cache
def _serialization() -> ModuleType | None:
    try:
        from flax import serialization
    except Exception:  # absent, or too old for this JAX: either way the user is not saving with it
        return None
    return serialization


def _by_path(module: eqx.Module) -> dict[str, PyTree]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(module)}


def _restored(like: eqx.Module, stored: dict[str, PyTree]) -> eqx.Module:
    found, wanted = ({path: jnp.shape(leaf) for path, leaf in leaves.items()} for leaves in (stored, _by_path(like)))
    if found != wanted:
        raise ValueError(f"The stored {type(like).__name__} has the arrays {found}, but this one has {wanted}.")
    return jax.tree.unflatten(jax.tree.structure(like), [jnp.asarray(stored[path]) for path in wanted])

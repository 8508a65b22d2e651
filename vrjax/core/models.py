"""Tells a model's parameters from its statistics and random streams, as the model's own library does."""

import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from vrjax.core.frozen import Frozen
from vrjax.core.trees import PyTree

# Only the usual names, since a dict that has "params" need not be Linen's, and the rest of it may be parameters too.
_LINEN_STATE = ("batch_stats", "cache", "constants", "consts", "intermediates", "perturbations", "spectral_stats")


class Tied(Frozen):
    """For an NNX model that has one variable in several places. As a pytree it would have a copy in each."""

    firsts: tuple[int, ...] = eqx.field(static=True)  # for each place, the first with the same variable

    def thaw(self, *parts: PyTree) -> PyTree:
        return self.tie(super().thaw(*parts))

    def tie(self, tree: PyTree) -> PyTree:
        found = variables(tree)
        firsts = iter(self.firsts)
        return map_variables(lambda _: found[next(firsts)], tree)


def split(model: PyTree, wrt: PyTree = None) -> tuple[PyTree, Frozen]:
    """What is trained, and the rest, whose `thaw` joins the two.

    The first has a place for every floating-point array, as gradients and stored states do. An array that is no
    parameter is zero there, and `thaw` takes it from the rest, so no gradient or penalty reaches it.
    """
    given, model = variables(model), _as_arrays(model)
    leaves, structure = jax.tree.flatten(model)
    marks = list(zip(leaves, parameter_marks(model, wrt), strict=True))
    trained = [(x if own else jnp.zeros_like(x)) if eqx.is_inexact_array(x) else None for x, own in marks]
    others = [None if own and eqx.is_inexact_array(x) else x for x, own in marks]
    trainable, rest = jax.tree.unflatten(structure, trained), Frozen.of(jax.tree.unflatten(structure, others))
    places: dict[int, int] = {}
    firsts = tuple(places.setdefault(id(variable), place) for place, variable in enumerate(given))
    if len(places) == len(given):
        return trainable, rest
    is_first = iter(first == place for place, first in enumerate(firsts))
    trainable = map_variables(lambda node: node if next(is_first) else jax.tree.map(jnp.zeros_like, node), trainable)
    return trainable, Tied(rest.arrays, rest.others, rest.structure, firsts)


def trained_size(model: PyTree, wrt: PyTree = None) -> int:
    seen: set[int] = set()

    def once(variable: PyTree) -> PyTree:
        is_tied = id(variable) in seen
        seen.add(id(variable))
        return jax.tree.map(lambda _: 0, variable) if is_tied else variable

    leaves = zip(jax.tree.leaves(_as_arrays(map_variables(once, model))), parameter_marks(model, wrt), strict=True)
    return sum(leaf.size for leaf, is_trained in leaves if is_trained and eqx.is_inexact_array(leaf))


def _chosen(model: PyTree, wrt: PyTree) -> list[bool]:
    """For each leaf, whether an NNX filter picks it; or else an optax mask, which is a prefix of booleans."""
    if variables(model):
        picks = nnx().filterlib.to_predicate(wrt)
        nodes = jax.tree.leaves_with_path(model, is_leaf=lambda node: is_nnx(node, "Variable"))
        names = (
            [next(getattr(x, y) for y in ("key", "name", "idx") if hasattr(x, y)) for x in path] for path, _ in nodes
        )
        pairs = zip(names, (node for _, node in nodes), strict=True)
        return [bool(picks(tuple(path), node)) for path, node in pairs for _ in jax.tree.leaves(node)]
    mask = wrt(model) if callable(wrt) and jax.tree_util.all_leaves([wrt]) else wrt
    flags, structure = jax.tree.flatten(mask, is_leaf=lambda node: node is None)
    if not all(isinstance(flag, bool | np.bool_ | None) for flag in flags):
        raise TypeError(f"wrt must be a tree of booleans, as optax.masked takes, but it holds {flags[:5]}.")
    try:
        parts = structure.flatten_up_to(model)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(f"wrt must have the structure of the params, or of their outer levels. {error}") from None
    return [bool(flag) for flag, part in zip(flags, parts, strict=True) for _ in jax.tree.leaves(part)]


def parameter_marks(model: PyTree, wrt: PyTree = None) -> list[bool]:
    """For each leaf, whether it may be trained."""
    has_params = any(is_nnx(variable, "Param") for variable in variables(model))

    def marks(node: PyTree, otherwise: bool) -> list[bool]:
        if is_nnx(node, "Variable"):
            is_trained = is_nnx(node, "Param") if has_params else not is_nnx(node, "BatchStat")
            return [is_trained] * len(jax.tree.leaves(node))
        if isinstance(node, eqx.nn.State | eqx.nn.StateIndex):
            return [False] * len(jax.tree.leaves(node))
        if node is None or jax.tree_util.all_leaves([node]):
            return [] if node is None else [otherwise]
        children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
        names = [getattr(path[0], "key", None) for path, _ in children]
        otherwise = otherwise and not (has_params and is_nnx(node, "Module"))
        is_statistic = ["params" in names and name in _LINEN_STATE for name in names]
        return [
            mark
            for (_, child), is_fixed in zip(children, is_statistic, strict=True)
            for mark in marks(child, otherwise and not is_fixed)
        ]

    found = marks(model, True)
    return found if wrt is None else [all(pair) for pair in zip(found, _chosen(model, wrt), strict=True)]


def integer_parameters(model: PyTree) -> list[str]:
    """The paths of the integers that stand where a parameter could. Inside a module, a bare one is a setting."""
    bare = {path for path, _ in jax.tree.leaves_with_path(model, is_leaf=lambda node: isinstance(node, eqx.Module))}
    return [
        jax.tree_util.keystr(path)
        for (path, leaf), may_train in zip(jax.tree.leaves_with_path(model), parameter_marks(model), strict=True)
        if may_train and (leaf.dtype.kind == "i" if _is_plain_array(leaf) else type(leaf) is int and path in bare)
    ]


def _is_plain_array(leaf: PyTree) -> bool:
    return eqx.is_array(leaf) and isinstance(leaf.dtype, np.dtype)  # a random key's is not


def nnx() -> Any:
    """Flax NNX, if the user has imported it."""
    return sys.modules.get("flax.nnx")


def is_nnx(node: PyTree, kind: str) -> bool:
    return nnx() is not None and isinstance(node, getattr(nnx(), kind))


def variables(model: PyTree) -> list[PyTree]:
    """The NNX variables, in the order of the leaves."""
    nodes = jax.tree.leaves(model, is_leaf=lambda node: is_nnx(node, "Variable"))
    return [node for node in nodes if is_nnx(node, "Variable")]


def map_variables(change: Callable[[PyTree], PyTree], model: PyTree) -> PyTree:
    return jax.tree.map(
        lambda node: change(node) if is_nnx(node, "Variable") else node,
        model,
        is_leaf=lambda node: is_nnx(node, "Variable"),
    )


def pure(model: PyTree) -> PyTree:
    """With each NNX variable's value in its place."""
    return map_variables(lambda variable: variable.get_value(), model)


def call(function: Callable[..., PyTree], model: PyTree, *inputs: PyTree) -> tuple[PyTree, dict[int, PyTree]]:
    """The function's output, and the new values of the NNX variables that it changed, by their places."""
    held = variables(model)
    before = [variable.get_value() for variable in held]
    output = function(model, *inputs)
    after = [variable.get_value() for variable in held]
    # nnx.scan and nnx.remat write every parameter back as it was.
    changed = (place for place, new in enumerate(after) if new is not before[place])
    return output, {place: after[place] for place in changed if not is_nnx(held[place], "Param")}


def fold_into_streams(model: PyTree, salt: jax.Array) -> None:
    """Give an NNX model other random numbers, in place. Stacked layers have a key each."""
    for stream in {id(x): x for x in variables(model) if is_nnx(x, "RngKey")}.values():
        keys = stream.get_value()
        stream.set_value(jax.vmap(jax.random.fold_in, (0, None))(keys.ravel(), salt).reshape(keys.shape))


def _as_arrays(params: PyTree) -> PyTree:
    """A bare Python float is a parameter. Inside a module it is a setting, such as a dropout rate.

    A mutable array, as from `nnx.var_defaults(ref=True)`, is read, so that a copy of the model has values of its own.
    """
    params = jax.tree.map(lambda leaf: leaf[...] if isinstance(leaf, jax.Ref) else leaf, params)
    return jax.tree.map(
        lambda leaf: jax.device_put(np.asarray(leaf, float)) if isinstance(leaf, float) else leaf,
        params,
        is_leaf=lambda node: isinstance(node, eqx.Module),
    )

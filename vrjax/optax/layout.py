"""Moves arrays between the model's pytree and the one that an optimiser works on, which a wrapper may have changed."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import PyTreeDef

from vrjax.core import models
from vrjax.core.frozen import Frozen
from vrjax.core.trees import PyTree


class Layout(NamedTuple):
    from_model: Callable[[PyTree], PyTree]
    model: PyTree

    def to_model(self, tree: PyTree) -> PyTree:
        """`from_model` only picks and moves entries, so its transpose puts them back."""
        dtypes = {leaf.dtype for leaf in jax.tree.leaves(tree)}
        own = {leaf.dtype for leaf in jax.tree.leaves(self.model)}
        is_widened = min(dtype.itemsize for dtype in dtypes) > min(dtype.itemsize for dtype in own)
        like = jax.tree.map(lambda x: x.astype(jnp.promote_types(x.dtype, "float32")) if is_widened else x, self.model)
        out, back = jax.vjp(self.from_model, like)
        return back(jax.tree.map(lambda leaf, wanted: leaf.astype(wanted.dtype), tree, out))[0]


def find(tree: PyTree, model: PyTree, rest: Frozen) -> Layout:
    """The layout of `tree`: the model's own, or what `partition`, `flatten` or `nnx.Optimizer` makes of it."""
    wanted = _shapes(tree)
    for view in _views(model, rest):
        for arrange in (_part_like, _flat):

            def from_model(whole: PyTree, view: Callable = view, arrange: Callable = arrange) -> PyTree:
                return arrange(tree, view(whole))

            try:
                if _shapes(jax.eval_shape(from_model, model)) == wanted:
                    return Layout(from_model, model)
            except (ValueError, TypeError):  # another structure
                continue
    raise ValueError(
        "The params given to weighted_grad must have the structure of the optimiser's, but have the shapes "
        f"{_shapes(model)[1]} against {wanted[1]}. To train a part of an NNX model, give weighted_grad the "
        "optimiser's wrt=. Put optax.flatten outside optax.partition or masked, not inside."
    )


def is_part(tree: PyTree) -> bool:
    return any(map(_is_masked, jax.tree.leaves(tree, is_leaf=_is_masked)))


def _is_masked(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)


def _views(model: PyTree, rest: Frozen) -> Iterator[Callable[[PyTree], PyTree]]:
    def parameters(whole: PyTree) -> PyTree:
        return models.nnx().state(rest.tie(whole), models.nnx().Param)

    def trained(whole: PyTree) -> PyTree:
        own = {*map(id, jax.tree.leaves(whole))}
        return models.nnx().state(rest.thaw(whole), lambda _, x: any(id(leaf) in own for leaf in jax.tree.leaves(x)))

    yield rest.tie
    if models.variables(model):
        yield from (parameters, lambda whole: models.pure(rest.tie(whole)))
        yield from (lambda whole: models.pure(parameters(whole)), trained, lambda whole: models.pure(trained(whole)))


def _part_like(tree: PyTree, whole: PyTree) -> PyTree:
    return jax.tree.map(lambda own, leaf: own if _is_masked(own) else leaf, tree, whole, is_leaf=_is_masked)


def _flat(_: PyTree, whole: PyTree) -> PyTree:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(whole)])


def _shapes(tree: PyTree) -> tuple[PyTreeDef, list[tuple[int, ...]]]:
    return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]

"""An optax loop's batch as an estimator sees it: in the optimiser's layout of the params, in float32 or wider."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.backends.runtime import meshes
from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.gradients import Setup, Snapshot, Table
from vrjax.optax import scaling
from vrjax.optax.feedback import Feedback, Parts, layout_of
from vrjax.optax.layout import Layout, is_part
from vrjax.optax.origin import Origin
from vrjax.problems.terms import Terms
from vrjax.samplers import Draw


@dataclass
class LoopSetup(Setup):
    params: PyTree
    n: int
    batch_size: int

    @property
    def spare_entries(self) -> int:
        return 2 * self.batch_size  # srg_plus doubles a batch

    def table(self) -> Table:
        params = trees.widened(self.params)
        return Table.like(jax.tree.map(lambda leaf: leaf[None], params), params, self.n, self.spare_entries)

    def snapshot(self) -> Snapshot:
        return Snapshot(self.params, trees.zeros_like(trees.widened(self.params)), None)

    def known_entries(self) -> Array:
        return jnp.zeros(self.n, bool)


class LaidOutTerms(Terms):
    """In the units of the gradient that reaches the optimiser, which are not the loss's if the user has scaled it."""

    parts: Parts
    weights: Array  # those of the gradient that is known
    params: PyTree  # the present ones, laid out
    layout: Layout
    scale: Array | None
    slots: Array | None  # for each example of the batch, itself; or for padding, a real one

    is_random = True

    @staticmethod
    def of(feedback: Feedback, layout: Layout, change: scaling.Change | None) -> "LaidOutTerms":
        terms, params, gradient = feedback.parts
        if change is not None:  # which may have mended what is not finite, as `optax.zero_nans` does
            gradient = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), gradient)
            terms = terms.guarded(params) if change.may_overflow else terms
        parts, scale = Parts(terms, params, gradient), None if change is None else change.scale
        return LaidOutTerms(parts, feedback.weights, layout.from_model(params), layout, scale, _slots(feedback.draw))

    def without_padding(self, tree: PyTree) -> PyTree:
        """Of arrays with an entry for each example. A table then takes padding for a repeated example."""
        return tree if self.slots is None else jax.tree.map(lambda leaf: jnp.asarray(leaf)[self.slots], tree)

    def indices(self, draw: Draw) -> Array:
        """A batch that is all padding gets one beyond any table, at which JAX writes nothing."""
        indices = self.without_padding(draw.indices)
        return indices if self.slots is None else jnp.where(jnp.any(self.weights), indices.astype(jnp.int32), 2**31 - 1)

    def values(self, params: PyTree) -> Array:
        return self.unscaled(self.without_padding(self.parts.terms.values(self._in_model(params))))

    def derivatives(self, params: PyTree) -> PyTree:
        each = self.without_padding(self.parts.terms.derivatives(self._in_model(params)))
        return self.unscaled(jax.vmap(self.layout.from_model)(each))

    def gradient(self, params: PyTree, weights: Array) -> PyTree:
        is_known = params is self.params and weights is self.weights
        gradient = self.parts.gradient if is_known else self.parts.terms.gradient(self._in_model(params), weights)
        return self.unscaled(self.layout.from_model(gradient))

    def unscaled(self, tree: PyTree) -> PyTree:
        tree = trees.widened(tree)
        return tree if self.scale is None else trees.scale(1 / self.scale, tree)

    def _in_model(self, params: PyTree) -> PyTree:
        if params is self.params:
            return self.parts.params
        if is_part(params):
            raise only_part("The estimator")
        return trees.cast_like(self.layout.to_model(params), self.parts.params)


def _slots(draw: Draw) -> Array | None:
    """In the library's own draws, even an example of no weight is real."""
    if isinstance(draw.memo, Origin):
        return None
    is_real = jnp.asarray(draw.weights) != 0
    return jnp.where(is_real, jnp.arange(len(is_real)), jnp.argmax(is_real))


def change_since(feedback: Feedback, updates: PyTree, params: PyTree) -> scaling.Change | None:
    """`params` are those given to `update`, which an earlier weight decay has used, if they have the updates' form."""

    def comparable(updates: PyTree, params: PyTree, feedback: Feedback) -> tuple[PyTree, ...]:
        layout, given = layout_of(updates, feedback), jax.tree.leaves(params)
        is_usable = [*map(jnp.shape, jax.tree.leaves(updates))] == [getattr(x, "shape", 0) for x in given]
        own = updates, layout.from_model(feedback.gradient), given if is_usable else layout.from_model(feedback.params)
        return tuple(map(jax.tree.leaves, own))

    return scaling.change_of(updates, feedback.gradient, lambda: meshes.run(comparable, updates, params, feedback))


def only_part(name: str) -> ValueError:
    return ValueError(f"{name} sees only part of the params here. Give it the model, as whole_params=params.")

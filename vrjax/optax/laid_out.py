"""An optax loop's batch as an estimator sees it: in the optimiser's layout of the params, in float32 or wider."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.gradients import Setup, Snapshot, Table
from vrjax.optax import scaling
from vrjax.optax.feedback import Feedback, Parts
from vrjax.optax.layout import Layout, is_part
from vrjax.problems.terms import Terms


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
    change: scaling.Change | None  # None if that gradient is `weighted_grad`'s own

    is_random = True

    @staticmethod
    def of(feedback: Feedback, layout: Layout, change: scaling.Change | None) -> "LaidOutTerms":
        parts = feedback.parts
        parts = parts if change is None else parts._replace(terms=parts.terms.guarded(parts.params))
        return LaidOutTerms(parts, feedback.weights, layout.from_model(parts.params), layout, change)

    def values(self, params: PyTree) -> Array:
        return self.unscaled(self.parts.terms.values(self._in_model(params)))

    def derivatives(self, params: PyTree) -> PyTree:
        return self.unscaled(jax.vmap(self.layout.from_model)(self.parts.terms.derivatives(self._in_model(params))))

    def gradient(self, params: PyTree, weights: Array) -> PyTree:
        is_known = params is self.params and weights is self.weights
        gradient = self.parts.gradient if is_known else self.parts.terms.gradient(self._in_model(params), weights)
        return self.unscaled(self.layout.from_model(gradient))

    def unscaled(self, tree: PyTree) -> PyTree:
        tree = trees.widened(tree)
        return tree if self.change is None else trees.scale(1 / self.change.scale, tree)

    def _in_model(self, params: PyTree) -> PyTree:
        if params is self.params:
            return self.parts.params
        if is_part(params):
            raise only_part("The estimator")
        return trees.cast_like(self.layout.to_model(params), self.parts.params)


def change_since(feedback: Feedback, updates: PyTree, params: PyTree, layout: Layout) -> scaling.Change:
    """`params` are those given to `update`, which an earlier weight decay has used, if they have the updates' form."""
    is_usable = [*map(jnp.shape, jax.tree.leaves(updates))] == [getattr(x, "shape", 0) for x in jax.tree.leaves(params)]
    params = params if is_usable else layout.from_model(feedback.params)
    return scaling.change_of(updates, layout.from_model(feedback.gradient), params)


def only_part(name: str) -> ValueError:
    return ValueError(f"{name} sees only part of the params here. Give it the model, as whole_params=params.")

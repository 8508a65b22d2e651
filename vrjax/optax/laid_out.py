"""An optax loop's batch as an estimator sees it: in the optimiser's layout of the params, in float32 or wider."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.gradients import Setup, Snapshot, Table
from vrjax.optax.feedback import Parts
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
    parts: Parts
    weights: Array  # those of the gradient that is known
    params: PyTree  # the present ones, laid out
    layout: Layout

    def values(self, params: PyTree) -> Array:
        return self.parts.terms.values(self._in_model(params))

    def derivatives(self, params: PyTree) -> PyTree:
        return trees.widened(jax.vmap(self.layout.from_model)(self.parts.terms.derivatives(self._in_model(params))))

    def gradient(self, params: PyTree, weights: Array) -> PyTree:
        is_known = params is self.params and weights is self.weights
        gradient = self.parts.gradient if is_known else self.parts.terms.gradient(self._in_model(params), weights)
        return trees.widened(self.layout.from_model(gradient))

    def _in_model(self, params: PyTree) -> PyTree:
        if params is self.params:
            return self.parts.params
        if is_part(params):
            raise only_part("The estimator")
        return trees.cast_like(self.layout.to_model(params), self.parts.params)


def only_part(name: str) -> ValueError:
    return ValueError(f"{name} sees only part of the params here. Give it the model, as whole_params=params.")

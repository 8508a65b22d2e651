"""A model in training: its loss draws new random numbers at each step, and updates the model's state."""

from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from vrjax import norms
from vrjax.core import models, trees
from vrjax.core.frozen import Frozen
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.problems.terms import Params, Terms


@dataclass(frozen=True, eq=False)
class TrainLoss:
    """No two are equal, so a method that is made again reads its function's globals again."""

    function: Callable[[PyTree, PyTree, Array], tuple[Array, PyTree]]


def state_of(untrained: Frozen) -> list[Array]:
    """The arrays that training may change. A random stream's key is not among them."""
    return [leaf for leaf in jax.tree.leaves(untrained.arrays) if not trees.is_key(leaf)]


def with_state(untrained: Frozen, state: list[Array]) -> Frozen:
    values = iter(state)
    return changed(untrained, arrays=jax.tree.map(lambda x: x if trees.is_key(x) else next(values), untrained.arrays))


class TrainingTerms(Terms):
    """The same params always meet the same masks, so a line search sees one function."""

    loss: TrainLoss = eqx.field(static=True)
    untrained: Frozen
    examples: PyTree
    key: Array

    def values(self, params: Params) -> Array:
        return self._outputs(params, self.examples)[0]

    def next_state(self, params: Params) -> list[Array]:
        return self._outputs(params, self.examples)[1]

    def gradient_and_norms(self, params: Params, weights: Array) -> tuple[Params, Array]:
        found = norms.gradient_and_norms(self._outputs, params, self.examples, weights, batched=True)
        return found.gradient, found.norms

    def _outputs(self, params: Params, examples: PyTree) -> tuple[Array, list[Array]]:
        model, size = self.untrained.thaw(params), len(jax.tree.leaves(examples)[0])
        # An NNX model's own streams would give every seed the same masks.
        models.fold_into_streams(model, jax.random.bits(jax.random.fold_in(self.key, 2**31), dtype=jnp.uint32))
        try:
            output = self.loss.function(model, examples, self.key)
        except Exception as error:
            error.add_note(f"vrjax called train_loss(model, batch, key), with a batch of {trees.shapes(examples)}.")
            raise
        if not (isinstance(output, tuple) and len(output) == 2):
            raise TypeError(f"train_loss must return the pair (losses, model), but returns {type(output).__name__}.")
        if getattr(output[0], "shape", None) != (size,):
            raise ValueError(
                f"train_loss must return one loss for each of the {size} examples, but returns the shape "
                f"{trees.shapes(output[0])}. Leave out the mean over the batch."
            )
        return output[0], self._state_in(output[1])

    def _state_in(self, model: PyTree) -> list[Array]:
        """By the paths of its arrays, since a model in training mode has another structure."""
        found, wanted = (_arrays_by_path(part.arrays) for part in (models.split(model)[1], self.untrained))
        if trees.shapes(found) != trees.shapes(wanted):
            raise ValueError(
                "train_loss must return the whole model that it was given, with its new state. That model's state is "
                f"{trees.shapes(wanted)}, but the one returned has {trees.shapes(found)}."
            )
        return [found[path].astype(old.dtype) for path, old in wanted.items()]


def _arrays_by_path(tree: PyTree) -> dict[str, Array]:
    return {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(tree) if not trees.is_key(x)}

"""What the transformations need to know about a batch."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef

from vrjax.backends.runtime import meshes
from vrjax.core.trees import PyTree
from vrjax.optax import layout
from vrjax.optax.batch_terms import BatchTerms
from vrjax.optax.origin import Origin
from vrjax.samplers import Draw


class Coverage(NamedTuple):
    """Of exact norms."""

    size: int  # the parameters that they are taken over
    is_chosen: bool  # whether the user has said which those are


class Parts(NamedTuple):
    terms: BatchTerms
    params: PyTree
    gradient: PyTree


class Feedback(eqx.Module):
    """Under `jit`, the parts that no transformation reads are never computed."""

    loss: Array | None  # the weighted mean over the batch
    norms: Array  # of each example's unweighted gradient, or their proxy
    draw: Draw
    aux: PyTree
    # The `parts`, flattened: nnx.Optimizer strips the variables from any model that it finds in an argument.
    leaves: list[Array]
    structure: PyTreeDef = eqx.field(static=True)
    mixer: str | None = eqx.field(static=True, default=None)  # the operation that makes the norms slow
    coverage: Coverage | None = eqx.field(static=True, default=None)

    @staticmethod
    def of(
        loss: Array | None, norms: Array, draw: Draw, aux: PyTree, parts: Parts | None, **known: PyTree
    ) -> "Feedback":
        return Feedback(loss, norms, draw, aux, *jax.tree.flatten(parts), **known)

    @property
    def parts(self) -> Parts:
        return self.structure.unflatten(self.leaves)

    terms = property(lambda self: self.parts.terms)
    params = property(lambda self: self.parts.params)
    gradient = property(lambda self: self.parts.gradient)

    @property
    def weights(self) -> Array:
        return self.draw.weights / len(self.draw.weights)

    @property
    def value_fn(self) -> Callable[..., Array]:
        """For optax's line searches, which hand every other argument of `update` on to this function."""
        required("A line search", self, {}, with_loss=True)

        def value_fn(
            params: PyTree, feedback: object = None, data: PyTree = None, full_grad_fn: object = None
        ) -> Array:
            return meshes.run(Feedback._value, self, eqx.filter(params, eqx.is_inexact_array))

        return value_fn

    def _value(self, params: PyTree) -> Array:
        return jnp.sum(self.weights * self.parts.terms.values(layout_of(params, self).to_model(params)))

    def require_examples(self, what: str, n: int) -> None:
        if isinstance(self.draw.memo, Origin) and self.draw.memo.n != n:
            raise ValueError(f"{what} covers {n} examples, but the batch was drawn from {self.draw.memo.n}.")


def feedback(draw: Draw, norms: Array) -> Feedback:
    """The `feedback=` of `importance_sampling`, for a loop that keeps its own gradient code.

    That code must take the gradient of `jnp.mean(draw.weights * losses)`.

    Args:
        draw: From `draw(opt_state)`.
        norms: For each example, the norm of its unweighted gradient, or any proxy for that, such as its loss. The sign
            is ignored, so if the loss can be negative, subtract its lower bound first.

    Examples:
        >>> opt = vr.optax.importance_sampling(vr.samplers.cyclic(), n=10, batch_size=3)
        >>> opt_state = opt.init(jnp.zeros(()))
        >>> feedback = vr.optax.feedback(vr.optax.draw(opt_state), norms=jnp.ones(3))
        >>> updates, opt_state = opt.update(jnp.ones(()), opt_state, feedback=feedback)
        >>> print(vr.optax.draw(opt_state).indices)
        [3 4 5]
    """
    require_draw(draw)
    if jnp.shape(norms) != draw.indices.shape:
        raise ValueError(
            f"norms must have one entry for each of the {len(draw.indices)} drawn examples, "
            f"but has shape {jnp.shape(norms)}."
        )
    return Feedback.of(None, jnp.asarray(norms), draw, None, None)


def require_draw(draw: object) -> None:
    if not isinstance(draw, Draw):
        raise TypeError(f"draw must be the whole Draw, with its weights; got {type(draw).__name__}.")


def required(user: str, feedback: object, others: dict[str, object], with_loss: bool = False) -> Feedback:
    if not isinstance(feedback, Feedback):
        found = f"got {type(feedback).__name__}" if feedback is not None else f"the extra arguments were {list(others)}"
        raise TypeError(
            f"vrjax.optax.{user} needs update(..., feedback=feedback), with the feedback that "
            f"vrjax.optax.weighted_grad returns; {found}. Flax's TrainState.apply_gradients does not pass it on, so "
            "call the optimiser's update yourself."
        )
    if with_loss and not feedback.leaves:
        raise TypeError(
            f"{user} needs the loss function, which vrjax.optax.feedback(draw, norms) does not hold. Use the feedback "
            "that vrjax.optax.weighted_grad returns."
        )
    return feedback


def layout_of(tree: PyTree, feedback: Feedback) -> layout.Layout:
    terms, params, _ = feedback.parts
    return layout.find(tree, params, terms.loss.untrained)

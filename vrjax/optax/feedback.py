"""A batch's weighted gradient, and what the transformations need to know about it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from vrjax.core import trees
from vrjax.core.frozen import Frozen
from vrjax.core.trees import PyTree
from vrjax.problems.finite_sum import ExampleLoss, ExampleTerms, floats_as_arrays
from vrjax.samplers import Draw


class Origin(eqx.Module):
    """The memo of a batch from `draw`. It travels with the batch, so a loader may run behind the optimiser."""

    draw: Draw  # the sampler's own
    n: int = eqx.field(static=True)


class Feedback(eqx.Module):
    """Under `jit`, the parts that no transformation reads are never computed."""

    loss: Array  # the weighted mean over the batch
    norms: Array  # of each example's unweighted gradient, or their proxy
    draw: Draw
    terms: ExampleTerms
    params: PyTree
    gradient: PyTree

    @property
    def weights(self) -> Array:
        return self.draw.weights / len(self.draw.weights)

    def require_examples(self, what: str, n: int) -> None:
        if isinstance(self.draw.memo, Origin) and self.draw.memo.n != n:
            raise ValueError(f"{what} covers {n} examples, but the batch was drawn from {self.draw.memo.n}.")


def weighted_grad(
    loss_fn: Callable[[PyTree, PyTree], Array],
    params: PyTree,
    batch: PyTree,
    draw: Draw,
    *,
    proxy: Callable[[PyTree, PyTree], Array] | None = None,
) -> tuple[PyTree, Feedback]:
    """The unbiased gradient of the mean loss over all the data, from one drawn batch.

    Args:
        loss_fn: `loss_fn(params, example)`, the loss of one example.
        params: Any pytree, such as an Equinox model. The gradient is that of its floating-point arrays.
        batch: The examples at `draw.indices`, along the leading axis.
        draw: From `draw(opt_state)`. For a uniform batch of your own, `samplers.Draw(indices, jnp.ones(size))`.
        proxy: `proxy(params, example)`, a cheap stand-in for an example's gradient norm, such as its loss. It
            spares the per-example gradients. A poor one costs variance, never bias.

    Returns:
        The gradient, and the `feedback=` for the optimiser's `update`. `feedback.loss` estimates the mean loss, and
        `feedback.norms` has one entry an example.
    """
    if not isinstance(draw, Draw):
        raise TypeError(f"draw must be the whole Draw, with its weights; got {type(draw).__name__}.")
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if lengths != {draw.indices.shape}:
        raise ValueError(
            f"batch must hold the {len(draw.indices)} drawn examples, but its arrays' lengths are {lengths}."
        )
    trainable, untrained = split(params)
    terms = ExampleTerms(ExampleLoss(Frozen.of(loss_fn), Frozen.of(untrained)), batch)
    weights = draw.weights / len(draw.weights)

    def mean_loss(trainable: PyTree) -> Array:
        values = terms.values(trainable)
        if values.shape != weights.shape:
            raise ValueError(f"loss_fn must return one number for one example, but returns shape {values.shape[1:]}.")
        return jnp.sum(weights * values)

    loss, gradient = jax.value_and_grad(mean_loss)(trainable)
    if proxy is None:
        norms = terms.norms(trees.widened(terms.derivatives(trainable)))
    else:
        norms = jax.vmap(partial(proxy, params))(batch)
        if jnp.shape(norms) != weights.shape:
            raise ValueError(f"proxy must return one number for one example, but returns shape {norms.shape[1:]}.")
    return gradient, Feedback(loss, norms, draw, terms, trainable, gradient)


def split(params: PyTree) -> tuple[PyTree, PyTree]:
    """What is trained, and the rest."""
    return eqx.partition(floats_as_arrays(params), eqx.is_inexact_array)


def required(transformation: str, feedback: Any, others: dict[str, Any]) -> Feedback:
    if not isinstance(feedback, Feedback):
        found = f"got {type(feedback).__name__}" if feedback is not None else f"the extra arguments were {list(others)}"
        raise TypeError(
            f"vrjax.optax.{transformation} needs update(..., feedback=feedback), with the feedback that "
            f"vrjax.optax.weighted_grad returns; {found}."
        )
    return feedback

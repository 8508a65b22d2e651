"""A batch's weighted gradient."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.core import meshes, models
from vrjax.core.frozen import Frozen
from vrjax.core.randomness import shares_random_numbers
from vrjax.core.trees import PyTree
from vrjax.optax.batch_terms import BatchTerms, Outputs, TracedOnce
from vrjax.optax.feedback import Feedback, Parts, require_draw
from vrjax.optax.norms import gradient_norms
from vrjax.problems.finite_sum import ExampleLoss
from vrjax.samplers import Draw
from vrjax.samplers.bits import key_words


def weighted_grad(
    loss_fn: Callable[..., Any],
    params: PyTree,
    batch: PyTree,
    draw: Draw,
    *,
    proxy: Callable[..., Array] | None = None,
    has_aux: bool = False,
    key: Array | None = None,
    batched: bool = False,
) -> tuple[PyTree, Feedback]:
    """The unbiased gradient of the mean loss over all the data, from one drawn batch.

    An NNX model is changed in place, as by `nnx.grad`: its random streams move on, and with `batched=True` its
    statistics are updated. Each example has a dropout mask of its own.

    Args:
        loss_fn: `loss_fn(params, example)`, the loss of one example.
        params: Any pytree, such as an Equinox or Flax model. The gradient is that of its floating-point arrays, and
            is zero for those that its library holds as state.
        batch: The examples at `draw.indices`, along the leading axis.
        draw: From `draw(opt_state)`. For a uniform batch of your own, `samplers.Draw(indices, jnp.ones(size))`.
        proxy: A cheap stand-in for an example's gradient norm, such as its loss, called as `loss_fn` is. It
            spares the per-example gradients. A poor one costs variance, never bias.
        has_aux: `loss_fn` returns `(loss, aux)`. `feedback.aux` holds it, with a leading axis unless `batched`.
        key: `loss_fn` takes a key as its third argument: one of `jax.random.split(key, batch_size)` for each example,
            or this key for the whole batch.
        batched: `loss_fn(params, batch)` returns one loss for each example, so batch statistics work.

    Returns:
        The gradient, and the `feedback=` for the optimiser's `update`. `feedback.loss` estimates the mean loss,
        `feedback.norms` has one entry an example, and `feedback.value_fn` is for optax's line searches.
    """
    require_draw(draw)
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if lengths != {draw.indices.shape}:
        raise ValueError(
            f"batch must hold the {len(draw.indices)} drawn examples, but its arrays' lengths are {lengths}."
        )
    if key is not None:
        key_words(key)  # checks it
    trainable, rest = models.split(params)
    function = loss_fn
    if (batched or has_aux) and not models.variables(params) and jax.tree_util.all_leaves([loss_fn]):
        function = TracedOnce(loss_fn)
    terms = BatchTerms(ExampleLoss(Frozen.of(function), rest), batch, key, None, bool(has_aux), bool(batched))
    scope = meshes.Scope(terms, trainable, draw, proxy)
    with scope.entered():
        gradient, others = _evaluated(proxy is loss_fn, *map(scope.inward, (terms, trainable, draw, proxy)))
    gradient, (loss, norms, outputs) = scope.outward(gradient, trainable), scope.outward(others)
    found = Feedback.of(loss, norms, draw, outputs.aux, Parts(terms, trainable, gradient))
    if obstacle := _keep_changes(params, outputs.changes, terms, trainable):
        warnings.warn(obstacle, stacklevel=2)
    return rest.tie(gradient), found


def _evaluated(is_loss: bool, terms: BatchTerms, trainable: PyTree, draw: Draw, proxy: Any) -> tuple[PyTree, Any]:
    """The gradient; and the loss, the norms and the loss's outputs. `is_loss` says that the proxy is the loss."""

    def mean_loss(trainable: PyTree) -> tuple[Array, Outputs]:
        outputs = terms.outputs(trainable)
        return jnp.sum(draw.weights / len(draw.weights) * outputs.values), outputs

    (loss, outputs), gradient = jax.value_and_grad(mean_loss, has_aux=True)(trainable)
    if proxy is None:
        norms = gradient_norms(terms, trainable, outputs.values, draw.indices)
    elif is_loss:
        norms = outputs.values
    else:
        stand_in = ExampleLoss(Frozen.of(proxy), terms.loss.untrained)
        norms = replace(terms, loss=stand_in, key=terms.key if _takes_key(proxy) else None, name="proxy").values(
            trainable
        )
    return gradient, (loss, norms, outputs)


def _takes_key(proxy: Callable[..., Any]) -> bool:
    try:
        inspect.signature(proxy).bind(None, None, None)
    except (TypeError, ValueError):
        return False
    return True


def _keep_changes(model: PyTree, changes: dict[int, Array], terms: BatchTerms, params: PyTree) -> str | None:
    """Write into an NNX model what the loss did to its copy. Says what is lost, if anything."""
    held = models.variables(model)
    counts = {place: value for place, value in changes.items() if models.is_nnx(held[place], "RngCount")}
    has_streams = any(models.is_nnx(variable, "RngCount") for variable in held)
    may_be_frozen = (has_streams and not terms.has_aux) if terms.batched else bool(held)  # aux may carry them out
    if may_be_frozen and not counts:
        own = terms.examples, terms.key
        if shares_random_numbers(lambda own: replace(terms, examples=own[0], key=own[1]).values(params), own):
            return (
                "loss_fn draws random numbers, but the model's streams did not move on, so dropout would keep its "
                "masks. Give weighted_grad the whole model, and let loss_fn call it, not a copy; or pass key=."
            )
    if not changes:
        return None
    from flax.errors import TraceContextError

    try:
        for place, value in (changes if terms.batched else counts).items():
            held[place].set_value(value)
    except TraceContextError:
        return (
            "loss_fn changes the model's random streams or statistics, but the model comes from outside this jit or "
            "scan, so they would stay frozen. Pass the model in as an argument, as with nnx.jit."
        )
    if not terms.batched and len(counts) < len(changes):
        return (
            "loss_fn updates the model's state, as BatchNorm does in training, but sees one example at a time, so "
            "the update is lost. Write it for a whole batch, and call weighted_grad(..., batched=True)."
        )
    return None

"""A batch's weighted gradient."""

import inspect
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.backends.runtime import meshes
from vrjax.backends.runtime.randomness import shares_random_numbers
from vrjax.core import checks, models, notices, trees
from vrjax.core.checks import Scalar
from vrjax.core.frozen import Frozen
from vrjax.core.trees import PyTree
from vrjax.norms import Measured
from vrjax.optax.batch_terms import BatchTerms, Outputs, TracedOnce
from vrjax.optax.feedback import Coverage, Feedback, Parts, require_draw
from vrjax.optax.origin import Origin
from vrjax.problems.example_loss import ExampleLoss
from vrjax.samplers import Draw
from vrjax.samplers.bits import key_words


def weighted_grad(
    loss_fn: Callable[..., PyTree],
    params: PyTree,
    batch: PyTree,
    draw: Draw,
    *,
    proxy: Callable[..., Array] | None = None,
    has_aux: bool = False,
    score: Callable[[PyTree], Array] | None = None,
    key: Array | None = None,
    batched: bool = False,
    loss_scale: Scalar | None = None,
    wrt: PyTree = None,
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
        proxy: A stand-in for an example's gradient norm, called as `loss_fn` is. Any but `loss_fn` itself takes a
            forward pass of its own, so prefer `score`. With `loss_fn` itself, the losses of a batch
            are shifted up until none is negative.
        has_aux: `loss_fn` returns `(loss, aux)`. `feedback.aux` holds it, with a leading axis unless `batched`.
        score: `score(feedback.aux)` gives each example a stand-in for its gradient norm, from the training pass
            itself. The norm of the error at the output is a good one. A poor one costs variance, never bias.
        key: `loss_fn` takes a key as its third argument: one of `jax.random.split(key, batch_size)` for each example,
            or this key for the whole batch.
        batched: `loss_fn(params, batch)` returns one loss for each example, so batch statistics work.
        loss_scale: For float16: every backward pass, an estimator's too, takes the loss times this, and divides its
            result by it. So all that is returned is unscaled. It may be traced, and may change from step to step.
        wrt: The part of the params that is trained: an NNX filter, such as `nnx.LoRAParam`, or a mask as
            `optax.masked` takes. The rest has a zero gradient, and does not count in the norms.

    Returns:
        The gradient, and the `feedback=` for the optimiser's `update`. `feedback.loss` estimates the mean loss,
        `feedback.norms` has each example's exact gradient norm or its stand-in, and `feedback.value_fn` is for
        optax's line searches.

    Examples:
        >>> draw = vr.samplers.Draw(indices=jnp.array([0, 1]), weights=jnp.array([1.0, 0.5]))
        >>> grads, feedback = vr.optax.weighted_grad(lambda w, x: w * x, jnp.zeros(()), jnp.array([2.0, 8.0]), draw)
        >>> print(grads, feedback.norms)
        3.0 [2. 8.]
    """
    require_draw(draw)
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if lengths != {draw.indices.shape}:
        raise ValueError(
            f"batch must hold the {len(draw.indices)} drawn examples, but its arrays' lengths are {lengths}."
        )
    if score is not None and (proxy is not None or not has_aux or not callable(score)):
        raise TypeError(
            "score is a function of what loss_fn returns beside the loss. It needs has_aux=True, and no proxy."
        )
    if key is not None:
        key_words(key)  # checks it
    trainable, rest = models.split(params, wrt)
    if not (size := models.trained_size(params, wrt)) and wrt is not None:
        raise ValueError("wrt picks none of the model's parameters.")
    function = loss_fn
    if (batched or has_aux) and not models.variables(params) and jax.tree_util.all_leaves([loss_fn]):
        function = TracedOnce(loss_fn)
    terms = BatchTerms(ExampleLoss(Frozen.of(function), rest), batch, key, None, bool(has_aux), bool(batched))
    if loss_scale is not None:
        terms = replace(terms, scale=jnp.asarray(checks.number("loss_scale", loss_scale, positive=True), jnp.float32))
    scope = meshes.Scope(terms, trainable, draw, proxy)
    with scope.entered():
        weights = scope.inward(draw.weights) / len(draw.weights)
        scale = scope.inward(terms.scale)
        inputs = scope.inward(terms), scope.inward(trainable), weights if scale is None else scale * weights
        measured = _measured(*inputs, scope.inward(proxy), proxy is loss_fn, score, _has_positive_weights(draw))
        loss, gradient = jnp.sum(weights * measured.values), measured.gradient
        if scale is not None:
            gradient = trees.cast_like(trees.scale(1 / scale, trees.widened(gradient)), gradient)
    gradient = scope.outward(gradient, trainable)
    loss, norms, outputs = scope.outward((loss, measured.norms, measured.aux))
    coverage = Coverage(size, wrt is not None) if proxy is None and score is None else None
    parts = Parts(terms, trainable, gradient)
    found = Feedback.of(loss, norms, draw, outputs.aux, parts, mixer=measured.mixer, coverage=coverage)
    if obstacle := _keep_changes(params, outputs.changes, terms, trainable):
        notices.warn(obstacle)
    return rest.tie(gradient), found


def _measured(
    terms: BatchTerms,
    trainable: PyTree,
    weights: Array,
    proxy: PyTree,
    is_loss: bool,
    score: Callable[[PyTree], Array] | None,
    are_positive: bool,
) -> Measured:
    """`is_loss` says that the proxy is the loss."""
    if proxy is None and score is None:
        return terms.measured(trainable, weights, are_positive)

    def total(trainable: PyTree) -> tuple[Array, Outputs]:
        outputs = terms.outputs(trainable)
        return jnp.sum(weights * outputs.values), outputs

    gradient, outputs = jax.grad(total, has_aux=True)(trainable)
    if score is not None:
        norms = score(outputs.aux)
        if getattr(norms, "shape", None) != weights.shape:
            raise ValueError(
                f"score must turn feedback.aux into one number for each of the {len(weights)} examples, "
                f"but returns {jax.tree.map(jnp.shape, norms)}."
            )
    elif is_loss:
        # A sampler takes a score's size. A negative loss, as of a density, is a good fit, so it must count least.
        norms = outputs.values - jnp.min(outputs.values, where=jnp.isfinite(outputs.values), initial=0)
    else:
        stand_in = ExampleLoss(Frozen.of(proxy), terms.loss.untrained)
        key = terms.key if _takes_key(proxy) else None
        norms = replace(terms, loss=stand_in, key=key, name="proxy").values(trainable)
    return Measured(outputs.values, outputs, gradient, norms)


def _has_positive_weights(draw: Draw) -> bool:
    """A batch of the user's own may be padded, and one that watches other examples gives those no weight."""
    return isinstance(draw.memo, Origin) and (draw.memo.spread is None or draw.memo.spread.probes is None)


def _takes_key(proxy: Callable[..., PyTree]) -> bool:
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
                "loss_fn draws random numbers, but the model's random streams did not advance, so dropout would keep "
                "its masks. Give weighted_grad the whole model, and let loss_fn call it, not a copy; or pass key=."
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

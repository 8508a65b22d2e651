"""`finite_sum`: checks the user's loss, data and params, and makes a problem of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.backends.runtime import cache, lookups, meshes, modes
from vrjax.backends.runtime.devices import Devices
from vrjax.backends.runtime.randomness import shares_random_numbers
from vrjax.core import checks, models, notices
from vrjax.core.checks import Scalar
from vrjax.core.frozen import Frozen
from vrjax.core.modules import recast
from vrjax.core.trees import PyTree
from vrjax.core.types import Data
from vrjax.problems import examples, frames, penalties, streams
from vrjax.problems.example_loss import TracedLoss
from vrjax.problems.finite_sum import FiniteSum, SplitFiniteSum
from vrjax.problems.penalties import Penalty, Shares
from vrjax.problems.streamed import StreamedSum


@modes.unguarded()
@meshes.unset()
def finite_sum(
    loss_fn: Callable[[PyTree, PyTree], Array],
    data: PyTree,
    params: PyTree,
    l1: Scalar | PyTree = 0.0,
    l2: Scalar | PyTree = 0.0,
    penalty: Penalty | None = None,
    smoothness: Data | None = None,
) -> FiniteSum:
    """`mean_i loss_fn(params, data[i]) + l2/2 ||params||^2 + l1 ||params||_1 + penalty(params)`.

    Args:
        loss_fn: The loss of one example, a scalar. It is traced now, so the problem keeps the values that its
            globals, attributes and arrays have now.
        data: An array, or a pytree of arrays, with the examples along the leading axis. If they are split
            over a mesh, even over several processes, they stay so, as in a problem from `shard_rows`. A row of a
            data frame may be read by its columns' names, as `example["age"]`, or as one vector. A `stream`, or a pytree
            that holds one, is read in blocks and never loaded whole.
        params: The starting point: any pytree, such as an Equinox model. Its floating-point arrays are trained,
            except those that Flax or Equinox holds as state.
            `result.params` is the whole pytree. To get that from a state, call `problem.model(state.params)`.
        l1: The weight of the L1 penalty; or a prefix of the params' tree with a weight for each part, such as
            `{"weights": 1e-3, "bias": 0}`. Then `problem.l1` is the largest, and a sweep or a path scales them all.
            Weights that are all equal, even to 0, are scaled as one number would be. If any is traced,
            `problem.l1` is 1 instead, and multiplies them all.
        l2: The same for the L2 penalty.
        penalty: One of `vrjax.penalties`.
        smoothness: The smoothness constants L_i, or one bound for all. Default step sizes and Lipschitz sampling need
            them, but the default method does not. If they are needed and not given, they are estimated at the start.
            That costs 12 Hessian-vector products for each example, which `passes` does not count. A term that
            is quite flat there is never drawn by `lipschitz()`, unless that has a `mix`.

    Examples:
        >>> def loss(params, x):
        ...     return (params["mean"] - x) ** 2
        >>> problem = vr.finite_sum(loss, jnp.array([1.0, 2.0, 6.0]), {"mean": 0.0})
        >>> print(f"{vr.solve(problem).params['mean']:.1f}")
        3.0
    """
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be a function of (params, example), got {type(loss_fn).__name__}.")
    trainable, untrained = models.split(params)
    if not jax.tree.leaves(trainable):
        raise ValueError("params has no floating-point array to train. Write 0.0 instead of 0.")
    for leaf in jax.tree.leaves(trainable):
        checks.real_array("params", np.empty(0, leaf.dtype))
        checks.require_finite("params", leaf)
    trainable = jax.tree.map(lambda leaf: cache.asarray(leaf, jnp.result_type(leaf)), trainable)  # not weakly typed
    source = examples.reader_of(data) if streams.is_streamed(data) else None
    data = data if source is None else source.first
    trace = partial(_traced, loss_fn, untrained, trainable)
    if frames.has_any(data):
        loss, changes, data = frames.traced(trace, data)
    else:
        loss, changes = trace(data := examples.checked(data))
    _warn_of_what_is_not_trained(params, loss, trainable, data, changes)
    _warn_of_wrong_integers(loss, data)
    problem = FiniteSum(loss, data, trainable, None, *_penalties(l1, l2, penalty, trainable))
    if source is not None:
        source.scan(source.require_finite)
        problem = recast(problem, StreamedSum, reader=source)
    if devices := Devices.holding(*jax.tree.leaves(data)):
        data, problem = jax.tree.map(devices.split, data), meshes.with_automatic_axes(problem)
        problem = recast(problem, SplitFiniteSum, data=data, over=devices, length=problem.n)
    if smoothness is None:
        return problem
    if np.shape(smoothness) not in ((), (problem.n,)):
        raise ValueError(f"smoothness must be one number or {problem.n}, but has shape {np.shape(smoothness)}.")
    smoothness = checks.weight_vector("smoothness", checks.real_array("smoothness", smoothness).reshape(-1))
    numpy: ModuleType = jnp if checks.is_traced(smoothness) else np
    smoothness = cache.asarray(numpy.broadcast_to(smoothness, problem.n), problem.dtype)
    return replace(problem, given_smoothness=smoothness)


def _penalties(l1: PyTree, l2: PyTree, penalty: Penalty | None, params: PyTree) -> tuple[PyTree, ...]:
    """A problem's fields, from `l1` on."""
    (l1, l1_shares), (l2, l2_shares) = (penalties.weight_and_shares(*pair, params) for pair in (("l1", l1), ("l2", l2)))
    if l1_shares is None and l2_shares is None:
        return penalties.split(l1, l2, penalty)
    if not penalties.is_built_in(penalty) and isinstance(penalty, Penalty):
        raise ValueError(
            "A tree of l1 or l2 weights can be combined with a box or a group lasso, but not with "
            f"{type(penalty).__name__}. Give l1 and l2 as single numbers."
        )
    return *penalties.split(l1, l2, penalty), None, Shares(l1_shares, l2_shares)


def _traced(loss_fn: Callable, untrained: Frozen, params: PyTree, data: PyTree) -> tuple[TracedLoss, list[int]]:
    try:
        loss, changes = TracedLoss.of(loss_fn, untrained, params, examples.one(data))
    except Exception as error:
        shapes = jax.tree.map(jnp.shape, params), jax.tree.map(lambda leaf: leaf.shape[1:], data)
        error.add_note(
            "finite_sum(loss_fn, data, params) called loss_fn(params, example), "
            "with params of shape {} and one example of shape {}.".format(*shapes)
        )
        raise
    value = loss.program.shapes
    if isinstance(value, tuple):
        raise ValueError(
            "loss_fn must return one floating-point number for one example, but returns a tuple. "
            "Give finite_sum the loss alone, as in `lambda params, example: loss_fn(params, example)[0]`."
        )
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"loss_fn must return one floating-point number for one example, but returns {value}.")
    return loss, changes


def _warn_of_what_is_not_trained(
    model: PyTree, loss: TracedLoss, params: PyTree, data: PyTree, changes: list[int]
) -> None:
    """A finite sum is a fixed function of real params, so it can neither draw new masks nor keep statistics."""
    if names := models.integer_parameters(model):
        notices.warn(
            f"params{', params'.join(names)} holds integers, which are not trained. To train it, write 0.0 instead of "
            "0, or give the array a floating-point dtype. If it is a constant, let the loss read it from outside "
            "params."
        )
    held = models.variables(params)
    if any(not models.is_nnx(held[place], "RngState") for place in changes):
        notices.warn(
            "loss_fn updates the model's state, as BatchNorm does in training, and finite_sum keeps no such update. "
            "Call model.eval() first. To train the statistics too, use vrjax.from_optax(..., train_loss=), or an "
            "optax loop with vrjax.optax.weighted_grad(..., batched=True)."
        )
    draws = "random_bits" in loss.program.code.primitives
    if draws and shares_random_numbers(partial(loss, params), examples.one(data)):
        notices.warn(
            "loss_fn draws the same random numbers for every example and step, so dropout would keep one mask. Turn "
            "dropout off, as with model.eval(); or put a key for each example in data; or, for a new mask at each "
            "step, use vrjax.from_optax(..., train_loss=), or an optax loop with vrjax.optax.weighted_grad."
        )


def _warn_of_wrong_integers(loss: TracedLoss, data: PyTree) -> None:
    miss = lookups.first_miss(loss.program.code.jaxpr, loss.program.constants, jax.tree.leaves(data))
    if isinstance(miss, lookups.Overflow):
        notices.warn(
            f"For example {miss.example}, a product of integers in loss_fn overflows {miss.dtype}, so its value is "
            "wrong. Convert those integers to floats first."
        )
    elif miss:
        notices.warn(
            f"For example {miss.example}, loss_fn reads index {miss.entry} of an axis of size {miss.size}. JAX takes "
            "the nearest entry instead, so this is probably not the model that you meant. Number groups and classes "
            "from 0, as pandas.factorize does. If you do want the nearest entry, pass the index through jnp.clip."
        )

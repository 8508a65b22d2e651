"""Variance-reduced gradients. Each adds a correction to the incoming gradient, so it goes first in a chain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax.core import checks, meshes, models, trees
from vrjax.core.control import only_if
from vrjax.core.trees import PyTree
from vrjax.methods.snapshot import as_epoch_length
from vrjax.methods.table import Table, count_first_visits
from vrjax.optax.feedback import Feedback, layout_of, required
from vrjax.optax.full_gradient import full_gradient
from vrjax.optax.layout import is_masked
from vrjax.optax.serialization import known_to_flax


class SvrgState(NamedTuple):
    snapshot: PyTree
    gradient: PyTree  # over all the data, at the snapshot
    steps_left: Array


class TableState(NamedTuple):
    table: Table
    visited: Array | None
    seen: Array | None


def svrg(epoch_length: int, *, whole_params: PyTree = None) -> optax.GradientTransformationExtraArgs:
    """SVRG's estimate, `g - grad_batch(w) + grad_all(w)`, with a new snapshot w every `epoch_length` steps.

    Beside `feedback=`, `update` needs `data=`, all the examples; or `full_grad_fn=`, a function from the params to
    the gradient of the mean loss.

    Data that is too large for the device stays on the host, and is read a block at a time, if `data=` holds NumPy
    memory maps, or is a function from indices to their examples, or is a loader whose batches cover each example
    once. A jitted step must close over these, not take them as arguments.

    Args:
        epoch_length: The steps between snapshots.
        whole_params: Inside `optax.partition` or `masked`, the whole model, since a snapshot must cover all of it.

    Examples:
        >>> data, w, draw = jnp.array([1.0, 3.0]), jnp.zeros(()), vr.samplers.Draw(jnp.array([0]), jnp.ones(1))
        >>> grads, feedback = vr.optax.weighted_grad(lambda w, x: (w - x) ** 2 / 2, w, data[draw.indices], draw)
        >>> opt = vr.optax.svrg(epoch_length=10)
        >>> print(grads, opt.update(grads, opt.init(w), w, feedback=feedback, data=data)[0])  # one term's, and the mean
        -1.0 -2.0
    """
    length = as_epoch_length(epoch_length)
    if length is None:
        raise TypeError("epoch_length must be an integer, such as n // batch_size; got None.")

    def init(params: PyTree) -> SvrgState:
        if whole_params is None and any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked))):
            raise ValueError(
                "svrg sees only part of the params here. Give it the model: svrg(..., whole_params=params)."
            )
        params = models.split(params if whole_params is None else whole_params)[0]
        return SvrgState(
            jax.tree.map(jnp.copy, params), trees.zeros_like(trees.widened(params)), jnp.zeros((), jnp.int32)
        )

    def update(
        updates: PyTree,
        state: SvrgState,
        params: PyTree = None,
        *,
        feedback: Any = None,
        data: PyTree = None,
        full_grad_fn: Callable[[PyTree], PyTree] | None = None,
        **others: Any,
    ) -> tuple[PyTree, SvrgState]:
        found = required("svrg", feedback, others, with_loss=True)
        if data is None and full_grad_fn is None:
            raise TypeError(
                f"vrjax.optax.svrg needs update(..., data=) or full_grad_fn=; the other arguments were {list(others)}."
            )
        if data is not None and full_grad_fn is not None:
            raise TypeError("vrjax.optax.svrg takes data= or full_grad_fn=, not both.")
        scope = meshes.Scope(updates, state, found, data)
        with scope.entered():
            own_pass = None if full_grad_fn is None else scope.outside(full_grad_fn)
            outputs = corrected(own_pass, *map(scope.inward, (updates, state, found, data)))
        return scope.outward(outputs, (updates, state))

    def corrected(
        full_grad_fn: Callable | None, updates: PyTree, state: SvrgState, found: Feedback, data: PyTree
    ) -> tuple[PyTree, SvrgState]:
        (terms, now, _), due = found.parts, state.steps_left == 0
        kept, passed = layout_of(state.snapshot, found), layout_of(updates, found)

        def new_epoch() -> SvrgState:
            if full_grad_fn is None:
                gradient = kept.from_model(full_gradient(found, data))
            else:
                gradient = full_grad_fn(terms.loss.untrained.thaw(now))
                gradient = kept.from_model(layout_of(gradient, found).to_model(gradient))
            gradient = jax.tree.map(lambda like, leaf: leaf.astype(like.dtype), state.gradient, gradient)
            return SvrgState(kept.from_model(now), gradient, jnp.asarray(length).astype(jnp.int32))

        state = only_if(due, new_epoch, state)
        at_snapshot = trees.widened(terms.gradient(kept.to_model(state.snapshot), found.weights))
        correction = passed.from_model(trees.subtract(kept.to_model(state.gradient), at_snapshot))
        return _corrected(updates, correction), state._replace(steps_left=state.steps_left - 1)

    return optax.GradientTransformationExtraArgs(init, update)


def saga(n: int, batch_size: int) -> optax.GradientTransformationExtraArgs:
    """SAGA's estimate, `g - mean_batch(weight * g_i) + mean(g_i)`, from a table of each example's last gradient.

    The table takes n times the memory of the params.

    Args:
        n: The number of examples.
        batch_size: The most examples in a batch.

    Examples:
        >>> data, w, draw = jnp.array([1.0, 3.0]), jnp.zeros(()), vr.samplers.Draw(jnp.array([0]), jnp.ones(1))
        >>> grads, feedback = vr.optax.weighted_grad(lambda w, x: (w - x) ** 2 / 2, w, data[draw.indices], draw)
        >>> opt = vr.optax.saga(n=2, batch_size=1)
        >>> print(opt.update(grads, opt.init(w), w, feedback=feedback)[0])  # the table is empty
        -1.0
    """
    return _from_table("saga", n, batch_size)


def sag(n: int, batch_size: int) -> optax.GradientTransformationExtraArgs:
    """SAG's estimate: the mean of the last gradients of the examples seen so far. The arguments are `saga`'s.

    Examples:
        >>> data, w, draw = jnp.array([1.0, 3.0]), jnp.zeros(()), vr.samplers.Draw(jnp.array([0]), jnp.ones(1))
        >>> grads, feedback = vr.optax.weighted_grad(lambda w, x: (w - x) ** 2 / 2, w, data[draw.indices], draw)
        >>> opt = vr.optax.sag(n=2, batch_size=1)
        >>> print(opt.update(grads, opt.init(w), w, feedback=feedback)[0])  # the table is empty
        -1.0
    """
    return _from_table("sag", n, batch_size)


def _from_table(name: str, n: int, batch_size: int) -> optax.GradientTransformationExtraArgs:
    n, spare = checks.whole_number("n", n), 2 * checks.whole_number("batch_size", batch_size)  # srg_plus doubles it

    def init(params: PyTree) -> TableState:
        params = trees.widened(models.split(params)[0])
        table = known_to_flax(Table.like(jax.tree.map(lambda leaf: leaf[None], params), params, n, spare))
        if name == "saga":
            return TableState(table, None, None)
        return TableState(table, jnp.zeros(n + spare, jnp.int8), jnp.zeros((), jnp.int32))

    @meshes.automatic("updates", "state", "feedback", like=("updates", "state"))
    def update(
        updates: PyTree, state: TableState, params: PyTree = None, *, feedback: Any = None, **others: Any
    ) -> tuple[PyTree, TableState]:
        found = required(name, feedback, others, with_loss=True)
        found.require_examples(f"{name}'s table", n)
        indices = found.draw.indices
        if len(indices) > spare:
            raise ValueError(
                f"vrjax.optax.{name} has batch_size={batch_size}, but the batch has {len(indices)} examples."
            )
        (terms, now, gradient), passed = found.parts, layout_of(updates, found)
        gradients = trees.widened(jax.vmap(passed.from_model)(terms.derivatives(now)))
        table, changes = state.table.replace(terms, indices, gradients)
        if state.visited is None or state.seen is None:
            estimate = trees.add(terms.combine(changes, found.weights), state.table.mean)
            state = TableState(table, None, None)
        else:
            visited, new = count_first_visits(state.visited, indices)
            state = TableState(table, visited, state.seen + new)
            estimate = trees.scale(n / jnp.asarray(state.seen, float), table.mean)
        return _corrected(updates, trees.subtract(estimate, trees.widened(passed.from_model(gradient)))), state

    return optax.GradientTransformationExtraArgs(init, update)


def _corrected(updates: PyTree, correction: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, extra: (leaf + extra).astype(leaf.dtype), updates, correction)

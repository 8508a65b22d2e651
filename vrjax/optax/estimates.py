"""Variance-reduced gradients. Each adds a correction to the incoming gradient, so it goes first in a chain."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from vrjax import gradients
from vrjax._compat.optimiser_states import SvrgState, TableState
from vrjax.backends.runtime import meshes, modes, varying
from vrjax.core import checks, control, models, notices, trees
from vrjax.core.clock import Clock
from vrjax.core.trees import PyTree
from vrjax.gradients import Batch, Estimator, Snapshot
from vrjax.gradients.base import as_estimator, begun, checked
from vrjax.optax.feedback import Feedback, layout_of, required
from vrjax.optax.full_gradient import full_gradient
from vrjax.optax.laid_out import LaidOutTerms, LoopSetup, change_since, only_part
from vrjax.optax.layout import is_part
from vrjax.optax.scaling import Change
from vrjax.optax.serialization import known_to_flax

FullGradient = Callable[[PyTree], PyTree]


class VarianceReductionState(NamedTuple):
    estimator: PyTree
    steps_left: Array | None  # in the epoch
    clock: Clock


def variance_reduction(
    estimator: Estimator, n: int, batch_size: int, *, key: Array | None = None, whole_params: PyTree = None
) -> optax.GradientTransformationExtraArgs:
    """Replaces the batch's gradient by the estimate of any of `vrjax.gradients`, or of one of your own.

    `update` needs `feedback=`. For an estimator that takes full gradients it also needs `data=`, all the examples; or
    `full_grad_fn=`, a function from the params to the gradient of the mean loss, without any loss scale.

    Data that is too large for the device stays on the host, and is read a block at a time, if `data=` holds NumPy
    memory maps, or is a function from indices to their examples, or is a loader whose batches cover each example
    once. A jitted step must close over these, not take them as arguments.

    Args:
        n: The number of examples.
        batch_size: The most examples in a batch.
        key: For the estimator's own randomness; seed 0 by default.
        whole_params: Inside `optax.partition` or `masked`, the whole model, if the estimator evaluates the loss at an
            earlier point.

    Examples:
        >>> data, w, draw = jnp.array([1.0, 3.0]), jnp.zeros(()), vr.samplers.Draw(jnp.array([0]), jnp.ones(1))
        >>> grads, feedback = vr.optax.weighted_grad(lambda w, x: (w - x) ** 2 / 2, w, data[draw.indices], draw)
        >>> opt = vr.optax.variance_reduction(vr.gradients.page(), n=2, batch_size=1)
        >>> print(grads, opt.update(grads, opt.init(w), w, feedback=feedback, data=data)[0])  # one term's, and the mean
        -1.0 -2.0
    """
    return _transformation(
        "variance_reduction", as_estimator(estimator), *_sizes(n, batch_size), None, whole_params, key
    )


def svrg(epoch_length: int, *, whole_params: PyTree = None) -> optax.GradientTransformationExtraArgs:
    """SVRG's estimate, `g - grad_batch(w) + grad_all(w)`, with a new snapshot w every `epoch_length` steps.

    It is `variance_reduction(gradients.svrg(epoch_length=...))`, and its `update` needs the same arguments.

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
    if epoch_length is None:
        raise TypeError("epoch_length must be an integer, such as n // batch_size; got None.")
    return _transformation("svrg", gradients.svrg(epoch_length=epoch_length), 0, 1, SvrgState, whole_params)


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
    return _transformation("saga", gradients.saga(), *_sizes(n, batch_size), TableState)


def sag(n: int, batch_size: int) -> optax.GradientTransformationExtraArgs:
    """SAG's estimate: the mean of the last gradients of the examples seen so far. The arguments are `saga`'s.

    Examples:
        >>> data, w, draw = jnp.array([1.0, 3.0]), jnp.zeros(()), vr.samplers.Draw(jnp.array([0]), jnp.ones(1))
        >>> grads, feedback = vr.optax.weighted_grad(lambda w, x: (w - x) ** 2 / 2, w, data[draw.indices], draw)
        >>> opt = vr.optax.sag(n=2, batch_size=1)
        >>> print(opt.update(grads, opt.init(w), w, feedback=feedback)[0])  # the table is empty
        -1.0
    """
    return _transformation("sag", gradients.sag(), *_sizes(n, batch_size), TableState)


def _sizes(n: int, batch_size: int) -> tuple[int, int]:
    return checks.whole_number("n", n), checks.whole_number("batch_size", batch_size)


def _transformation(
    name: str,
    estimator: Estimator,
    n: int,
    batch_size: int,
    stored: type[SvrgState | TableState] | None,
    whole_params: PyTree = None,
    key: Array | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`n` is 0 if it is not known. A `stored` layout has no clock, which its estimator does not read."""

    def packed(memory: PyTree, steps_left: PyTree, clock: Clock) -> PyTree:
        return VarianceReductionState(memory, steps_left, clock) if stored is None else stored.of(memory, steps_left)

    def first_clock() -> Clock:
        return Clock.start(max(n, 1), jax.random.key(0) if key is None else key)

    @modes.lenient()
    def init(params: PyTree) -> PyTree:
        if whole_params is None and estimator.has_epochs and is_part(params):
            raise only_part(name)
        params = models.split(params if whole_params is None else whole_params)[0]
        memory = estimator.init(params, LoopSetup(params, n, batch_size))
        memory = jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), memory)  # copied, so that it can be donated
        return known_to_flax(packed(memory, jnp.zeros((), jnp.int32) if estimator.has_epochs else None, first_clock()))

    @modes.lenient()
    def update(
        updates: PyTree,
        state: PyTree,
        params: PyTree = None,
        *,
        feedback: object = None,
        data: PyTree = None,
        full_grad_fn: FullGradient | None = None,
        **others: object,
    ) -> tuple[PyTree, PyTree]:
        found = required(name, feedback, others, with_loss=True)
        if n:
            found.require_examples(f"{name}'s table" if stored else name, n)
            if (size := len(found.draw.indices)) > 2 * batch_size:  # srg_plus doubles a batch
                raise ValueError(f"vrjax.optax.{name} has batch_size={batch_size}, but the batch has {size} examples.")
        if not estimator.has_epochs:
            data = full_grad_fn = None
        elif data is None and full_grad_fn is None:
            raise TypeError(
                f"vrjax.optax.{name} needs update(..., data=) or full_grad_fn=; it was given {list(others)}."
            )
        elif data is not None and full_grad_fn is not None:
            raise TypeError(f"vrjax.optax.{name} takes data= or full_grad_fn=, not both.")
        scope, change = meshes.Scope(updates, state, found, data), change_since(found, updates, params)
        if change is not None and not change.is_understood:
            notices.warn(
                f"The gradient that reaches vrjax.optax.{name} differs from weighted_grad's by more than a loss scale "
                "and weight decay. The difference is added to the estimate. That is wrong if it comes from clipping, "
                f"freezing, an optimiser or anything else that depends on the batch, so chain those after {name}. If "
                "you scale the loss, pass loss_scale= to weighted_grad."
            )
        with scope.entered():
            own_pass = None if full_grad_fn is None else scope.outside(full_grad_fn)
            outputs = corrected(own_pass, *map(scope.inward, (change, updates, state, found, data)))
        return scope.outward(outputs, (updates, state))

    def corrected(
        own_pass: FullGradient | None,
        change: Change | None,
        updates: PyTree,
        state: PyTree,
        found: Feedback,
        data: PyTree,
    ) -> PyTree:
        kept = passed = layout_of(updates, found)
        if whole_params is not None:  # nnx.Optimizer strips the variables from the state as it does from the updates
            whole = models.split(whole_params)[0]
            kept = layout_of(whole if models.variables(updates) else models.pure(whole), found)
        terms = LaidOutTerms.of(found, kept, change)
        clock = first_clock() if stored else state.clock

        def begin() -> tuple[PyTree, Array]:
            if own_pass is None:
                gradient = terms.unscaled(full_gradient(terms.parts.terms, found, data))
            else:
                gradient = own_pass(found.terms.loss.untrained.thaw(found.params))
                gradient = layout_of(gradient, found).to_model(gradient)
            snapshot = Snapshot(terms.params, trees.widened(kept.from_model(gradient)), None)
            return begun(estimator, state.estimator, snapshot), estimator.steps_from(clock, batch_size)

        def step() -> tuple[PyTree, PyTree]:
            memory, steps_left = state.estimator, state.steps_left
            if steps_left is not None:
                memory, steps_left = control.only_if(steps_left == 0, begin, (memory, steps_left))
                steps_left -= 1
            batch = Batch(terms, terms.indices(found.draw), terms.weights, clock)
            estimate, memory = checked(estimator, estimator.estimate(memory, terms.params, batch), terms.params, memory)
            estimate = estimate if kept is passed else passed.from_model(kept.to_model(estimate))
            own = terms.unscaled(passed.from_model(terms.parts.gradient))
            earlier = trees.subtract(trees.widened(updates), own)  # such as weight decay
            return trees.cast_like(trees.add(estimate, earlier), updates), packed(memory, steps_left, clock.tick(0))

        if found.terms.scale is None and not (change and change.may_overflow):
            return step()
        # A dynamic loss scale overflows now and then. That step is skipped, so it must leave no trace.
        is_finite = trees.all_finite((updates, found.gradient))
        if not checks.is_traced(is_finite):
            return step() if is_finite else (updates, state)
        if varying.is_varying(is_finite):  # a step may change which parts of the state vary between devices
            return trees.select(is_finite, step(), (updates, state))
        return lax.cond(is_finite, step, lambda: (updates, state))

    return optax.GradientTransformationExtraArgs(init, update)

"""Any sampler as a transformation, whose state holds the next batch's indices."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from vrjax.backends.runtime import cache, meshes, modes
from vrjax.core import checks, models, notices, trees
from vrjax.core.clock import Clock
from vrjax.core.count import Count
from vrjax.core.trees import PyTree
from vrjax.core.types import NumpyOrJax
from vrjax.methods.parts.stochastic import as_sampler
from vrjax.optax import wrappers
from vrjax.optax.feedback import Feedback, required
from vrjax.optax.origin import Origin, as_batch
from vrjax.optax.sampling_state import SamplingState
from vrjax.optax.serialization import known_to_flax
from vrjax.samplers import Draw, Sampler, uniform
from vrjax.samplers.bits import key_words
from vrjax.samplers.duplicates import agreeing
from vrjax.samplers.systematic import Systematic

_FEW_BACKWARD_PASSES = 16


def importance_sampling(
    sampler: Sampler, n: int, batch_size: int, key: Array | None = None, *, smoothness: NumpyOrJax = None
) -> optax.GradientTransformationExtraArgs:
    """Updates the sampler from each batch, and draws the next. Gradients pass through it unchanged.

    Args:
        sampler: Any of `vrjax.samplers` but the oracle.
        n: The number of examples.
        batch_size: The number of draws in a step. With `srg_plus`, a batch also has as many extra examples of weight 0,
            from which it learns.
        key: Seed 0 by default.
        smoothness: The L_i, for a sampler that needs them.

    Examples:
        >>> opt = optax.chain(vr.optax.importance_sampling(vr.samplers.vrb(), n=1000, batch_size=32), optax.adam(1e-3))
        >>> vr.optax.draw(opt.init(jnp.zeros(5))).indices.shape
        (32,)
    """
    sampler, batch_size = as_sampler(sampler), checks.whole_number("batch_size", batch_size)
    n = checks.whole_number("n", n)
    if sampler.looks_ahead:
        raise ValueError(
            "The oracle needs every norm before a batch is drawn, and here it would get them after. Use srg."
        )

    @modes.lenient()
    def init(params: PyTree) -> SamplingState:
        checked = None if smoothness is None else sampler.init(n, smoothness)  # jit would hide bad values
        state = _start(sampler, checked, n, batch_size, key)
        return known_to_flax(state._replace(clock=state.clock.of_sampler(sampler, state.sampler)))

    @modes.lenient()
    @meshes.automatic("updates", "state", "feedback", like=("updates", "state"))
    def update(
        updates: PyTree, state: SamplingState, params: PyTree = None, *, feedback: object = None, **others: object
    ) -> tuple[PyTree, SamplingState]:
        feedback = required("importance_sampling", feedback, others)
        if not isinstance(feedback.draw.memo, Origin):
            raise ValueError(
                "importance_sampling learns only from its own batches. "
                "Give weighted_grad the whole Draw that vrjax.optax.draw(opt_state) returned."
            )
        feedback.require_examples("This importance_sampling", n)
        if sampler.adaptive:
            _warn_of_poor_norms(feedback, updates)
        drawn, learnt, share = feedback.draw.memo.draw, state.sampler, len(feedback.norms) / feedback.draw.memo.size
        if drawn is not None and drawn.probes is not None and share != 1:
            raise ValueError(
                f"{type(sampler).__name__} learns from examples other than those that it draws, so it cannot learn "
                "from a part of a batch. Join the micro-batches' norms, and update once with "
                "vrjax.optax.feedback(draw, norms)."
            )
        if drawn is not None:
            norms = feedback.norms[-len(drawn.watched) :]
            learnt = sampler.update(learnt, drawn, agreeing(drawn.watched, norms) if sampler.adaptive else norms)
        clock = state.clock.tick(round(share * batch_size)).of_sampler(sampler, learnt)
        return updates, SamplingState(learnt, clock, sampler.sample(learnt, clock.key, batch_size))

    return optax.GradientTransformationExtraArgs(init, update)


@modes.lenient()
def draw(opt_state: PyTree, *, key: Array | None = None) -> Draw:
    """The next batch's `indices` and `weights`, from the state of an optimiser with `importance_sampling` in it.

    Args:
        opt_state: It holds one batch, which stays the same until the next update.
        key: Draw another batch from the present distribution, as a loader that runs ahead must. Its weights stay
            right however late it is used. `shuffled` and `cyclic` are orders, not distributions, and give a uniform
            batch.

    Examples:
        >>> opt = vr.optax.importance_sampling(vr.samplers.cyclic(), n=10, batch_size=3)
        >>> opt_state = opt.init(jnp.zeros(()))
        >>> draw = vr.optax.draw(opt_state)
        >>> print(draw.indices, draw.weights)
        [0 1 2] [1. 1. 1.]
    """
    state = sampling_state(opt_state)
    if key is None:
        drawn = jax.tree.map(jnp.array, state.next_draw)  # copied, to outlive a donated state
        return as_batch(drawn, state.clock.n, wrappers.may_freeze(opt_state))
    return draw_ahead(state, key, 0, wrappers.may_freeze(opt_state))


@modes.lenient()
def draw_ahead(state: SamplingState, key: Array, number: int, may_freeze: bool) -> Draw:
    """Of the sequence of batches that this key makes from the present distribution, the one with this number."""
    key_words(key)  # checks it
    n, batch_size = state.clock.n, state.next_draw.indices.shape[0]
    before = Count(*np.array(divmod(number * batch_size % (n << 31), n), np.int32))
    return meshes.run(_fresh, state.clock.sampler, state.sampler, key, before, n, batch_size, may_freeze)


def sampling_state(opt_state: PyTree) -> SamplingState:
    wrappers.check(opt_state)
    found = trees.find(opt_state, SamplingState)
    if len(found) != 1:
        raise ValueError(f"The optimiser must have one vrjax.optax.importance_sampling, but has {len(found)}.")
    return models.pure(found[0])  # nnx.Optimizer wraps each array


@cache.filter_jit
def _fresh(
    sampler: Sampler, state: PyTree, key: Array, before: Count, n: int, batch_size: int, may_freeze: bool
) -> Draw:
    own_key = jax.random.fold_in(jax.random.fold_in(key, before.laps), before.rest)
    if isinstance(sampler, Systematic):
        drawn = sampler.sample_ahead(state, key, before, batch_size)
    elif sampler.unbiased:
        drawn = sampler.sample(state, own_key, batch_size)
    else:
        drawn = uniform(replace=batch_size > n).sample(uniform().init(n), own_key, batch_size)
        return as_batch(drawn, n, may_freeze, teaches=False)
    return as_batch(drawn, n, may_freeze)


@cache.filter_jit  # `init` is mostly called outside jit, where compiling one operation at a time takes seconds
def _start(sampler: Sampler, state: PyTree, n: int, batch_size: int, key: Array | None) -> SamplingState:
    clock = Clock.start(n, jax.random.key(0) if key is None else key)
    state = sampler.init(n) if state is None else state
    return SamplingState.of(state, clock, sampler.sample(state, clock.key, batch_size))


def _warn_of_poor_norms(feedback: Feedback, updates: PyTree) -> None:
    if feedback.mixer and len(feedback.norms) > _FEW_BACKWARD_PASSES:
        notices.warn(
            f"The operation {feedback.mixer} in this batched loss may mix the examples, as BatchNorm does. So each "
            "example's exact gradient norm costs a backward pass of the whole batch. Give weighted_grad a score= or "
            "proxy=loss_fn. If the examples do not interact, write the loss for one example instead."
        )
    if feedback.coverage is None:
        return
    size, is_chosen = feedback.coverage
    if sum(map(np.size, jax.tree.leaves(updates))) < size or (feedback.draw.memo.may_freeze and not is_chosen):
        notices.warn(
            f"The sampler learns from gradient norms over {size:,} parameters, but the optimiser seems to train only "
            "some of them. Tell weighted_grad which are trained, as in wrt=nnx.LoRAParam or wrt=mask, or pass "
            "wrt=True if all are."
        )

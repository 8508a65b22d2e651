"""Any sampler as a transformation, whose state holds the next batch's indices."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax.core import checks
from vrjax.core.trees import PyTree
from vrjax.methods.base import as_sampler
from vrjax.methods.clock import Clock
from vrjax.optax.estimates import SvrgState, TableState
from vrjax.optax.feedback import Origin, required
from vrjax.samplers import Draw, Sampler

_HOLDING_WRAPPERS = {
    optax.MultiStepsState: "optax.MultiSteps",
    optax.ApplyIfFiniteState: "optax.apply_if_finite",
    optax.ConditionallyMaskState: "optax.conditionally_mask",
    optax.ConditionallyTransformState: "optax.conditionally_transform",
}


class SamplingState(NamedTuple):
    sampler: Any
    clock: Clock
    next_draw: Draw


def importance_sampling(
    sampler: Sampler, n: int, batch_size: int, key: Array | None = None, *, smoothness: Any = None
) -> optax.GradientTransformationExtraArgs:
    """Teaches the sampler from each batch, and draws the next. Gradients pass through it unchanged.

    Args:
        sampler: Any of `vrjax.samplers` but the oracle.
        n: The number of examples.
        batch_size: The draws a step. With `srg_plus`, a batch also has as many watched examples, of weight 0.
        key: Seed 0 by default.
        smoothness: The L_i, for a sampler that needs them.
    """
    sampler, batch_size = as_sampler(sampler), checks.whole_number("batch_size", batch_size)
    n = checks.whole_number("n", n)
    if sampler.looks_ahead:
        raise ValueError(
            "The oracle needs every norm before a batch is drawn, and here it would get them after. Use srg."
        )

    def init(params: PyTree) -> SamplingState:
        checked = None if smoothness is None else sampler.init(n, smoothness)  # jit would hide bad values
        return _start(sampler, checked, n, batch_size, key)

    def update(
        updates: PyTree, state: SamplingState, params: PyTree = None, *, feedback: Any = None, **others: Any
    ) -> tuple[PyTree, SamplingState]:
        feedback = required("importance_sampling", feedback, others)
        if not isinstance(feedback.draw.memo, Origin):
            raise ValueError(
                "importance_sampling learns only from its own batches. "
                "Give weighted_grad the whole Draw that vrjax.optax.draw(opt_state) returned."
            )
        feedback.require_examples("This importance_sampling", n)
        drawn = feedback.draw.memo.draw
        learnt = sampler.update(state.sampler, drawn, feedback.norms[-len(drawn.watched) :])
        return updates, _with_draw(sampler, learnt, state.clock.tick(batch_size), batch_size)

    return optax.GradientTransformationExtraArgs(init, update)


def draw(opt_state: PyTree) -> Draw:
    """The next batch's `indices` and `weights`, from the state of an optimiser with `importance_sampling` in it."""
    _check_wrappers(opt_state)
    found = _find(opt_state, SamplingState)
    if len(found) != 1:
        raise ValueError(f"The optimiser must have one vrjax.optax.importance_sampling, but has {len(found)}.")
    # Copied, to outlive a donated state. Flax NNX wraps each array in a variable, which this also removes.
    drawn = jax.tree.map(jnp.array, found[0].next_draw, is_leaf=lambda node: hasattr(node, "shape"))
    return Draw(*_as_batch(drawn), memo=Origin(drawn, found[0].clock.n))


@eqx.filter_jit  # `init` is usually called outside jit, where compiling one operation at a time takes seconds
def _start(sampler: Sampler, state: Any, n: int, batch_size: int, key: Array | None) -> SamplingState:
    clock = Clock.start(n, jax.random.key(0) if key is None else key)
    return _with_draw(sampler, sampler.init(n) if state is None else state, clock, batch_size)


def _with_draw(sampler: Sampler, state: Any, clock: Clock, batch_size: int) -> SamplingState:
    return SamplingState(state, clock, sampler.sample(state, clock.key, batch_size))


def _check_wrappers(opt_state: PyTree) -> None:
    for kind, name in _HOLDING_WRAPPERS.items():
        if _find(_find(opt_state, kind), SamplingState):
            raise ValueError(
                f"importance_sampling is inside {name}, which holds its state still on some steps, so the same batch "
                f"would be drawn again. Chain it first: optax.chain(importance_sampling(...), {name}(...))."
            )
    if _find(_find(opt_state, optax.MultiStepsState), (SvrgState, TableState)):
        raise ValueError(
            "svrg, saga or sag is inside optax.MultiSteps, where it would correct only the last of the accumulated "
            "batches. Chain it first: optax.chain(svrg(...), optax.MultiSteps(...))."
        )


def _as_batch(drawn: Draw) -> tuple[Array, Array]:
    """The terms that are only watched join the batch with no weight, so that one gradient call serves both."""
    if drawn.probes is None:
        return jnp.copy(drawn.indices), jnp.copy(drawn.weights)  # a buffer cannot be donated twice
    indices = jnp.concatenate([drawn.indices, drawn.probes])
    return indices, jnp.pad(drawn.weights * (len(indices) / len(drawn.indices)), (0, len(drawn.probes)))


def _find(tree: PyTree, kind: Any) -> list[Any]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]

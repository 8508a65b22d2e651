"""Carries what a sampler has learnt over to a larger data set."""

import jax
import jax.numpy as jnp

from vrjax.backends.runtime import modes
from vrjax.core import checks, models, trees
from vrjax.core.count import Count
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.core.types import NumpyOrJax
from vrjax.methods.parts.stochastic import as_sampler
from vrjax.optax import wrappers
from vrjax.optax.importance import sampling_state
from vrjax.optax.sampling_state import SamplerKind, SamplingState
from vrjax.samplers import Sampler


@modes.lenient()
def grow(opt_state: PyTree, sampler: Sampler, n: int, *, smoothness: NumpyOrJax = None) -> PyTree:
    """The state for the same optimiser with `importance_sampling(sampler, n, batch_size)`, once examples are appended.

    The old examples keep their scores, each new one starts at their mean, and a new pass begins. The rest of the
    state, such as Adam's moments, stays as it is.

    Args:
        opt_state: That of an optimiser with `importance_sampling` in it, and no variance reduction.
        sampler: The same kind of sampler, with any settings that have one entry an example made longer.
        n: The new number of examples.
        smoothness: All the L_i, for a sampler that needs them.

    Examples:
        >>> sampler = vr.samplers.systematic()
        >>> opt_state = vr.optax.importance_sampling(sampler, n=10, batch_size=3).init(jnp.zeros(()))
        >>> sampler.probabilities(vr.optax.grow(opt_state, sampler, 12).sampler).shape
        (12,)
    """
    old, sampler = sampling_state(opt_state), as_sampler(sampler)
    if checks.whole_number("n", n) < old.clock.n:
        raise ValueError(f"n must be at least the {old.clock.n} examples that the state has; got {n}.")
    if trees.find(opt_state, wrappers.ESTIMATOR_STATES):
        raise ValueError(
            "Variance reduction holds the mean gradient of the old examples, so it must start again. Take the new "
            "optimiser's init, and put grow(opt_state[0], ...) in the sampler's place."
        )
    if (known := old.clock.kind.sampler) is not None and type(known) is not type(sampler):
        raise ValueError(f"This state is that of {type(known).__name__}, not of {type(sampler).__name__}.")
    learnt, begun = sampler.grown(old.sampler, n, smoothness), old.clock.evaluations
    clock = changed(
        old.clock, n=n, evaluations=Count(begun.laps + 1, jnp.zeros_like(begun.rest)), kind=SamplerKind(None)
    )
    clock = clock.of_sampler(sampler, learnt)
    new = SamplingState(learnt, clock, sampler.sample(learnt, clock.key, len(old.next_draw.indices)))

    def replaced(node: PyTree) -> PyTree:
        if not isinstance(node, SamplingState):
            return node
        held = models.variables(node)  # nnx.Optimizer wraps each array
        return jax.tree.map(type(held[0]), new) if held else new

    return jax.tree.map(replaced, opt_state, is_leaf=lambda node: isinstance(node, SamplingState))

"""Samplers that see every term's gradient norm. A step costs a pass, so they are yardsticks, not tools."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core import checks
from vrjax.core.types import NumpyOrJax
from vrjax.samplers.base import Draw, term_count
from vrjax.samplers.mixture import TreeSampler, TreeState, number_or_vector, per_term, usable_norms
from vrjax.samplers.sum_tree import SumTree


class FullInformation(TreeSampler):
    sees_all = True

    def exploration(self, state: TreeState) -> Array:
        return jnp.zeros((), state.tree.nodes.dtype)

    def least_exploration(self, state: TreeState) -> Array:
        return jnp.asarray(0.5, float)  # they have no floor; this gives them the default step of srg

    def sample(self, state: TreeState, key: Array, batch_size: int = 1) -> Draw:
        return super().sample(state, key, batch_size)._replace(probes=jnp.arange(state.tree.n, dtype=jnp.int32))


class Oracle(FullInformation):
    looks_ahead = True

    def init(self, n: int, smoothness: Array | None = None) -> TreeState:
        return TreeState(SumTree.of(jnp.zeros(term_count(n), float)))

    def update(self, state: TreeState, draw: Draw | None, norms: Array | None = None) -> TreeState:
        norms, usable = usable_norms(norms, state.tree.n, state.tree.nodes.dtype)
        return TreeState(SumTree.of(jnp.where(usable, norms, jnp.max(norms))))


class Ftrl(FullInformation):
    bound: NumpyOrJax = eqx.field(converter=partial(number_or_vector, "bound"))

    def __check_init__(self) -> None:
        if not checks.is_traced(self.bound) and not np.all(self.bound):
            raise ValueError("With full information the bound must be positive, or a term might never be drawn.")

    def init(self, n: int, smoothness: Array | None = None) -> TreeState:
        return TreeState(SumTree.of(jnp.sqrt(per_term("bound", self.bound, term_count(n)))))

    def update(self, state: TreeState, draw: Draw | None, norms: Array | None = None) -> TreeState:
        norms, _ = usable_norms(norms, state.tree.n, state.tree.nodes.dtype)
        return TreeState(SumTree.of(jnp.hypot(state.tree.leaves, norms)))


def oracle() -> Oracle:
    """`p_i ~ ||grad f_i(x)||` at the current point, which gives the least variance of all.

    `update` takes all n norms, and comes before the draw: `sampler.update(state, None, norms)`. A method does that
    itself, and counts the pass that it costs.

    Paper: <https://arxiv.org/abs/1401.2753>

    Examples:
        >>> sampler = vr.samplers.oracle()
        >>> state = sampler.update(sampler.init(2), None, jnp.array([1.0, 3.0]))
        >>> print(sampler.probabilities(state).round(2))
        [0.25 0.75]
    """
    return Oracle()

"""The samplers of SRG and SRG+."""

from dataclasses import replace
from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.schedule import Setting, number_or_schedule, value_at
from vrjax.core.types import Data, NumpyOrJax
from vrjax.samplers import bits
from vrjax.samplers.alias import AliasTable, alias_table
from vrjax.samplers.base import Draw, checked_smoothness, term_count
from vrjax.samplers.duplicates import agreeing
from vrjax.samplers.mixture import TreeSampler, TreeState, number_or_vector, per_term, usable_norms
from vrjax.samplers.sum_tree import SumTree


class SrgState(TreeState):
    updates: Array

    def after(self, updates: Array | int) -> Self:
        return replace(self, updates=self.updates + jnp.minimum(updates, 2**31 - 1 - self.updates))


class Srg(TreeSampler):
    theta: Setting = eqx.field(converter=partial(number_or_schedule, "theta", positive=True, at_most=1))
    always_refresh: bool = eqx.field(static=True, converter=bool)
    initial_norms: NumpyOrJax = eqx.field(converter=partial(number_or_vector, "initial_norms"))

    def init(self, n: int, smoothness: Array | None = None) -> SrgState:
        norms = per_term("initial_norms", self.initial_norms, term_count(n))
        return SrgState(SumTree.of(norms), jnp.zeros((), jnp.int32))

    def exploration(self, state: SrgState) -> Array:
        # A schedule that reached 0 would leave terms that are never drawn.
        return jnp.clip(value_at(self.theta, state.updates, state.tree.nodes.dtype), 1e-6, 1)

    def least_exploration(self, state: SrgState) -> Array:
        counts = (2 ** np.arange(32) - 1).astype(np.int32)
        return jnp.min(jax.vmap(lambda count: self.exploration(replace(state, updates=count)))(counts))

    def update(self, state: SrgState, draw: Draw, norms: Array | None = None) -> SrgState:
        norms, usable = usable_norms(norms, len(draw.indices), state.tree.nodes.dtype)
        is_recorded = usable if self.always_refresh else usable & draw.memo
        norms = agreeing(jnp.where(is_recorded, draw.watched, -1), norms)
        return replace(state, tree=state.tree.set(draw.watched, norms, is_recorded)).after(1)

    def grown(self, state: SrgState, n: int, smoothness: Array | None = None) -> SrgState:
        return replace(super().grown(state, n, smoothness), updates=state.updates)


class SrgPlusState(SrgState):
    shares: Array  # n v
    excess: AliasTable  # of what v has above the uniform distribution


class SrgPlus(Srg):
    uses_smoothness = True

    def init(self, n: int, smoothness: Array | None = None) -> SrgPlusState:
        smoothness, start = checked_smoothness("srg_plus", n, smoothness).astype(float), super().init(n)
        mean = jnp.mean(smoothness)
        shares = jnp.where(mean > 0, smoothness / jnp.where(mean > 0, mean, 1), 1)
        return SrgPlusState(start.tree, start.updates, shares, alias_table(jnp.maximum(shares - 1, 0)))

    def base_shares(self, state: SrgPlusState, indices: Array) -> Array:
        return state.shares[indices]

    def explore(self, state: SrgPlusState, key: Array, slots: Array, uniform: Array) -> tuple[Array, Array]:
        """The maximal coupling: keep the uniform j with probability min(1, n v_j), or else draw from v's excess."""
        meets = bits.fraction(bits.threefry(key, slots, bits.COIN_STREAM)[1]) < state.shares[uniform]
        return jnp.where(meets, uniform, state.excess.lookup(*bits.threefry(key, slots, bits.COUPLING_STREAM))), uniform


def srg(theta: Setting = 0.5, *, always_refresh: bool = False, initial_norms: Data = 0.0) -> Srg:
    """The sampler of stochastic reweighted gradient (El Hanchi, Stephens and Maddison, 2022), their Algorithm 1:

        p_i = (1 - theta) g_i / sum(g) + theta / n

    where g_i is the last recorded gradient norm of term i. A norm is recorded only when its draw was a uniform one.

    Paper: <https://proceedings.mlr.press/v162/hanchi22a.html>

    Args:
        theta: The share of uniform draws: a number, or an optax schedule of the count of updates.
        always_refresh: Record every drawn norm. The paper's proof does not cover that.
        initial_norms: The g_i at the start, or one number for all. While all are 0, every draw is uniform.

    Examples:
        >>> sampler = vr.samplers.srg(theta=0.5)
        >>> state = sampler.init(2)
        >>> draw = sampler.sample(state, jax.random.key(0), 64)
        >>> state = sampler.update(state, draw, jnp.array([1.0, 3.0])[draw.watched])
        >>> [round(p, 3) for p in sampler.probabilities(state).tolist()]
        [0.375, 0.625]
    """
    return Srg(theta, always_refresh, initial_norms)


def srg_plus(theta: Setting = 0.5, *, always_refresh: bool = False, initial_norms: Data = 0.0) -> SrgPlus:
    """The sampler of SRG+, Algorithm 2 of the same paper: `srg`, exploring by smoothness:

        p_i = (1 - theta) g_i / sum(g) + theta L_i / sum(L)

    An exploring draw i comes with a uniform j, equal to it as often as can be, and it is j's norm that is recorded.
    So `update` takes the norms of `draw.watched`, and where j differs from i that costs a second gradient.
    The arguments are those of `srg`.

    Paper: <https://proceedings.mlr.press/v162/hanchi22a.html>

    Examples:
        >>> sampler = vr.samplers.srg_plus(theta=0.5)
        >>> state = sampler.init(2, jnp.array([1.0, 3.0]))
        >>> draw = sampler.sample(state, jax.random.key(0), 64)
        >>> state = sampler.update(state, draw, jnp.array([1.0, 3.0])[draw.watched])
        >>> [round(p, 3) for p in sampler.probabilities(state).tolist()]
        [0.25, 0.75]
    """
    return SrgPlus(theta, always_refresh, initial_norms)

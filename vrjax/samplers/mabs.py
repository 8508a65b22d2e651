"""Multi-armed bandit sampling."""

import math
from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from vrjax.core import checks
from vrjax.core.checks import Scalar
from vrjax.core.types import Data, NumpyOrJax
from vrjax.samplers.base import Draw, term_count
from vrjax.samplers.mixture import TreeSampler, TreeState, number_or_vector, per_term, usable_norms
from vrjax.samplers.sum_tree import SumTree

_LARGEST_LOG = 60.0


class MabsState(TreeState):
    totals: Array  # log w
    rate: Array  # of log w, for a unit of norm^2 / (n p)^3


class Mabs(TreeSampler):
    bound: NumpyOrJax = eqx.field(converter=partial(number_or_vector, "bound", positive=True))
    horizon: Scalar = eqx.field(converter=partial(checks.number, "horizon", positive=True))
    theta: Scalar = eqx.field(converter=partial(checks.number, "theta", positive=True, at_most=1))

    def init(self, n: int, smoothness: Array | None = None) -> MabsState:
        scale = jnp.sqrt(jnp.mean(per_term("bound", self.bound, term_count(n)) ** 2))
        rate = self.theta**2 * jnp.sqrt(n * math.log(n) / self.horizon) / jnp.maximum(scale, 1e-30)
        return MabsState(SumTree.of(jnp.ones(n, float)), jnp.zeros(n, float), rate.astype(float))

    def exploration(self, state: MabsState) -> Array:
        return jnp.asarray(self.theta, state.totals.dtype)

    def update(self, state: MabsState, draw: Draw, norms: Array | None = None) -> MabsState:
        norms, _ = usable_norms(norms, len(draw.indices), state.totals.dtype)
        gains = jnp.fmin(state.rate * norms**2 * draw.weights**3, _LARGEST_LOG)
        totals = state.totals.at[draw.indices].add(gains.astype(norms.dtype))
        tree = state.tree.set(draw.indices, jnp.exp(jnp.minimum(totals[draw.indices], _LARGEST_LOG)))
        return MabsState(tree, totals, state.rate)

    def grown(self, state: MabsState, n: int, smoothness: Array | None = None) -> MabsState:
        new = super().grown(state, n)
        return MabsState(new.tree, jnp.log(new.tree.leaves), new.rate)


def mabs(*, bound: Data, horizon: Scalar, theta: Scalar = 0.4) -> Mabs:
    """MABS (Salehi, Celis and Thiran, 2017), an exponential-weights bandit, as others have implemented it:

        p_i = (1 - theta) w_i / sum(w) + theta / n;   w_i *= exp(delta norm^2 / (n^2 p_i^3))

    with `delta = theta^2 sqrt(log(n) / (horizon n mean(bound^2)))`.

    Paper: <https://arxiv.org/abs/1708.02544>

    Args:
        bound: A bound on the *squared* gradient norms: one number, or one for each term.
        horizon: The number of draws to come.
        theta: The share of uniform draws.

    Examples:
        >>> sampler = vr.samplers.mabs(bound=81.0, horizon=1000)
        >>> state = sampler.init(2)
        >>> draw = sampler.sample(state, jax.random.key(0), 64)
        >>> state = sampler.update(state, draw, jnp.array([1.0, 9.0])[draw.watched])
        >>> print(sampler.probabilities(state).argmax())  # the term with the larger norm
        1
    """
    return Mabs(bound, horizon, theta)

"""The variance reducer bandit."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import checks
from vrjax.core.checks import Scalar
from vrjax.core.count import Count
from vrjax.core.types import Data, NumpyOrJax
from vrjax.samplers.base import Draw, Sampler, term_count
from vrjax.samplers.full_information import Ftrl
from vrjax.samplers.mixture import (
    TreeSampler,
    TreeState,
    number_or_vector,
    per_term,
    rarely,
    usable_norms,
    with_mean_appended,
)
from vrjax.samplers.sum_tree import SumTree


class VrbState(TreeState):
    totals: Array  # w
    prior: Array  # what is added to w under the root: one number, or one a term
    theta: Array
    drawn: Count  # in laps of n


class Vrb(TreeSampler):
    bound: NumpyOrJax = eqx.field(converter=lambda bound: None if bound is None else number_or_vector("bound", bound))
    theta: Scalar | None = eqx.field(converter=checks.optional("theta", positive=True, at_most=1))
    horizon: Scalar | None = eqx.field(converter=checks.optional("horizon", positive=True))

    def init(self, n: int, smoothness: Array | None = None) -> VrbState:
        totals = jnp.zeros(term_count(n), float)
        if self.bound is not None:
            per_term("bound", self.bound, n)
        return self._phase(totals, Count.zero())

    def exploration(self, state: VrbState) -> Array:
        return state.theta

    def least_exploration(self, state: VrbState) -> Array:
        return self._theta(state.tree.n, jnp.int32(6))  # with doubling, that of the first 127 passes

    def update(self, state: VrbState, draw: Draw, norms: Array | None = None) -> VrbState:
        norms, _ = usable_norms(norms, len(draw.indices), state.totals.dtype)
        gains = jnp.minimum(norms**2 * draw.weights * state.tree.n, jnp.finfo(norms.dtype).max / 2.0**64)
        totals = state.totals.at[draw.indices].add(gains.astype(norms.dtype))
        prior = state.prior[draw.indices] if state.prior.ndim else state.prior
        tree = state.tree.set(draw.indices, jnp.sqrt(totals[draw.indices] + prior))
        return self.after(replace(state, tree=tree, totals=totals), len(draw.indices))

    def grown(self, state: VrbState, n: int, smoothness: Array | None = None) -> VrbState:
        self.init(n)  # checks the bound
        return self._phase(with_mean_appended(jnp.sqrt(state.totals), n) ** 2, state.drawn)

    def after(self, state: VrbState, draws: Array | int) -> VrbState:
        """The state once these draws are counted. Phase k lasts 2^k n draws, and a new one costs O(n)."""
        old, state = state.drawn, replace(state, drawn=state.drawn.plus(draws, state.tree.n))
        if self.bound is not None and (self.theta is not None or self.horizon is not None):
            return state
        due = _phase_number(state.drawn) > _phase_number(old)
        return rarely(due, lambda state: self._phase(state.totals, state.drawn), state)

    def stays_in_phase(self, state: VrbState, draws: int) -> Array:
        return _phase_number(state.drawn.plus(draws, state.tree.n)) == _phase_number(state.drawn)

    def _phase(self, totals: Array, drawn: Count) -> VrbState:
        n, phase = len(totals), _phase_number(drawn)
        theta = self._theta(n, phase)
        if self.bound is None:  # one pass's worth of the mean feedback so far
            prior = jnp.mean(totals) / jnp.maximum(drawn.in_laps(n, float), 1)
            theta = jnp.where(prior == 0, 1, theta)
        else:
            prior = jnp.asarray(self.bound, float) * n / theta
        return VrbState(SumTree.of(jnp.sqrt(totals + prior)), totals, prior, theta, drawn)

    def _theta(self, n: int, phase: Array) -> Array:
        if self.theta is not None:
            return jnp.asarray(self.theta, float)
        passes = jnp.exp2(phase.astype(float)) if self.horizon is None else jnp.asarray(self.horizon, float) / n
        return jnp.minimum(passes ** (-1 / 3), 1)


class VrbWithinPhase(Vrb):
    """For a block of steps that is known to begin no phase. Its draws are counted after it."""

    def after(self, state: VrbState, draws: Array | int) -> VrbState:
        return state


def _phase_number(drawn: Count) -> Array:
    return 31 - lax.clz(drawn.laps + 1)


def vrb(
    *,
    bound: Data | None = None,
    theta: Scalar | None = None,
    horizon: Scalar | None = None,
    full_information: bool = False,
) -> Sampler:
    """The variance reducer bandit (Borsos, Krause and Levy, 2018), their Algorithm 1:

        p_i = (1 - theta) q_i + theta / n,  with q_i ~ sqrt(w_i + bound_i n / theta);   w_i += norm^2 / p_i

    Over T draws, its regret against the best fixed distribution is O(bound n^(1/3) T^(2/3)). Every draw of a batch
    adds its own feedback.

    Paper: <https://arxiv.org/abs/1802.04715>

    Args:
        bound: A bound on the *squared* gradient norms: one number, or one for each term. By default the first n draws
            are uniform, and from then on `bound n / theta` is n times the mean squared norm seen. That is a heuristic,
            and needs no tuning.
        theta: The share of uniform draws; `(n / horizon)^(1/3)` by default.
        horizon: The number of draws to come. By default it starts at n and doubles whenever it is reached; w is kept.
        full_information: The paper's follow-the-regularised-leader form, `p_i ~ sqrt(sum_t norm_ti^2 + bound_i)`,
            which takes the norms of all n terms at each update. It needs a bound, and has no theta.

    Examples:
        >>> sampler = vr.samplers.vrb(bound=81.0, theta=0.1)
        >>> state = sampler.init(2)
        >>> draw = sampler.sample(state, jax.random.key(0), 64)
        >>> state = sampler.update(state, draw, jnp.array([1.0, 9.0])[draw.watched])
        >>> print(sampler.probabilities(state).argmax())  # the term with the larger norm
        1
    """
    if theta is not None and horizon is not None:
        raise ValueError("vrb's horizon only sets theta, so give one or the other.")
    if not full_information:
        return Vrb(bound, theta, horizon)
    if bound is None or theta is not None or horizon is not None:
        raise ValueError("vrb with full_information=True needs a bound, and takes no theta or horizon.")
    return Ftrl(bound)

"""Reshuffling in which a term comes round as often as its last norm deserves."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import checks
from vrjax.core.checks import Scalar
from vrjax.core.count import MAX_BASE, Count
from vrjax.samplers import bits
from vrjax.samplers.base import Draw, Sampler, batch_slots, term_count
from vrjax.samplers.duplicates import agreeing
from vrjax.samplers.mixture import rarely, usable_norms
from vrjax.samplers.running import running
from vrjax.samplers.shuffled import Shuffled, ShuffledState

_UNSEEN, _REFRESHES_A_PASS = -1.0, 4


class SystematicState(eqx.Module):
    """Term i holds the tickets from `edges[i]` to `edges[i + 1]`. Whole numbers keep the weights exact at any n."""

    order: ShuffledState
    scores: Array
    edges: Array

    @property
    def tickets_a_draw(self) -> int:
        return MAX_BASE // self.order.n


class Systematic(Sampler[SystematicState]):
    theta: Scalar = eqx.field(converter=partial(checks.number, "theta", positive=True, at_most=1))
    least_gain: Scalar = eqx.field(converter=partial(checks.number, "least_gain"))

    uses_smoothness = False
    unbiased = False

    def init(self, n: int, smoothness: Array | None = None) -> SystematicState:
        edges = jnp.arange(term_count(n) + 1, dtype=jnp.int32) * (MAX_BASE // n)
        return SystematicState(Shuffled().init(n), jnp.full(n, _UNSEEN, float), edges)

    def sample(self, state: SystematicState, key: Array, batch_size: int = 1) -> Draw:
        places, _, order_key, _ = Shuffled().sample(state.order, key, batch_size)
        laps, stride = state.order.drawn.plus(batch_slots(batch_size), state.order.n).laps, state.tickets_a_draw
        tickets = places * stride + bits.scale_to(stride, *bits.threefry(order_key, laps, bits.COIN_STREAM))[0]
        indices = jnp.searchsorted(state.edges, tickets, side="right").astype(jnp.int32) - 1
        held = state.edges[indices + 1] - state.edges[indices]
        return Draw(indices, stride / held.astype(state.scores.dtype), order_key)

    def sample_ahead(self, state: SystematicState, key: Array, drawn: Count, batch_size: int) -> Draw:
        return self.sample(
            replace(state, order=ShuffledState(drawn, bits.key_words(key), state.order.n)), key, batch_size
        )

    def update(self, state: SystematicState, draw: Draw, norms: Array | None = None) -> SystematicState:
        norms, usable = usable_norms(norms, len(draw.indices), state.scores.dtype)
        places = jnp.where(usable, draw.indices, state.order.n)
        scores = state.scores.at[places].set(agreeing(places, norms), mode="drop")
        old, order = state.order.drawn, Shuffled().update(state.order, draw)
        period = -(-order.n // _REFRESHES_A_PASS)
        is_due = (order.drawn.laps > old.laps) | ((old.laps > 0) & (order.drawn.rest // period > old.rest // period))
        return SystematicState(order, scores, rarely(is_due, lambda _: self._edges(scores), state.edges))

    def grown(self, state: SystematicState, n: int, smoothness: Array | None = None) -> SystematicState:
        scores, drawn = jnp.pad(state.scores, (0, n - state.order.n), constant_values=_UNSEEN), state.order.drawn
        order = ShuffledState(Count(drawn.laps + 1, jnp.zeros_like(drawn.rest)), state.order.first_key, n)
        return SystematicState(order, scores, self._edges(scores))

    def probabilities(self, state: SystematicState) -> Array:
        return jnp.diff(state.edges).astype(state.scores.dtype) / (state.tickets_a_draw * state.order.n)

    def lowest_probabilities(self, state: SystematicState) -> Array:
        return jnp.full(state.order.n, self.theta / state.order.n, float)

    def _edges(self, scores: Array) -> Array:
        n, stride, is_seen = len(scores), MAX_BASE // len(scores), scores != _UNSEEN
        roots = relative_roots(jnp.where(is_seen, scores, 0), is_seen)
        roots = jnp.where(is_seen, roots, 1)
        floor = jnp.minimum(jnp.ceil(self.theta * stride * (1 + 1e-6)).astype(jnp.int32), stride)
        # A little is held back, so that rounding cannot give out more than there is. What is left is shared evenly.
        earned = ((stride - floor) * 0.999 * roots).astype(jnp.int32)
        earned = jnp.where(second_moment_gain(roots, self.theta) >= self.least_gain, earned, 0)
        each, odd = jnp.divmod(n * stride - jnp.sum(earned, dtype=jnp.int32), n)
        return jnp.pad(running(lax.add, earned + each + (jnp.arange(n) < odd), 0), (1, 0))


def relative_roots(norms: Array, weights: Array) -> Array:
    """The norms' square roots, over their weighted mean; 1 if they are all 0."""
    roots = jnp.sqrt(norms)
    mean = jnp.sum(weights * roots) / jnp.maximum(jnp.sum(weights), jnp.finfo(roots.dtype).tiny)
    return jnp.where(mean > 0, roots / jnp.where(mean > 0, mean, 1), 1)


def second_moment_gain(roots: Array, theta: Scalar, weights: Array | float = 1) -> Array:
    """A gradient's second moment under uniform sampling, over that under this one's."""
    squares = weights * (roots / jnp.max(roots)) ** 4
    return jnp.sum(squares) / jnp.sum(squares / (theta + (1 - theta) * roots))


def systematic(theta: Scalar = 0.2, *, least_gain: Scalar = 1.2) -> Systematic:
    """The sampler for neural networks, whose norms drift. It remembers only each term's last norm g_i:

        p_i = (1 - theta) sqrt(g_i) / sum(sqrt(g)) + theta / n

    The square root evens p out, because a norm is out of date by the time it is used: a hard example has been learnt,
    and an easy one may have been forgotten. p is made anew four times a pass, at a cost of O(n).

    A pass's n draws are fixed at once, by systematic sampling: n evenly spaced points with one random offset are laid
    on the cumulative p, and visited in a random order. So each draw is term i with probability p_i, and while p is
    unchanged, a pass draws it n p_i times, give or take one. With a uniform p, as in the first pass, this is the same
    as `shuffled`.

    Paper: <https://doi.org/10.1214/aoms/1177729988>

    Args:
        theta: The share that is spread evenly. No weight is above 1 / theta, which keeps Adam stable.
        least_gain: p stays uniform unless the norms predict that it would lower the gradient's second moment by this
            factor.

    Examples:
        >>> sampler = vr.samplers.systematic()
        >>> state = sampler.init(2)
        >>> draw = sampler.sample(state, jax.random.key(0), 64)
        >>> state = sampler.update(state, draw, jnp.array([0.01, 9.0])[draw.watched])
        >>> print(sampler.probabilities(state).argmax())  # the term with the larger norm
        1
    """
    return Systematic(theta, least_gain)

"""The sampler of adaptive weighted SGD."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core import checks
from vrjax.core.checks import Scalar
from vrjax.core.types import Data
from vrjax.samplers import bits
from vrjax.samplers.base import Draw, Sampler, batch_slots, term_count
from vrjax.samplers.mixture import usable_norms, with_mean_appended
from vrjax.samplers.sum_tree import SumTree


class AwSgdState(eqx.Module):
    logits: Array  # one a group
    sizes: Array
    groups: Array  # of each term
    members: Array  # the terms, ordered by group


class AwSgd(Sampler[AwSgdState]):
    groups: Array | None
    count: int | None = eqx.field(static=True, metadata={"is_fixed": True})
    learning_rate: Scalar = eqx.field(converter=partial(checks.number, "learning_rate", positive=True))
    theta: Scalar = eqx.field(converter=partial(checks.number, "theta", positive=True, at_most=1))

    uses_smoothness = False

    def init(self, n: int, smoothness: Array | None = None) -> AwSgdState:
        groups = jnp.arange(term_count(n), dtype=jnp.int32) if self.groups is None else self.groups
        if len(groups) != n:
            raise ValueError(f"groups has {len(groups)} labels, but there are {n} terms.")
        sizes = jnp.bincount(groups, length=self.count or n).astype(jnp.int32)
        return AwSgdState(jnp.log(sizes.astype(float)), sizes, groups, jnp.argsort(groups).astype(jnp.int32))

    def sample(self, state: AwSgdState, key: Array, batch_size: int = 1) -> Draw:
        words, slots, n = bits.key_words(key), batch_slots(batch_size), len(state.groups)
        group = SumTree.of(jax.nn.softmax(state.logits)).draw(words, slots)
        coin, place = bits.threefry(words, slots, bits.COIN_STREAM)
        within = (place % state.sizes[group].astype(jnp.uint32)).astype(jnp.int32)
        member = state.members[(jnp.cumsum(state.sizes) - state.sizes)[group] + within]
        uniform = bits.scale_to(n, *bits.threefry(words, slots))[0]
        indices = jnp.where(bits.fraction(coin) < self.theta, uniform, member)
        return Draw(indices, 1 / (n * self._of_groups(state)[state.groups[indices]]))

    def update(self, state: AwSgdState, draw: Draw, norms: Array | None = None) -> AwSgdState:
        norms, _ = usable_norms(norms, len(draw.indices), state.logits.dtype)
        # The derivative of log p is the learnt part's share of p, times that of the log of the softmax.
        pushes = self.learning_rate * (norms * draw.weights) ** 2 * jnp.maximum(1 - self.theta * draw.weights, 0)
        pushes = jnp.where(jnp.isnan(pushes), 0, jnp.minimum(pushes, 1)).astype(norms.dtype) / len(norms)
        logits = state.logits - jnp.sum(pushes) * jax.nn.softmax(state.logits)
        return replace(state, logits=logits.at[state.groups[draw.indices]].add(pushes))

    def grown(self, state: AwSgdState, n: int, smoothness: Array | None = None) -> AwSgdState:
        new, shares = self.init(n), with_mean_appended((jax.nn.softmax(state.logits) / state.sizes)[state.groups], n)
        return replace(new, logits=jnp.log(jnp.zeros_like(new.logits).at[new.groups].add(shares)))

    def probabilities(self, state: AwSgdState) -> Array:
        return self._of_groups(state)[state.groups]

    def lowest_probabilities(self, state: AwSgdState) -> Array:
        return jnp.full(state.groups.shape, self.theta / len(state.groups), float)

    def _of_groups(self, state: AwSgdState) -> Array:
        """The probability of one member of each group."""
        return (1 - self.theta) * jax.nn.softmax(state.logits) / state.sizes + self.theta / len(state.groups)


def aw_sgd(groups: Data | None = None, *, learning_rate: Scalar = 0.01, theta: Scalar = 0.1) -> AwSgd:
    """After AW-SGD (Bouchard, Trouillon, Perez and Gaidon, 2015): SGD on the estimate's second moment:

        logits += learning_rate * norm^2 / (n p_i)^2 * grad log p_i

    It draws a group from the softmax of the logits, then a member uniformly. A step costs O(groups). The uniform
    share, the default rate and a cap of 1 on each move of a logit are this library's, not the paper's.

    Paper: <https://arxiv.org/abs/1506.09016>

    Args:
        groups: A label for each term, such as its class. By default each term is a group.
        learning_rate: The step of the logits.
        theta: The share of uniform draws.

    Examples:
        >>> sampler = vr.samplers.aw_sgd()
        >>> state = sampler.init(2)
        >>> draw = sampler.sample(state, jax.random.key(0), 64)
        >>> state = sampler.update(state, draw, jnp.array([1.0, 9.0])[draw.watched])
        >>> print(sampler.probabilities(state).argmax())  # the term with the larger norm
        1
    """
    if groups is None:
        return AwSgd(None, None, learning_rate, theta)
    if np.ndim(groups) != 1:
        raise ValueError(f"groups must give one label for each term, but has shape {np.shape(groups)}.")
    labels, numbers = np.unique(groups, return_inverse=True)
    return AwSgd(jnp.asarray(numbers, jnp.int32), len(labels), learning_rate, theta)

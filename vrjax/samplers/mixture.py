"""What the learning samplers share: a sum tree, mixed with exploration."""

import abc
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from vrjax.backends.runtime.cpu_programs import by_platform
from vrjax.core import checks
from vrjax.core.checks import Scalar
from vrjax.core.trees import PyTree
from vrjax.core.types import Data, NumpyOrJax
from vrjax.samplers import bits
from vrjax.samplers.base import Draw, Sampler, batch_slots
from vrjax.samplers.sum_tree import SumTree


class TreeState(eqx.Module):
    tree: SumTree


class TreeSampler(Sampler):
    """With probability theta it draws uniformly, and otherwise from its tree. `draw.memo` says which."""

    uses_smoothness = False

    @abc.abstractmethod
    def exploration(self, state: PyTree) -> Array:
        """Theta."""

    def least_exploration(self, state: PyTree) -> Array:
        return self.exploration(state)

    def sample(self, state: PyTree, key: Array, batch_size: int = 1) -> Draw:
        words, slots = bits.key_words(key), batch_slots(batch_size)
        explores = bits.fraction(bits.threefry(words, slots, bits.COIN_STREAM)[0]) < self.exploration(state)
        uniform = bits.scale_to(state.tree.n, *bits.threefry(words, slots))[0]
        explored, probes = self.explore(state, words, slots, uniform)
        indices = jnp.where(explores | (state.tree.total == 0), explored, state.tree.draw(words, slots))
        shares = self._shares(state, state.tree.at(indices), self.base_shares(state, indices))
        # Or the read of the old tree would be fused into work that follows its update, and force a copy.
        indices, shares = by_platform(indices, shares, cpu=lambda *x: x, default=lambda *x: lax.optimization_barrier(x))
        return Draw(indices, 1 / shares, explores, None if probes is None else jnp.where(explores, probes, indices))

    def grown(self, state: PyTree, n: int, smoothness: Array | None = None) -> PyTree:
        return replace(self.init(n, smoothness), tree=SumTree.of(with_mean_appended(state.tree.leaves, n)))

    def explore(self, state: PyTree, key: Array, slots: Array, uniform: Array) -> tuple[Array, Array | None]:
        """The exploring draws, and the terms whose norms they ask for, if those are others."""
        return uniform, None

    def base_shares(self, state: PyTree, indices: Array) -> Array:
        """n times the exploring distribution."""
        return jnp.ones(indices.shape, state.tree.nodes.dtype)

    def probabilities(self, state: PyTree) -> Array:
        n = state.tree.n
        return self._shares(state, state.tree.leaves, self.base_shares(state, jnp.arange(n))) / n

    def lowest_probabilities(self, state: PyTree) -> Array:
        return self.least_exploration(state) * self.base_shares(state, jnp.arange(state.tree.n)) / state.tree.n

    def _shares(self, state: PyTree, leaves: Array, base: Array) -> Array:
        theta, total = self.exploration(state), state.tree.total
        learnt = jnp.where(total > 0, state.tree.n * (leaves / jnp.where(total > 0, total, 1)), base)
        return (1 - theta) * learnt + theta * base


def usable_norms(norms: Array | None, size: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """The norms, with 0 for those that are not finite; and which ones are."""
    if norms is None:
        raise TypeError("This sampler is adaptive, so update needs the gradient norms of the terms in draw.watched.")
    if np.shape(norms) != (size,):
        raise ValueError(f"norms must have shape ({size},), one for each of draw.watched; got {np.shape(norms)}.")
    norms = jnp.abs(lax.stop_gradient(jnp.asarray(norms).astype(dtype)))
    return jnp.where(jnp.isfinite(norms), norms, 0), jnp.isfinite(norms)


def with_mean_appended(scores: Array, n: int) -> Array:
    """So that each new term starts with the probability 1 / n."""
    return jnp.concatenate([scores, jnp.full(n - len(scores), jnp.mean(scores))])


def number_or_vector(name: str, value: Data, *, positive: bool = False) -> Scalar:
    """One non-negative number, or one for each term."""
    if np.ndim(value) == 0:
        return checks.number(name, value, positive=positive)
    return jnp.asarray(checks.weight_vector(name, value), float)


def per_term(name: str, value: NumpyOrJax, n: int) -> Array:
    if np.shape(value) not in ((), (n,)):
        raise ValueError(f"{name} has {len(value)} entries, but there are {n} terms.")
    return jnp.broadcast_to(jnp.asarray(value, float), n)


def rarely(due: Array, change: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    """`change(state)` if due. Unlike a `cond`, a loop of no turns copies nothing and costs nothing under `vmap`."""
    return lax.while_loop(lambda loop: loop[0], lambda loop: (jnp.bool(False), change(loop[1])), (due, state))[1]

"""Bandit mirror descent on the sampling distribution."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import checks
from vrjax.core.checks import Scalar
from vrjax.samplers.base import Draw, term_count
from vrjax.samplers.mixture import TreeSampler, TreeState, rarely, usable_norms
from vrjax.samplers.sum_tree import SumTree


class Namkoong(TreeSampler):
    bound: Scalar = eqx.field(converter=partial(checks.number, "bound", positive=True))
    learning_rate: Scalar = eqx.field(converter=partial(checks.number, "learning_rate", positive=True))
    floor: Scalar = eqx.field(converter=partial(checks.number, "floor", positive=True, at_most=1))

    def init(self, n: int, smoothness: Array | None = None) -> TreeState:
        return TreeState(SumTree.of(jnp.ones(term_count(n), float)))

    def exploration(self, state: TreeState) -> Array:
        return jnp.zeros((), state.tree.nodes.dtype)

    def least_exploration(self, state: TreeState) -> Array:
        return jnp.asarray(self.floor, float)

    def update(self, state: TreeState, draw: Draw, norms: Array | None = None) -> TreeState:
        n, dtype = state.tree.n, state.tree.nodes.dtype
        norms, usable = usable_norms(norms, len(draw.indices), dtype)
        losses = jnp.maximum(self.bound / self.floor**2 - (norms * draw.weights) ** 2, 0)
        factors = jnp.where(usable, jnp.exp(-self.learning_rate * losses * draw.weights * n), 1).astype(dtype)

        def rescale(tree: SumTree) -> SumTree:
            return SumTree.of(tree.leaves * (n / tree.total))

        def lower(tree: SumTree, entry: tuple[Array, Array]) -> tuple[SumTree, None]:
            index, factor = entry
            old = tree.at(index)
            # Only one weight falls, so stopping it at the floor is the exact KL projection.
            lowest = jnp.where(n > 1, self.floor * (tree.total - old) / jnp.maximum(n - self.floor, 1e-30), old)
            tree = tree.set(index, jnp.minimum(jnp.maximum(old * factor, lowest), old))
            return rarely(tree.total < 1e-9 * n, rescale, tree), None  # weights only fall, and would underflow

        return TreeState(lax.scan(lower, state.tree, (draw.indices[:, None], factors))[0])


def namkoong(*, bound: Scalar, learning_rate: Scalar = 1e-3, floor: Scalar = 0.1) -> Namkoong:
    """The sampler of Namkoong, Sinha, Yadlowsky and Duchi (2017), as in their code:

        p_i *= exp(-learning_rate * max(bound / floor^2 - norm^2 / (n p_i)^2, 0) / p_i)

    after which p is projected back onto the distributions with every `p_i >= floor / n`. The draws of a batch
    are applied one after another.

    Paper: <https://proceedings.mlr.press/v70/namkoong17a/namkoong17a.pdf>

    Args:
        bound: A bound on the *squared* gradient norms. The authors' example takes a tenth of the true one.
        learning_rate: The step of the mirror descent.
        floor: The least probability, as a share of 1 / n.

    Examples:
        >>> sampler = vr.samplers.namkoong(bound=81.0, floor=0.9)
        >>> state = sampler.init(2)
        >>> draw = sampler.sample(state, jax.random.key(0), 64)
        >>> state = sampler.update(state, draw, jnp.array([1.0, 9.0])[draw.watched])
        >>> print(sampler.probabilities(state).argmax())  # the term with the larger norm
        1
    """
    return Namkoong(bound, learning_rate, floor)

"""A proximal step after any optimiser."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax.core import models, trees
from vrjax.core.schedule import Setting, number_or_schedule, value_at
from vrjax.core.trees import PyTree
from vrjax.problems.penalties import Penalty


class ProximalState(NamedTuple):
    steps: Array


def proximal(penalty: Penalty, learning_rate: Setting) -> optax.GradientTransformationExtraArgs:
    """Changes the updates so that they lead to `prox(params + updates)`. It goes last in a chain.

    Args:
        penalty: One of `vrjax.penalties`.
        learning_rate: The optimiser's own, a number or a schedule. After `optax.sgd` this is proximal gradient
            descent; after an adaptive optimiser it is a decoupled penalty, as AdamW's weight decay is.

    Examples:
        >>> opt = optax.chain(optax.sgd(1.0), vr.optax.proximal(vr.penalties.L1(1.0), 1.0))
        >>> params = jnp.array([0.5, 3.0])
        >>> updates, _ = opt.update(jnp.zeros(2), opt.init(params), params)
        >>> print(params + updates)
        [0. 2.]
    """
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be one of vrjax.penalties, such as L1(1e-4); got {penalty!r}.")
    rate = number_or_schedule("learning_rate", learning_rate)

    def init(params: PyTree) -> ProximalState:
        return ProximalState(jnp.zeros((), jnp.int32))

    def update(updates: PyTree, state: ProximalState, params: PyTree = None, **others: object) -> tuple[PyTree, PyTree]:
        if params is None:
            raise TypeError("vrjax.optax.proximal needs the params: call update(grads, opt_state, params).")
        params, rest = models.split(params)
        params = trees.widened(rest.tie(params))
        target = penalty.prox(trees.add(params, updates), value_at(rate, state.steps, float))
        moves = jax.tree.map(lambda move, like: move.astype(like.dtype), trees.subtract(target, params), updates)
        return moves, ProximalState(optax.safe_increment(state.steps))

    return optax.GradientTransformationExtraArgs(init, update)

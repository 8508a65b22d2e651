"""MARS, with AdamW's update."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax.core import checks, models, trees
from vrjax.core.checks import Scalar
from vrjax.core.trees import PyTree
from vrjax.optax.feedback import layout_of, required
from vrjax.optax.laid_out import LaidOutTerms, change_since
from vrjax.optax.layout import is_part


class MarsState(NamedTuple):
    last: PyTree  # the last gradient, or for the exact form the last params
    has_begun: Array


def mars(
    learning_rate: optax.ScalarOrSchedule = 3e-3,
    b1: float = 0.95,
    b2: float = 0.99,
    eps: float = 1e-8,
    weight_decay: float = 0.0,
    *,
    gamma: Scalar = 0.025,
    exact: bool = False,
    mask: PyTree | Callable[[PyTree], PyTree] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """MARS-AdamW (Yuan, Liu, Wu, Zhou and Gu, 2024): AdamW on a gradient with a share of STORM's correction:

        c = g + gamma * b1 / (1 - b1) * (g - g_last);   c <- c / max(1, ||c||), for each array

    It is a whole optimiser. With `gamma=1` and `exact=True`, and while nothing is clipped, its first moment follows
    STORM's recursion with a = 1 - b1. The first step has no correction. The other arguments are `optax.adamw`'s.

    Paper: <https://arxiv.org/abs/2411.10438>

    Args:
        gamma: The share of the correction.
        exact: Let g_last be this batch's gradient at the previous params. That doubles a step's cost, and `update` then
            needs `feedback=`. Otherwise it is the last batch's gradient, as in the authors' experiments.
        mask: Which arrays are corrected and clipped, as a tree of booleans or a function of the gradient that gives
            one. The others take plain AdamW. By default they are those with two or more axes, as in the authors' code.

    Examples:
        >>> opt, params = vr.optax.mars(0.1), jnp.zeros((1, 2))
        >>> updates, _ = opt.update(jnp.array([[3.0, -4.0]]), opt.init(params), params)
        >>> print(f"{updates[0, 0]:.2f} {updates[0, 1]:.2f}")
        -0.10 0.10
    """
    if not checks.is_traced(b1) and not 0 <= b1 < 1:
        raise ValueError(f"b1 must be at least 0 and below 1, got {b1}.")
    share = checks.number("gamma", gamma) * b1 / (1 - b1)

    def init(params: PyTree) -> MarsState:
        if exact and is_part(params):
            raise ValueError("mars(exact=True) needs the whole model, so it cannot go inside partition or masked.")
        return MarsState(trees.zeros_like(models.split(params)[0]), jnp.zeros((), bool))

    def update(
        updates: PyTree, state: MarsState, params: PyTree = None, *, feedback: object = None, **others: object
    ) -> tuple[PyTree, MarsState]:
        if exact:
            found = required("mars", feedback, others, with_loss=True)
            terms = LaidOutTerms.of(found, layout_of(updates, found), change_since(found, updates, params))
            now, weights = terms.params, terms.weights
            last = trees.select(state.has_begun, state.last, now)  # the loss may have no gradient at zero
            change = trees.subtract(terms.gradient(now, weights), terms.gradient(last, weights))
        else:
            now, change = updates, trees.subtract(trees.widened(updates), state.last)

        def corrected(is_chosen: bool, gradient: Array, change: Array) -> Array:
            if not is_chosen:
                return gradient
            moved = trees.add_scaled(trees.widened(gradient), jnp.where(state.has_begun, share, 0), change)
            return (moved / jnp.sqrt(jnp.maximum(trees.dot(moved, moved), 1))).astype(gradient.dtype)

        def of_part(is_chosen: bool, *parts: PyTree) -> PyTree:
            return jax.tree.map(lambda *leaves: corrected(is_chosen, *leaves), *parts)

        chosen = (
            jax.tree.map(lambda x: x.ndim > 1, updates) if mask is None else mask(updates) if callable(mask) else mask
        )
        return jax.tree.map(of_part, chosen, updates, change), MarsState(
            trees.cast_like(now, state.last), jnp.ones((), bool)
        )

    adamw = optax.adamw(learning_rate, b1, b2, eps, weight_decay=weight_decay)
    return optax.chain(optax.GradientTransformationExtraArgs(init, update), adamw)

"""What was done to a gradient between `weighted_grad` and an estimator: a loss scale undone, weight decay added."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import control, trees
from vrjax.core.trees import PyTree

_LEAST_CLEAR_SCALE = 16  # below it, weight decay on a lone parameter could give a whole ratio by chance


class Change(NamedTuple):
    scale: Array  # by which the gradient was divided
    is_understood: Array  # whether all else is a multiple of each parameter array


def is_changed(updates: PyTree, gradient: PyTree) -> bool:
    """Known while tracing, so that a gradient that is passed straight on costs nothing more."""
    return not {*map(id, jax.tree.leaves(updates))} <= {*map(id, jax.tree.leaves(gradient))}


def change_of(updates: PyTree, gradient: PyTree, params: PyTree) -> Change:
    """Fits `updates = gradient / scale + decay * params`, with a decay for each array.

    A loss scale is a whole number or a power of two. That tells it from clipping by the norm, which also rescales.
    """
    coarsest = max((jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves((updates, gradient))), key=lambda x: x.eps)
    updates, gradient, params = (
        jax.tree.leaves(lax.stop_gradient(trees.widened(x))) for x in (updates, gradient, params)
    )

    def without_decay(arrays: list[Array]) -> list[Array]:
        shares = (trees.dot(x, w) / jnp.maximum(trees.dot(w, w), 1e-30) for x, w in zip(arrays, params, strict=True))
        return [x - share * w for x, share, w in zip(arrays, shares, params, strict=True)]

    # A gradient that lies along the params, as that of a lone number does, cannot be told from a decay.
    is_telling = trees.norm(without_decay(gradient)) > 1e-3 * trees.norm(gradient)

    def seen(arrays: list[Array]) -> list[Array]:
        return trees.select(is_telling, without_decay(arrays), arrays)

    underflow = float(coarsest.smallest_subnormal) * sum(leaf.size for leaf in updates) ** 0.5
    rounding = 4 * float(coarsest.eps) * trees.norm(updates) + underflow

    def fits(scale: Array | float) -> Array:
        rest = [x - own / jnp.asarray(scale, own.dtype) for x, own in zip(updates, gradient, strict=True)]
        return trees.norm(seen(rest)) <= 1e-4 * trees.norm(rest) + rounding

    ratio = trees.dot(seen(gradient), seen(gradient)) / trees.dot(seen(updates), seen(gradient))
    power = jnp.ldexp(jnp.ones_like(ratio), jnp.round(jnp.log2(ratio)).astype(jnp.int32))
    scale = jnp.select(
        [fits(1.0), fits(power), fits(jnp.round(ratio))], [jnp.ones_like(ratio), power, jnp.round(ratio)]
    )
    is_found = (scale > 0) & jnp.isfinite(scale)
    is_clear = is_found & (is_telling | (scale == 1) | (scale >= _LEAST_CLEAR_SCALE))
    return Change(jnp.where(is_clear, scale, 1), is_clear | ~(is_telling | is_found))


def warn_unless(is_fine: Array, name: str) -> None:
    """Only the values can show it, so a compiled step calls the host, and only when there is something to say."""

    def warn(is_fine: Array) -> None:
        if not is_fine:
            warnings.warn(
                f"The gradient that reaches vrjax.optax.{name} differs from weighted_grad's by more than a loss scale "
                "and weight decay. The difference is added to the estimate, which is wrong if it depends on the batch, "
                f"as with clipping or an optimiser. Chain those after {name}, and give weighted_grad any loss_scale=.",
                stacklevel=1,
            )

    lax.cond(control.any_run(~is_fine), lambda: jax.debug.callback(warn, is_fine), lambda: None)

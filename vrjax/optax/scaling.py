"""What was done to a gradient between `weighted_grad` and an estimator: a loss scale undone, weight decay added.

Under `jit` the trace shows it, exactly and at no cost. Otherwise it is inferred from the two gradients' values.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.backends.runtime import cache, lineage
from vrjax.core import checks, trees
from vrjax.core.trees import PyTree

_LEAST_CLEAR_SCALE = 16  # below it, weight decay on a lone parameter could give a whole ratio by chance


class Change(NamedTuple):
    scale: Array | None = None  # by which the gradient was divided
    may_overflow: bool = False  # whether a step is to be checked for that
    is_understood: bool = True  # as far as can be told


def change_of(updates: PyTree, gradient: PyTree, comparable: Callable[[], tuple[PyTree, ...]]) -> Change | None:
    """None if there is none. `comparable` gives the updates, the gradient and the params in one layout."""
    given, sources = jax.tree.leaves(updates), jax.tree.leaves(gradient)
    if {*map(id, given)} <= {*map(id, sources)}:
        return None
    if not (relations := checks.is_traced(given) and lineage.relations(given, sources)):
        scale, is_understood = _inferred(*comparable())
        if checks.is_traced(scale):
            return Change(scale)
        has_overflown = not trees.all_finite(updates)
        return Change(None if scale == 1 else scale, has_overflown or bool(scale != 1), bool(is_understood))
    is_cut = len(relations) < len(given) and all(map(checks.is_traced, sources))  # as freezing does
    is_uneven = len({len(relation.factors) for relation in relations if relation.factors is not None}) > 1
    if is_cut or is_uneven or not all(relation.is_affine for relation in relations):
        return Change(is_understood=False)
    if all(relation.factors == () for relation in relations):
        return Change()
    if any(relation.factors is None for relation in relations):
        return Change(_inferred(*comparable())[0], True)
    one = jnp.ones(())
    scales = jnp.stack(
        [math.prod((x / one if k < 0 else one / x for x, k in own.factors or ()), start=one) for own in relations]
    )
    # A factor of 0, or one that differs between the arrays, is no loss scale.
    is_scale = jnp.all(scales == scales[0]) & (jnp.isfinite(scales[0]) | ~trees.all_finite(gradient))
    return Change(lax.stop_gradient(jnp.where(is_scale, scales[0], 1)), True)


@cache.jit
def _inferred(updates: PyTree, gradient: PyTree, params: PyTree) -> tuple[Array, Array]:
    """Fits `updates = gradient / scale + decay * params`, with a decay for each array, and says whether that holds.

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
    is_decay = ~(is_telling | is_found) & (trees.norm(trees.subtract(updates, gradient)) <= 10 * trees.norm(params))
    return jnp.where(is_clear, scale, 1), is_clear | is_decay | ~trees.all_finite((updates, gradient))

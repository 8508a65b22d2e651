"""The norm of each example's gradient."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.optax.batch_terms import BatchTerms

_MOST_BACKWARD_PASSES, _DIRECTIONS = 16, 8


def gradient_norms(terms: BatchTerms, params: PyTree, values: Array, indices: Array) -> Array:
    """Exact, unless a large batch's examples interact: that would take a backward pass of the batch for each."""
    if not terms.batched or terms.size <= _MOST_BACKWARD_PASSES:
        return terms.norms(trees.widened(terms.derivatives(params)))

    def alone(params: PyTree, example: PyTree) -> Array:
        return replace(terms, examples=jax.tree.map(lambda leaf: leaf[None], example)).values(params)[0]

    def one_by_one() -> Array:
        return terms.norms(trees.widened(jax.vmap(jax.grad(alone), (None, 0))(params, terms.examples)))

    try:
        apart = jax.vmap(alone, (None, 0))(params, terms.examples)
    except Exception:  # it ran on the whole batch, so it is written for that size alone
        return _estimated(terms, params, indices)
    rounding = jnp.finfo(values.dtype).eps ** 0.5 * jnp.mean(jnp.abs(values))
    are_independent = jnp.all(jnp.abs(apart - values) <= rounding)
    return lax.cond(are_independent, one_by_one, lambda: _estimated(terms, params, indices))


def _estimated(terms: BatchTerms, params: PyTree, indices: Array) -> Array:
    """From the losses' slopes along a few random directions. The squares of these norms are unbiased."""
    values, backward = jax.vjp(terms.values, params)
    leaves, structure = jax.tree.flatten(params)

    def slopes(key: Array) -> Array:
        keys = jax.random.split(key, len(leaves))
        direction = jax.tree.unflatten(structure, map(_signs, keys, leaves))
        # Not jax.jvp, which refuses a model with a custom_vjp.
        return jax.vjp(backward, values)[1]((direction,))[0]

    key = jax.random.fold_in(jax.random.key(0), jnp.sum(indices).astype(jnp.uint32))
    squares = trees.widened(lax.map(slopes, jax.random.split(key, _DIRECTIONS))) ** 2
    return jnp.sqrt(jnp.mean(squares, axis=0)).astype(jax.eval_shape(trees.norm, params).dtype)


def _signs(key: Array, like: Array) -> Array:
    real, imaginary = jax.random.rademacher(key, (2, *like.shape), jnp.float32)
    return (real + 1j * imaginary if jnp.iscomplexobj(like) else real).astype(like.dtype)

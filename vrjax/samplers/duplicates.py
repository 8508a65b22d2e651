"""A batch may hold a term twice. A CPU then writes the last value, but a GPU's scatter may write either."""

import jax.numpy as jnp
from jax import Array

from vrjax.backends.runtime.cpu_programs import by_platform

_MOST_COMPARED = 1024  # with more, a sort costs less than comparing all pairs


def first_occurrences(indices: Array) -> Array:
    """1 where an index has not occurred earlier in the batch, else 0."""
    if len(indices) <= 64:
        repeated = jnp.any(jnp.tril(indices[:, None] == indices[None, :], -1), axis=1)
    else:
        order = jnp.argsort(indices)
        repeated = jnp.zeros(len(indices), bool).at[order[1:]].set(jnp.diff(indices[order]) == 0)
    return (~repeated).astype(float)


def last_occurrences(indices: Array) -> Array:
    """For each place, the last one with the same index."""
    if len(indices) <= _MOST_COMPARED:
        return jnp.max(jnp.where(indices[:, None] == indices[None, :], jnp.arange(len(indices))[None, :], 0), axis=1)
    order = jnp.argsort(indices, stable=True)
    return order[jnp.searchsorted(indices[order], indices, side="right") - 1]


def agreeing(indices: Array, values: Array) -> Array:
    """Values whose scatter has one result in any order: on an accelerator, a repeated index gets its last one."""
    if len(indices) == 1:
        return values
    return by_platform(indices, values, cpu=lambda _, own: own, default=lambda at, own: own[last_occurrences(at)])

"""Looks into an array that is spread over devices. Each process reads its own shards, and shares only its findings."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

_ENTRIES_AT_ONCE = 2**20


def is_spread(array: object) -> bool:
    """Whether it is a concrete JAX array of which no device holds all."""
    return isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and not array.is_fully_replicated


def first(array: jax.Array, is_bad: Callable[[np.ndarray], np.ndarray]) -> tuple[tuple[int, ...], np.generic] | None:
    """The position and the value of the first bad entry. All processes get the same, so all raise together."""
    positions, values = [], []
    for corner, block in _own_blocks(array):
        if (bad := is_bad(block)).any():
            place = np.unravel_index(np.argmax(bad), bad.shape)
            positions.append(corner + place)
            values.append(block[place])
    places = _joined(np.array(positions, np.int32).reshape(-1, array.ndim)).tolist()
    found = _joined(np.array(values, array.dtype))
    return (tuple(min(places)), found[places.index(min(places))]) if places else None


def first_not_finite(array: jax.Array) -> tuple[tuple[int, ...], np.generic] | None:
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return None
    return first(array, lambda block: ~np.isfinite(block))


def distinct(array: jax.Array) -> np.ndarray:
    """Its values, sorted."""
    return np.unique(_joined(np.unique(np.concatenate([np.unique(block) for _, block in _own_blocks(array)]))))


def _own_blocks(array: jax.Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some rows at a time, each with the position of its first entry."""
    shards = {tuple(part.start or 0 for part in shard.index): shard for shard in array.addressable_shards}
    for corner, shard in shards.items():
        # A new array on the same buffer, since JAX would keep a host copy for as long as the user's own lives.
        own = jax.make_array_from_single_device_arrays(shard.data.shape, shard.data.sharding, [shard.data])
        values = np.asarray(own)
        rows = max(_ENTRIES_AT_ONCE * len(values) // max(values.size, 1), 1)
        for start in range(0, len(values), rows):
            yield np.array([corner[0] + start, *corner[1:]]), values[start : start + rows]


def _joined(own: np.ndarray) -> np.ndarray:
    """Every process's rows, however many each has."""
    if jax.process_count() == 1:
        return own
    from jax.experimental.multihost_utils import process_allgather

    counts = process_allgather(np.int32(len(own)))
    if not counts.any():
        return own
    filled = np.concatenate([own, np.zeros((counts.max() - len(own), *own.shape[1:]), own.dtype)])
    return np.concatenate([part[:count] for part, count in zip(process_allgather(filled), counts, strict=True)])

"""What a drawn batch carries with it, so that the sampler can learn from it however late it is used."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from vrjax.samplers import Draw


class Origin(eqx.Module):
    """The memo of a batch. Each array leads with the batch's axis, so that `tree.map` can cut it into micro-batches."""

    spread: Draw | None  # the sampler's own draw, if it has anything to learn from this batch
    n: int = eqx.field(static=True)
    size: int = eqx.field(static=True)  # before any cut
    is_repeated: tuple[bool, ...] = eqx.field(static=True, default=())  # for each array of that draw
    may_freeze: bool = eqx.field(static=True, default=False)  # whether the optimiser seems to leave params untrained

    @property
    def draw(self) -> Draw | None:
        leaves, structure = jax.tree.flatten(self.spread)
        own = (leaf[0] if is_repeated else leaf for leaf, is_repeated in zip(leaves, self.is_repeated, strict=True))
        return jax.tree.unflatten(structure, own)


def as_batch(drawn: Draw, n: int, may_freeze: bool, teaches: bool = True) -> Draw:
    """The terms that are only watched join the batch with no weight, so that one gradient call serves both."""
    indices, weights = jnp.copy(drawn.indices), jnp.copy(drawn.weights)  # a buffer cannot be donated twice
    if drawn.probes is not None:
        indices = jnp.concatenate([drawn.indices, drawn.probes])
        weights = jnp.pad(drawn.weights * (len(indices) / len(drawn.indices)), (0, len(drawn.probes)))
    leaves, structure = jax.tree.flatten(drawn if teaches else None)
    is_repeated = tuple(not _is_of_each(leaf, len(drawn.indices)) for leaf in leaves)
    spread = (
        jnp.broadcast_to(leaf, (len(indices), *leaf.shape)) if repeats else leaf
        for leaf, repeats in zip(leaves, is_repeated, strict=True)
    )
    return Draw(
        indices, weights, Origin(jax.tree.unflatten(structure, spread), n, len(indices), is_repeated, may_freeze)
    )


def _is_of_each(leaf: Array, size: int) -> bool:
    is_key = leaf.shape == (2,) and leaf.dtype == jnp.uint32
    return leaf.shape[:1] == (size,) and not is_key

"""A distribution that can be drawn from, and changed, in O(log n)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.samplers import bits

FAN_OUT = 16


class SumTree(eqx.Module):
    """Non-negative leaves under levels of sums. Each row of `nodes` holds one node's children, the root's first.

    A parent is always summed afresh from its children, so no number of updates can make it drift. The levels are
    walked in a loop, which XLA cannot fuse across: a fused read of the old tree would force a copy of all of it.
    """

    nodes: Array
    n: int = eqx.field(static=True)

    @staticmethod
    def of(leaves: Array) -> "SumTree":
        levels, values = [], _bounded(leaves)
        for rows in _level_sizes(len(leaves))[::-1]:
            levels.append(jnp.pad(values, (0, rows * FAN_OUT - len(values))).reshape(rows, FAN_OUT))
            values = jnp.sum(levels[-1], axis=1)
        return SumTree(jnp.concatenate(levels[::-1]), len(leaves))

    @property
    def total(self) -> Array:
        return jnp.sum(self.nodes[0])

    @property
    def leaves(self) -> Array:
        return self.nodes[self._first_rows[-1] :].reshape(-1)[: self.n]

    def at(self, indices: Array) -> Array:
        return self.nodes[self._first_rows[-1] + indices // FAN_OUT, indices % FAN_OUT]

    def draw(self, key: Array, slots: Array) -> Array:
        """One index a slot, in proportion to the leaves; 0 if they are all zero.

        Each level takes new random bits. One float32 fraction could tell only 2^24 leaves apart.
        """
        depth, children = len(self._first_rows), np.arange(FAN_OUT, dtype=np.int32)
        streams = bits.TREE_STREAM + np.arange((depth + 1) // 2)
        words = jnp.stack(bits.threefry(key, slots[None, :], streams[:, None]), axis=1).reshape(-1, len(slots))

        def descend(node: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
            first_row, word = level
            row = self.nodes[first_row + node]
            before = jnp.sum(jnp.where((children[None, :] < children[:, None])[None], row[:, None, :], 0), axis=2)
            target = (word.astype(row.dtype) + 0.5) * 2.0**-32 * (before[:, -1] + row[:, -1])
            child = jnp.max(jnp.where((row > 0) & (before <= target[:, None]), children[None, :], 0), axis=1)
            return node * FAN_OUT + child, None

        return lax.scan(descend, jnp.zeros_like(slots), (self._first_rows, words[:depth]))[0]

    def set(self, indices: Array, values: Array, where: Array | bool = True) -> "SumTree":
        """The tree with new leaves. Of an index that is given twice, one value is kept."""

        def ascend(carry: tuple[Array, Array, Array], first_row: Array) -> tuple[tuple[Array, Array, Array], None]:
            nodes, node, values = carry
            rows = first_row + node // FAN_OUT
            nodes = nodes.at[jnp.where(where, rows, len(nodes)), node % FAN_OUT].set(values, mode="drop")
            return (nodes, node // FAN_OUT, jnp.sum(nodes[rows], axis=1)), None

        start = self.nodes, indices.astype(jnp.int32), _bounded(values.astype(self.nodes.dtype))
        return SumTree(lax.scan(ascend, start, self._first_rows, reverse=True)[0][0], self.n)

    @property
    def _first_rows(self) -> Any:
        return np.cumsum([0, *_level_sizes(self.n)[:-1]], dtype=np.int32)


def _level_sizes(n: int) -> list[int]:
    sizes = [-(-n // FAN_OUT)]
    while sizes[0] > 1:
        sizes.insert(0, -(-sizes[0] // FAN_OUT))
    return sizes


def _bounded(values: Array) -> Array:
    """So that the total cannot overflow."""
    return jnp.clip(values, 0, jnp.finfo(values.dtype).max / 2.0**32)

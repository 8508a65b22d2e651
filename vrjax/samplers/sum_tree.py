"""A distribution that can be drawn from, and changed, in O(log n)."""

import itertools
from collections.abc import Callable
from functools import reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.backends.runtime.cpu_programs import by_platform
from vrjax.core.trees import PyTree
from vrjax.samplers import bits

FAN_OUT = 16
_ROWS_A_SCATTERED_ENTRY = 64


class SumTree(eqx.Module):
    """Non-negative leaves under levels of sums. Each row of `nodes` holds one node's children, the root's first.

    A parent is always summed afresh from its children, so no number of updates can make it drift.

    On a CPU the levels are walked in a loop, which XLA cannot fuse across: a fused read of the old tree would force a
    copy of all of it. Elsewhere they are written out. A GPU would launch kernels for the loop itself, and the TPU
    compiler of jax 0.12 does not finish such a loop inside another.
    """

    nodes: Array
    n: int = eqx.field(static=True)

    @staticmethod
    def of(leaves: Array) -> "SumTree":
        return SumTree(_nodes_over(_bounded(leaves)), len(leaves))

    @property
    def total(self) -> Array:
        return by_platform(self.nodes[0], cpu=jnp.sum, default=lambda row: reduce(lax.add, jnp.unstack(row)))

    @property
    def leaves(self) -> Array:
        return self.nodes[self._first_rows[-1] :].reshape(-1)[: self.n]

    def at(self, indices: Array) -> Array:
        return self.nodes[self._first_rows[-1] + indices // FAN_OUT, indices % FAN_OUT]

    def draw(self, key: Array, slots: Array) -> Array:
        """One index a slot, in proportion to the leaves; 0 if they are all zero.

        Each level takes new random bits. One float32 fraction could tell only 2^24 leaves apart.
        """
        depth = len(self._first_rows)
        streams = bits.TREE_STREAM + np.arange((depth + 1) // 2)

        def descend(node: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
            row = self.nodes[level[0] + node]
            return node * FAN_OUT + _child(row, (level[1].astype(row.dtype) + 0.5) * 2.0**-32), None

        def in_a_loop() -> Array:
            words = jnp.stack(bits.threefry(key, slots[None, :], streams[:, None]), axis=1).reshape(-1, len(slots))
            return lax.scan(descend, jnp.zeros_like(slots), (self._first_rows, words[:depth]))[0]

        def written_out() -> Array:
            words = (word for stream in streams for word in bits.threefry(key, slots, stream))
            levels = zip(self._first_rows, words, strict=False)
            return _written_out(descend, jnp.zeros_like(slots), levels)

        return by_platform(cpu=in_a_loop, default=written_out)

    def set(self, indices: Array, values: Array, where: Array | bool = True) -> "SumTree":
        """The tree with new leaves. An index that is given twice must have the same value both times."""

        def ascend(carry: tuple[Array, Array, Array], first_row: Array) -> tuple[tuple[Array, Array, Array], None]:
            nodes, node, values = carry
            rows = first_row + node // FAN_OUT
            nodes = nodes.at[jnp.where(where, rows, len(nodes)), node % FAN_OUT].set(values, mode="drop")
            return (nodes, node // FAN_OUT, jnp.sum(nodes[rows], axis=1)), None

        start = self.nodes, indices.astype(jnp.int32), _bounded(values.astype(self.nodes.dtype))
        levels = self._first_rows[::-1]

        def written_out() -> Array:
            """A level that is small beside the batch is summed whole, since a TPU sorts for each scatter."""
            sizes = _level_sizes(self.n)[::-1]
            last = sum(rows > _ROWS_A_SCATTERED_ENTRY * len(indices) for rows in sizes)
            nodes = _written_out(ascend, start, levels[: last + 1])[0]
            if sizes[last] == 1:
                return nodes
            sums = jnp.sum(nodes[levels[last] : levels[last] + sizes[last]], axis=1)
            return lax.dynamic_update_slice_in_dim(nodes, _nodes_over(sums), 0, axis=0)

        nodes = by_platform(cpu=lambda: lax.scan(ascend, start, levels)[0][0], default=written_out)
        return SumTree(nodes, self.n)

    @property
    def _first_rows(self) -> PyTree:
        return np.cumsum([0, *_level_sizes(self.n)[:-1]], dtype=np.int32)


def _nodes_over(values: Array) -> Array:
    levels = []
    for rows in _level_sizes(len(values))[::-1]:
        levels.append(jnp.pad(values, (0, rows * FAN_OUT - len(values))).reshape(rows, FAN_OUT))
        values = jnp.sum(levels[-1], axis=1)
    return jnp.concatenate(levels[::-1])


def _child(row: Array, fraction: Array) -> Array:
    """For each row, the last child that is not empty and begins within that fraction of the row's sum.

    Column by column, it is one fused loop. A reduction would be a kernel on a GPU, and ten times as slow on a CPU.
    """
    sizes, child = jnp.unstack(row, axis=1), jnp.zeros(len(row), jnp.int32)
    ends = list(itertools.accumulate(sizes, lax.add))
    target, zeros = fraction * ends[-1], jnp.zeros_like(fraction)
    for number in range(1, FAN_OUT):
        is_reached = lax.bitwise_and(lax.gt(sizes[number], zeros), lax.le(ends[number - 1], target))
        child = lax.select(is_reached, lax.full_like(child, number), child)
    return child


def _written_out(visit: Callable[[PyTree, PyTree], tuple[PyTree, None]], carry: PyTree, levels: PyTree) -> PyTree:
    for level in levels:
        carry = visit(carry, level)[0]
    return carry


def _level_sizes(n: int) -> list[int]:
    sizes = [-(-n // FAN_OUT)]
    while sizes[0] > 1:
        sizes.insert(0, -(-sizes[0] // FAN_OUT))
    return sizes


def _bounded(values: Array) -> Array:
    """So that the total cannot overflow."""
    return jnp.clip(values, 0, jnp.finfo(values.dtype).max / 2.0**32)

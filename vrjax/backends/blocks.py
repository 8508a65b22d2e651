"""A finite sum's two compiled programs: its loss with the gradient, and products with its Hessian.

Both take a flat vector of params and a block of rows, with weights that mask the padding. A block's size follows from
the loss alone, so another number of rows compiles nothing.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.backends.block_sizes import block_sizes
from vrjax.core import arrays, kept, platform, trees
from vrjax.core.program import Code, Program
from vrjax.problems import hessians
from vrjax.problems.copying import aligned
from vrjax.problems.finite_sum import FiniteSum

_DIRECTIONS = 8  # that one call multiplies by the Hessian
_BLOCKS_FOR_ONE_DIRECTION = 16  # from which a program for it saves more time than it takes to compile
_MOST_PARTS, _FEWEST_BLOCKS_A_PART = 8, 2  # of a sum, for threads


class Block(NamedTuple):
    rows: list[Array]  # the data's leaves
    weights: Array


@dataclass(frozen=True)
class _Sum:
    """The weighted sum over a block. Equal ones share their compiled programs."""

    code: Code
    like: tuple[jax.ShapeDtypeStruct, ...]  # the params' leaves

    def __call__(self, point: Array, constants: list[Array], block: Block) -> Array:
        leaves = trees.cast_like(trees.unravel(point, self.like), self.like)
        values = jax.vmap(lambda row: Program(constants, self.code)(leaves, row))(block.rows)
        return jnp.sum(block.weights * values.astype(point.dtype))

    def loss_and_gradient(self, point: Array, constants: list[Array], block: Block) -> Array:
        with arrays.on_host(False):
            return jnp.append(*jax.value_and_grad(self)(point, constants, block)[::-1])

    def hessian_products(self, point: Array, directions: Array, constants: list[Array], block: Block) -> Array:
        def gradient(point: Array) -> Array:
            return jax.grad(self)(point, constants, block)

        with arrays.on_host(False):
            return jax.vmap(lambda direction: jax.jvp(gradient, (point,), (direction,))[1])(directions)


class Rows:
    """The data, cut into blocks."""

    def __init__(self, problem: FiniteSum) -> None:
        self.n, self.dtype, self.leaves = problem.n, problem.dtype, jax.tree.leaves(problem.data)
        if not platform.is_accelerator(problem):  # random keys have no form in NumPy
            self.leaves = [x if jnp.issubdtype(x.dtype, jax.dtypes.extended) else np.asarray(x) for x in self.leaves]

    def every(self, size: int) -> list[Block]:
        """Each row has weight 1. On a CPU the whole blocks are views."""
        whole, ones = self.n - self.n % size, np.ones(size, self.dtype)
        weights, views = jax.device_put((ones, [[x[k : k + size] for x in self.leaves] for k in range(0, whole, size)]))
        last = jax.device_put(self.chosen(np.arange(whole, self.n), ones, size))
        return [Block(rows, weights) for rows in views] + last

    def chosen(self, indices: np.ndarray, weights: np.ndarray, size: int) -> list[Block]:
        def block(start: int) -> Any:
            own = indices[start : start + size]
            places, shares = np.full(size, own[0]), np.zeros(size, self.dtype)
            places[: len(own)], shares[: len(own)] = own, weights[start : start + len(own)]
            return Block([_taken(leaf, places) for leaf in self.leaves], shares)  # type: ignore[arg-type]

        return [block(start) for start in range(0, len(indices), size)]


def _taken(leaf: Any, places: np.ndarray) -> Any:
    if not isinstance(leaf, np.ndarray):
        return leaf[places]
    return np.take(leaf, places, axis=0, mode="clip", out=aligned((len(places), *leaf.shape[1:]), leaf.dtype))


Blocks = Callable[[int], list[Block]]  # some rows, in blocks of a given size


class BlockedSum:
    """The sums over a problem's terms, for NumPy vectors."""

    def __init__(self, problem: FiniteSum) -> None:
        loss, self.dtype, self.rows = problem.loss, problem.dtype, Rows(problem)
        like = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(problem.params))
        self.sum, self.has_open_loop = _Sum(loss.program.code, like), loss.has_open_loop
        self.constants = jax.device_put(jax.tree.leaves((loss.program.constants, loss.function, loss.untrained)))
        self.size, self.size_for_directions = block_sizes(problem)
        self.everything: Blocks = cache(self.rows.every)
        self._gradient = kept.bound(_Sum.loss_and_gradient, self.sum, self.size)
        calls_back = any("callback" in name for name in loss.program.code.primitives)  # which may not be thread-safe
        self._threads = ThreadPoolExecutor(1 if calls_back else min(os.cpu_count() or 1, _MOST_PARTS))

    def loss_and_gradient(self, point: np.ndarray, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
        total = self._total(partial(self._gradient, np.asarray(point, self.dtype), self.constants), blocks(self.size))
        return total[-1], total[:-1]

    def hessian_products(self, point: np.ndarray, directions: np.ndarray, blocks: Blocks) -> np.ndarray:
        point, count = np.asarray(point, self.dtype), len(directions)
        if self._products is None:
            times = hessians.by_differences(lambda at: self.loss_and_gradient(at, blocks)[1], point)
            return np.stack([times(direction) for direction in directions])
        is_long = blocks is self.everything and self.rows.n >= _BLOCKS_FOR_ONE_DIRECTION * self.size
        width, size = (1, self.size) if count == 1 and is_long else (_DIRECTIONS, self.size_for_directions)
        padded = aligned((count + -count % width, len(point)), self.dtype)
        padded[:count], padded[count:] = directions, 0

        def of_block(block: Block) -> list[Array]:
            return [
                self._products(point, part, self.constants, block) for part in padded.reshape(-1, width, len(point))
            ]

        return self._total(of_block, blocks(size)).reshape(padded.shape)[:count]

    @cached_property
    def _products(self) -> Any:
        """None if they are to be differences of gradients."""
        program = kept.bound(_Sum.hessian_products, self.sum, self.size_for_directions)
        directions = np.zeros((_DIRECTIONS, sum(leaf.size for leaf in self.sum.like)), self.dtype)
        [block] = self.rows.chosen(np.zeros(1, int), np.ones(1), self.size_for_directions)
        is_exact = not self.has_open_loop and hessians.can_run(
            program, directions[0], directions, self.constants, block
        )
        return program if is_exact else None

    def _total(self, of_block: Callable[[Block], Any], blocks: list[Block]) -> np.ndarray:
        """In float64. The parts follow from the blocks alone, so the number of threads never changes a sum."""
        is_wide, device = jax.enable_x64.value, jax.default_device.value

        def of_part(blocks: list[Block]) -> Any:
            return sum(np.asarray(of_block(block), np.float64) for block in blocks)

        def on_thread(blocks: list[Block]) -> Any:
            with jax.enable_x64(is_wide), jax.default_device(device), jax.debug_nans(False), np.errstate(all="ignore"):
                return of_part(blocks)

        parts = min(len(blocks) // _FEWEST_BLOCKS_A_PART, _MOST_PARTS)
        if parts < 2:
            return of_part(blocks)
        return sum(self._threads.map(on_thread, (blocks[part::parts] for part in range(parts))))

"""A finite sum's two compiled programs: its loss with the gradient, and products with its Hessian.

Both take a flat vector of params and a block of rows, with weights that mask the padding. A block's size follows from
the loss alone, so another number of rows compiles nothing.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from vrjax.core import arrays, kept, platform, trees
from vrjax.core.program import Code, Program
from vrjax.problems import hessians
from vrjax.problems.copying import aligned
from vrjax.problems.finite_sum import FiniteSum

_WORK_A_BLOCK, _WORK_A_PARAMETER = 2**20, 32  # numbers, which must outweigh a call and a gradient's copy
_FEWEST_ROWS, _MOST_ROWS = 32, 2**12
_TURNS_OF_A_LOOP = 64  # as a guess, where their number is not known
_DIRECTIONS = 8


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


class BlockedSum:
    """The sums over a problem's terms, for NumPy vectors."""

    def __init__(self, problem: FiniteSum) -> None:
        loss, self.n, self.dtype = problem.loss, problem.n, problem.dtype
        like = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(problem.params))
        self.sum, self.has_open_loop = _Sum(loss.program.code, like), loss.has_open_loop
        self.constants = jax.device_put(jax.tree.leaves((loss.program.constants, loss.function, loss.untrained)))
        self.is_on_chip, self.data = platform.is_accelerator(problem), jax.tree.leaves(problem.data)
        self.data = self.data if self.is_on_chip else [_on_host(leaf) for leaf in self.data]
        self.block_size = _block_size(
            loss.program.code.jaxpr, len(self.data), problem.size, 64 if self.is_on_chip else 1
        )
        self._gradient = self._program(_Sum.loss_and_gradient)

    def _program(self, function: Callable) -> Any:
        return kept.bound(function, self.sum, self.block_size)

    @cached_property
    def everything(self) -> list[Block]:
        """All the rows, each with weight 1. On a CPU the whole blocks are views."""
        size, ones = self.block_size, np.ones(self.block_size, self.dtype)
        whole, weights = self.n - self.n % size, jax.device_put(ones)
        views = [Block(jax.device_put([x[k : k + size] for x in self.data]), weights) for k in range(0, whole, size)]
        return views + jax.device_put(list(self.chosen(np.arange(whole, self.n), ones[: self.n - whole])))

    def chosen(self, indices: np.ndarray, weights: np.ndarray) -> Iterator[Block]:
        for start in range(0, len(indices), self.block_size):
            own = indices[start : start + self.block_size]
            places, shares = np.full(self.block_size, own[0]), np.zeros(self.block_size, self.dtype)
            places[: len(own)], shares[: len(own)] = own, weights[start : start + len(own)]
            yield Block([_taken(leaf, places) for leaf in self.data], shares)  # type: ignore[arg-type]

    def loss_and_gradient(self, point: np.ndarray, blocks: Iterable[Block]) -> tuple[np.ndarray, np.ndarray]:
        point = np.asarray(point, self.dtype)
        total = _total(self._gradient(point, self.constants, block) for block in blocks)
        return total[-1], total[:-1]

    def hessian_products(self, point: np.ndarray, directions: np.ndarray, blocks: list[Block]) -> np.ndarray:
        point, count = np.asarray(point, self.dtype), len(directions)
        if self._products is None:
            times = hessians.by_differences(lambda at: self.loss_and_gradient(at, blocks)[1], point)
            return np.stack([times(direction) for direction in directions])
        padded = np.zeros((count + -count % _DIRECTIONS, len(point)), self.dtype)
        padded[:count] = directions
        parts = padded.reshape(-1, _DIRECTIONS, len(point))
        found = [_total(self._products(point, part, self.constants, block) for block in blocks) for part in parts]
        return np.concatenate(found)[:count]

    @cached_property
    def _products(self) -> Any:
        """None if they are to be differences of gradients."""
        program, point = self._program(_Sum.hessian_products), np.zeros(sum(x.size for x in self.sum.like), self.dtype)
        inputs = point, np.zeros((_DIRECTIONS, len(point)), self.dtype), self.constants, self.everything[0]
        return program if not self.has_open_loop and hessians.can_run(program, *inputs) else None


def _total(parts: Iterable[Array]) -> np.ndarray:
    """In float64. Each part is read only once the next has been begun."""
    total, last = 0.0, None
    for part in parts:
        total, last = total if last is None else total + np.asarray(last, np.float64), part
    return total + np.asarray(last, np.float64)


def _on_host(leaf: Array) -> Any:
    return leaf if jnp.issubdtype(leaf.dtype, jax.dtypes.extended) else np.asarray(leaf)  # as random keys are


def _taken(leaf: Any, places: np.ndarray) -> Any:
    if not isinstance(leaf, np.ndarray):
        return leaf[places]
    return np.take(leaf, places, axis=0, mode="clip", out=aligned((len(places), *leaf.shape[1:]), leaf.dtype))


def _block_size(jaxpr: Any, data_leaves: int, parameters: int, scale: int) -> int:
    """A power of two. With many parameters or on a chip, it may be `scale` times as large as otherwise."""
    work, of_row = 1, set(jaxpr.invars[-data_leaves:])
    for equation in jaxpr.eqns:
        if any(not isinstance(atom, core.Literal) and atom in of_row for atom in equation.invars):
            of_row.update(equation.outvars)
            work += _work(equation)
    work += sum(variable.aval.size for variable in jaxpr.invars[-data_leaves:])
    rows = min(scale * _WORK_A_BLOCK // work, scale * _MOST_ROWS)
    return 1 << max(rows, _WORK_A_PARAMETER * parameters // max(work, 64), _FEWEST_ROWS).bit_length() - 1


def _work(equation: Any) -> int:
    """About the numbers that it computes. A product's arithmetic is far cheaper than that of single entries."""
    outputs = sum(getattr(variable.aval, "size", 1) for variable in equation.outvars)
    if equation.primitive.name == "dot_general":
        shape, axes = equation.invars[0].aval.shape, equation.params["dimension_numbers"][0][0]
        return outputs * (1 + math.prod(shape[axis] for axis in axes) // 32)
    turns = _TURNS_OF_A_LOOP if equation.primitive.name == "while" else equation.params.get("length", 1)
    return outputs + turns * sum(_work(step) for inner in core.jaxprs_in_params(equation.params) for step in inner.eqns)

"""The data matrix of a linear problem, dense or CSR. Coefficients may have a trailing axis of classes."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.backends.runtime.gathers import rows_at
from vrjax.core.modules import Plain
from vrjax.core.trees import scale_rows
from vrjax.core.types import NumpyOrJax

# Accelerators would otherwise round float32 operands to 10 bits or fewer, which stalls convergence.
_PRECISION = lax.Precision.HIGHEST


def sample_of(slots: NumpyOrJax, stride: NumpyOrJax) -> NumpyOrJax:
    """The row that stands for each of these stretches of `stride` rows. Its place moves, so that no period is met."""
    turns = (slots.astype(np.uint32) * np.uint32(2654435761)) >> 16
    return slots * stride + ((turns.astype(slots.dtype) * stride) >> 16)


class Matrix(Plain):
    @abc.abstractmethod
    def times(self, coef: Array) -> Array:
        """`A @ coef`."""

    @abc.abstractmethod
    def transpose_times(self, factors: Array) -> Array:
        """`A.T @ factors`."""

    def for_many_products(self) -> "Matrix":
        """The same matrix, in the form that suits a product with a block of vectors."""
        return self


class Rows(Matrix):
    """A matrix from which rows can be drawn."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    def entries(self) -> int:
        """About how many are stored."""
        return sum(leaf.size for leaf in jax.tree.leaves(self) if jnp.issubdtype(leaf.dtype, jnp.floating))

    @abc.abstractmethod
    def take(self, indices: Array) -> Matrix: ...

    @abc.abstractmethod
    def scatter(self, weights: Array, centre: Array) -> Array:
        """For each column j, the sum over the rows of `weights[i] * (A[i, j] - centre[j])^2`."""

    def gram(self, weights: Array) -> Array:
        """`A.T @ diag(weights) @ A`, from dense blocks of rows."""
        (n, d), size = self.shape, min(max(2**18 // self.shape[1], 64), self.shape[0])

        def add_block(total: Array, first: Array) -> tuple[Array, None]:
            indices = first + jnp.arange(size, dtype=jnp.int32)
            block: NumpyOrJax = self.take(jnp.minimum(indices, n - 1))
            values = block.values if isinstance(block, DenseRows) else block.dense()
            scaled = scale_rows(weights.at[indices].get(mode="fill", fill_value=0), values)
            return total + jnp.matmul(scaled.T, values, precision=_PRECISION), None

        return lax.scan(add_block, jnp.zeros((d, d), weights.dtype), jnp.arange(0, n, size, dtype=jnp.int32))[0]


class DenseRows(Rows):
    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.values.shape[-1]

    def times(self, coef: Array) -> Array:
        return jnp.matmul(self.values, coef, precision=_PRECISION)

    def transpose_times(self, factors: Array) -> Array:
        return jnp.tensordot(self.values, factors, axes=(0, 0), precision=_PRECISION)

    def take(self, indices: Array) -> Matrix:
        return DenseRows(rows_at(self.values, indices))

    def scatter(self, weights: Array, centre: Array) -> Array:
        (n, d), size = self.shape, min(max(2**18 // self.shape[1], 1), self.shape[0])

        def add_block(total: Array, first: Array) -> tuple[Array, None]:
            indices = first + jnp.arange(size, dtype=jnp.int32)
            squares = (rows_at(self.values, jnp.minimum(indices, n - 1)) - centre[None, :]) ** 2
            block_weights = weights.at[indices].get(mode="fill", fill_value=0)
            return total + jnp.matmul(block_weights, squares, precision=_PRECISION), None

        return lax.scan(add_block, jnp.zeros(d, weights.dtype), jnp.arange(0, n, size, dtype=jnp.int32))[0]


class SparseBatch(Matrix):
    """A few sparse rows, filled up with zeros to one width."""

    values: Array
    columns: Array
    num_columns: int = eqx.field(static=True)

    def times(self, coef: Array) -> Array:
        return jnp.einsum("bw,bw...->b...", self.values, coef[self.columns], precision=_PRECISION)

    def transpose_times(self, factors: Array) -> Array:
        products = jnp.einsum("bw,b...->bw...", self.values, factors, precision=_PRECISION)
        return jnp.zeros((self.num_columns, *factors.shape[1:]), factors.dtype).at[self.columns].add(products)

    def for_many_products(self) -> Matrix:
        # A sparse product gathers one number for each entry and vector.
        return DenseRows(self.dense()) if self.num_columns <= 32 * self.values.shape[1] else self

    def dense(self) -> Array:
        zeros = jnp.zeros((len(self.values), self.num_columns), self.values.dtype)
        return zeros.at[jnp.arange(len(zeros))[:, None], self.columns].add(self.values)


class CsrRows(Rows):
    """Row i is `values[offsets[i]:offsets[i + 1]]`, with sorted, distinct columns. Zeros may follow the last row."""

    values: Array
    columns: Array
    offsets: Array
    num_columns: int = eqx.field(static=True)
    width: int = eqx.field(static=True)  # no row is longer

    @property
    def shape(self) -> tuple[int, int]:
        return self.offsets.shape[-1] - 1, self.num_columns

    def times(self, coef: Array) -> Array:
        def add_block(scores: Array, rows: Array, columns: Array, values: Array) -> Array:
            return scores.at[rows].add(scale_rows(values, coef[columns]), mode="drop")

        return self._fold(add_block, jnp.zeros((self.shape[0], *coef.shape[1:]), coef.dtype))

    def transpose_times(self, factors: Array) -> Array:
        def add_block(sums: Array, rows: Array, columns: Array, values: Array) -> Array:
            products = scale_rows(values, factors.at[rows].get(mode="fill", fill_value=0))
            return sums + jnp.zeros_like(sums).at[columns].add(products)

        return self._fold(add_block, jnp.zeros((self.num_columns, *factors.shape[1:]), factors.dtype))

    def take(self, indices: Array) -> Matrix:
        positions = self.offsets[indices][:, None] + jnp.arange(self.width, dtype=jnp.int32)[None, :]
        inside = positions < self.offsets[indices + 1][:, None]
        values = jnp.where(inside, self.values.at[positions].get(mode="clip"), 0)
        return SparseBatch(values, self.columns.at[positions].get(mode="clip"), self.num_columns)

    def scatter(self, weights: Array, centre: Array) -> Array:
        def add_block(sums: Array, rows: Array, columns: Array, values: Array) -> Array:
            own, is_stored = weights.at[rows].get(mode="fill", fill_value=0), rows < len(weights)
            parts = jnp.stack([own * (values - centre[columns]) ** 2, own, is_stored], axis=1)
            return sums + jnp.zeros_like(sums).at[columns].add(parts)

        squares, stored, count = self._fold(add_block, jnp.zeros((self.num_columns, 3), weights.dtype)).T
        # For a full column the difference would be rounding alone, and its centre may be huge.
        return squares + centre**2 * jnp.where(count < len(weights), jnp.maximum(jnp.sum(weights) - stored, 0), 0)

    def _fold(self, add_block: Callable[[Array, Array, Array, Array], Array], total: Array) -> Array:
        """Visit the entries in blocks of O(n + d), so that no temporary is as large as the data."""
        stored = self.values.shape[0]
        blocks = -(-stored // max(*self.shape, 2**14))
        size = -(-stored // blocks)

        def visit(total: Array, first: Array) -> tuple[Array, None]:
            row_ends = jnp.maximum(self.offsets[1:] - first, 0)
            rows = jnp.cumsum(jnp.zeros(size, jnp.int32).at[row_ends].add(1, mode="drop"))
            positions = first + jnp.arange(size, dtype=jnp.int32)
            columns, values = (array.at[positions].get(mode="clip") for array in (self.columns, self.values))
            return add_block(total, rows, columns, values), None

        return lax.scan(visit, total, size * jnp.arange(blocks, dtype=jnp.int32))[0]

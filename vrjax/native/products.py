"""Rows whose products with the whole matrix run in the kernel when they are compiled for a CPU."""

from dataclasses import fields, replace
from typing import Any

import jax
from jax import Array, lax

from vrjax.native import library
from vrjax.problems.linear import LinearProblem
from vrjax.problems.rows import CsrRows, DenseRows, Rows


def row_arrays(rows: Any) -> dict[str, Array]:
    return {name: getattr(rows, name) for name in ("values", "columns", "offsets") if hasattr(rows, name)}


def _product(task: str, rows: Rows, vector: Array, size: int) -> Array:
    if vector.ndim == 2:
        return jax.vmap(lambda column: _product(task, rows, column, size), in_axes=1, out_axes=1)(vector)
    outputs = {"product": jax.ShapeDtypeStruct((size,), vector.dtype)}
    n, d = rows.shape
    return library.call(task, row_arrays(rows) | {"vector": vector}, outputs, n=n, d=d)["product"]


class _KernelProducts(Rows):
    def times(self, coef: Array) -> Array:
        return lax.platform_dependent(
            coef, cpu=lambda coef: _product("times", self, coef, self.shape[0]), default=super().times
        )

    def transpose_times(self, factors: Array) -> Array:
        return lax.platform_dependent(
            factors,
            cpu=lambda factors: _product("transpose_times", self, factors, self.shape[1]),
            default=super().transpose_times,
        )


class _KernelCsrRows(_KernelProducts, CsrRows):
    pass


class _KernelDenseRows(_KernelProducts, DenseRows):
    pass


def accelerate(problem: Any) -> LinearProblem:
    """The same linear problem, with its full products in the kernel."""
    rows = problem.rows
    kind = _KernelCsrRows if isinstance(rows, CsrRows) else _KernelDenseRows
    return replace(problem, rows=kind(*(getattr(rows, field.name) for field in fields(rows))))

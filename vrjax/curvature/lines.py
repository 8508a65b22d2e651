"""A linear problem's quadratic models for `coordinates.descend`: over its columns, and in the dual over its rows."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vrjax.backends.runtime import cache
from vrjax.core import trees
from vrjax.curvature.coordinates import Effort, Model, descend
from vrjax.problems.host_rows import off_host
from vrjax.problems.linear import LinearProblem
from vrjax.problems.rows import CsrRows, DenseRows, Rows

DAMPING = 1e-11  # as a share of a line's own curvature, since lines may be collinear


class ColumnModel(NamedTuple):
    """The mean loss to second order near the flat params `point`, with the penalties."""

    point: Array
    slope: Array  # the mean loss's
    curvatures: Array  # the rows', over n
    l1: Array
    l2: Array
    lower: Array | None
    upper: Array | None
    is_member: Array
    effort: Effort


class ColumnMinimum(NamedTuple):
    point: Array
    promised: Array  # what the model falls by
    diagonal: Array  # of the mean loss's Hessian, for the members and the intercept


class RowModel(NamedTuple):
    """`coordinates.Model` with the rows for lines, no threshold, and ties of 1."""

    point: Array
    slope: Array
    ridge: Array
    squared_norms: Array
    tie_weight: Array
    lower: Array
    upper: Array
    is_member: Array
    effort: Effort


class RowMinimum(NamedTuple):
    point: Array
    image: Array
    visits: Array


@functools.singledispatch  # a back end registers its own for its kind of problem
def over_rows(problem: LinearProblem, model: RowModel) -> RowMinimum:
    return cache.even_on_host(_over_rows, problem, model)


@functools.singledispatch
def over_columns(problem: LinearProblem, model: ColumnModel) -> ColumnMinimum:
    return cache.even_on_host(_over_columns, problem, model)


def _over_rows(problem: LinearProblem, given: RowModel) -> RowMinimum:
    ones, curvatures = jnp.ones_like(given.point), given.squared_norms + given.tie_weight + given.ridge
    quadratic = off_host(problem.rows), ones, given.tie_weight, given.point, given.slope, given.ridge, curvatures
    found = descend(Model(*quadratic, 0 * given.tie_weight, given.lower, given.upper, given.is_member, given.effort))
    return RowMinimum(found.point, found.image, found.visits)


def _over_columns(problem: LinearProblem, given: ColumnModel) -> ColumnMinimum:
    """The intercept is kept at its best, which centres the columns, so that their origins do not matter.

    A full column is centred in its copy. A sparse one stays sparse, and its tie does the centring.
    """
    rows, intercept = off_host(problem.rows), problem.intercept
    coef, total, eps = given.point[:-1], jnp.sum(given.curvatures), jnp.finfo(given.point.dtype).eps
    means = rows.transpose_times(given.curvatures) / total if intercept else jnp.zeros_like(coef)
    lines, shifts = _columns(rows, jnp.sqrt(given.curvatures), means)
    squares, ties = rows.scatter(given.curvatures, shifts), jnp.sqrt(total) * (means - shifts)
    variances, ridge = jnp.maximum(squares - ties**2, 0), given.l2 + DAMPING * squares + 1e-30
    is_constant, intercept_slope = variances <= 16 * eps**2 * total * means**2, intercept * given.slope[-1]
    slope = jnp.where(is_constant, 0, given.slope[:-1] - means * intercept_slope) + given.l2 * coef
    lower = jnp.full_like(coef, -jnp.inf) if given.lower is None else given.lower[:-1]
    upper = jnp.full_like(coef, jnp.inf) if given.upper is None else given.upper[:-1]
    quadratic = lines, ties, -jnp.ones_like(total), coef, slope, ridge, variances + ridge
    model = Model(*quadratic, given.l1, lower, upper, given.is_member, given.effort)
    found = descend(model)
    offset = -intercept_slope / total - jnp.sum(means * (found.point - coef))
    return ColumnMinimum(
        jnp.append(found.point, given.point[-1] + offset),
        model.fall(found) + intercept_slope**2 / total / 2,
        jnp.append(jnp.where(given.is_member, variances + total * means**2, 0), intercept * total),
    )


def _columns(rows: Any, scales: Array, means: Array) -> tuple[Rows, Array]:
    """The transpose, with the full columns centred and then the rows scaled; and what was taken off each column."""
    if not isinstance(rows, CsrRows):
        return DenseRows(trees.scale_rows(scales, rows.values - means[None, :]).T), means
    (n, d), positions = rows.shape, jnp.arange(len(rows.values), dtype=jnp.int32)
    owners = jnp.cumsum(jnp.zeros_like(positions).at[rows.offsets[1:-1]].add(1, mode="drop"))
    columns = jnp.where(positions < rows.offsets[-1], rows.columns, d)
    sizes = jnp.zeros(d, jnp.int32).at[columns].add(1, mode="drop")
    shifts, order = jnp.where(sizes == n, means, 0), jnp.argsort(columns)
    values = scales[owners] * (rows.values - shifts[rows.columns])
    offsets = jnp.cumulative_sum(sizes, dtype=jnp.int32, include_initial=True)
    return CsrRows(values[order], owners[order], offsets, n, n), shifts

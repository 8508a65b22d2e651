"""The minimum of a quadratic plus a weighted L1 norm, perhaps within a box, which is Newton's subproblem."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from vrjax.backends.runtime import cache
from vrjax.core.arrays import is_on_host, matmul, xp
from vrjax.core.trees import PyTree
from vrjax.core.types import NumpyOrJax
from vrjax.problems.base import Problem
from vrjax.problems.penalties import soft_threshold

_MOST_ROUNDS, _STEPS = 100, 64


class Quadratic(NamedTuple):
    """`<slope, z - point> + (z - point)' hessian (z - point) / 2 + sum_k thresholds_k |z_k|`."""

    hessian: Array  # positive definite
    slope: Array
    point: Array
    thresholds: Array
    box: tuple[Array, Array] | None = None  # the lowest and the highest z; the point is inside

    def times(self, vector: Array) -> Array:
        # The BLAS's threads would go on spinning while the kernel's work.
        return xp.einsum("ij,j->i", self.hessian, vector) if is_on_host() else matmul(self.hessian, vector)

    def moved_to(self, point: Array) -> "Quadratic":
        return self._replace(slope=self.slope + self.times(point - self.point), point=point)

    def change(self, point: Array) -> Array:
        """The value there, less that at its own point."""
        move, growth = point - self.point, xp.abs(point) - xp.abs(self.point)
        return xp.sum(move * (self.slope + self.times(move) / 2) + self.thresholds * growth)

    def inside(self, point: Array) -> Array:
        return point if self.box is None else xp.clip(point, *self.box)

    @property
    def is_free(self) -> Array:
        """Whether a coordinate of the point is at neither a kink nor a bound."""
        is_smooth = (self.point != 0) | (self.thresholds == 0)
        return is_smooth if self.box is None else is_smooth & (self.box[0] < self.point) & (self.point < self.box[1])

    def best_alone(self) -> Array:
        """The minimum along each coordinate, with the others held."""
        curvature = xp.diagonal(self.hessian)
        return self.inside(soft_threshold(self.point * curvature - self.slope, self.thresholds) / curvature)


@functools.singledispatch  # a back end registers its own for its kind of problem
def minimum(problem: Problem, model: Quadratic) -> Array:
    if is_on_host() and model.box is None and not model.thresholds.any():
        return _without_kinks(model)
    return cache.even_on_host(minimise, model)


@jax.custom_jvp
def minimise(model: Quadratic) -> Array:
    """Rounds of proximal gradient steps, which find the signs, and a linear solve, which finds the values."""
    has_kinks = jnp.any(model.thresholds > 0) | (model.box is not None)

    def round_(loop: tuple[Quadratic, Array, Array, Array, Array]) -> tuple[Quadratic, Array, Array, Array, Array]:
        before, gained, rounds, _, was_cut = loop
        # After a cut, those steps would only free again what the cut has fixed.
        model = lax.cond(has_kinks & ~was_cut, _descended, lambda model: model, before)
        point, move = model.point, _face_move(model)
        # Where the move would pass a zero or a bound, stop at the first, or else stop each coordinate at its own.
        target = point + move
        projected = model.inside(jnp.where((model.thresholds > 0) & (point * target < 0), 0, target))
        crosses = projected != target
        reach = jnp.where(crosses, (projected - point) / move, 1)
        cut = jnp.where(crosses & (reach == jnp.min(reach)), projected, model.inside(point + jnp.min(reach) * move))
        best = jnp.where(model.change(projected) < model.change(cut), projected, cut)
        is_solved = jnp.all(jnp.isfinite(best))
        model = model.moved_to(jnp.where(is_solved, best, point))
        is_held = model.is_free | (model.best_alone() == model.point)
        gain = -before.change(model.point)
        is_cut = is_solved & jnp.any(crosses)
        is_done = ~is_cut & ((is_solved & jnp.all(is_held)) | ~(was_cut | (gain > 1e-9 * gained)))
        return model, gained + gain, rounds + 1, is_done, is_cut

    start = model, jnp.zeros((), model.point.dtype), jnp.int32(0), jnp.bool(False), jnp.bool(False)
    return lax.while_loop(lambda loop: ~loop[3] & (loop[2] < _MOST_ROUNDS), round_, start)[0].point


@minimise.defjvp
def _minimise_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    # A small change leaves the signs and the bounds met as they are, so the minimum is one linear solve away.
    found = minimise(*primals)

    def nearby(model: Quadratic) -> Array:
        point: Array = found
        for bound in model.box or ():
            point = jnp.where(found == bound, bound, point)
        return point + _face_move(model.moved_to(point))

    return found, jax.jvp(nearby, primals, tangents)[1]


def _without_kinks(model: Quadratic) -> NumpyOrJax:
    """The same in NumPy, where there is no threshold and no box. It is NaN if rounding has left no minimum."""
    from scipy import linalg

    try:
        factor = linalg.cho_factor(model.hessian, check_finite=False)
    except np.linalg.LinAlgError:
        return np.full_like(model.point, np.nan)
    return model.point - linalg.cho_solve(factor, model.slope, check_finite=False)


def _descended(model: Quadratic) -> Quadratic:
    """After a fixed number of accelerated proximal gradient steps, each of which moves all coordinates at once.

    One at a time, a GPU would launch kernels for each. Their metric is a diagonal above the Hessian, by Gershgorin's
    bound on its correlations, so the columns' scales do not matter, and the first step always descends.
    """
    roots = jnp.sqrt(jnp.diagonal(model.hessian))
    metric = roots * jnp.sum(jnp.abs(model.hessian) / roots[None, :], axis=1)

    def stepped(point: Array, slope: Array) -> Array:
        return model.inside(soft_threshold(point * metric - slope, model.thresholds) / metric)

    def accelerate(count: Array, points: tuple[Array, Array]) -> tuple[Array, Array]:
        ahead = points[0] + (count / (count + 3)).astype(metric.dtype) * (points[0] - points[1])
        return stepped(ahead, model.moved_to(ahead).slope), points[0]

    first = stepped(model.point, model.slope)
    last = lax.fori_loop(1, _STEPS, accelerate, (first, model.point))[0]
    return model.moved_to(jnp.where(model.change(last) < model.change(first), last, first))


def _face_move(model: Quadratic) -> Array:
    """To the minimum among the points with the same fixed coordinates, were their signs the same too."""
    free = model.is_free
    matrix = jnp.where(free[:, None] & free[None, :], model.hessian, jnp.eye(len(free), dtype=model.point.dtype))
    slope = jnp.where(free, model.slope + model.thresholds * jnp.sign(model.point), 0)
    return -cho_solve((jnp.linalg.cholesky(matrix), True), slope)

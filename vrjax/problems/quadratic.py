"""The minimum of a quadratic plus a weighted L1 norm, which is Newton's subproblem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from vrjax.problems.penalties import soft_threshold

_MOST_ROUNDS, _SWEEPS = 100, 20


class Quadratic(NamedTuple):
    """`<slope, z - point> + (z - point)' hessian (z - point) / 2 + sum_k thresholds_k |z_k|`."""

    hessian: Array  # positive definite
    slope: Array
    point: Array
    thresholds: Array

    def times(self, vector: Array) -> Array:
        return jnp.matmul(self.hessian, vector, precision=lax.Precision.HIGHEST)

    def moved_to(self, point: Array) -> "Quadratic":
        return self._replace(slope=self.slope + self.times(point - self.point), point=point)

    def change(self, point: Array) -> Array:
        """The value there, less that at its own point."""
        move, growth = point - self.point, jnp.abs(point) - jnp.abs(self.point)
        return jnp.sum(move * (self.slope + self.times(move) / 2) + self.thresholds * growth)


@jax.custom_jvp
def minimise(model: Quadratic) -> Array:
    """Rounds of coordinate descent, which finds the signs, and a linear solve, which finds the values."""
    sweeps = jnp.where(jnp.any(model.thresholds > 0), _SWEEPS, 1)

    def round_(loop: tuple[Quadratic, Array, Array, Array, Array]) -> tuple[Quadratic, Array, Array, Array, Array]:
        before, gained, rounds, _, was_cut = loop
        # After a cut, coordinate descent would only free again what it has put at zero.
        model = lax.fori_loop(0, jnp.where(was_cut, 0, sweeps) * len(before.point), _coordinate_step, before)
        point, move = model.point, _face_move(model)
        crosses = (model.thresholds > 0) & (point * (point + move) < 0)
        reach = jnp.where(crosses, -point / move, 1)
        # Where signs would change, stop at the first zero, or else put all those coordinates at zero.
        cut = jnp.where(crosses & (reach == jnp.min(reach)), 0, point + jnp.min(reach) * move)
        projected = jnp.where(crosses, 0, point + move)
        best = jnp.where(model.change(projected) < model.change(cut), projected, cut)
        is_solved = jnp.all(jnp.isfinite(best))
        model = model.moved_to(jnp.where(is_solved, best, point))
        is_held = (model.point != 0) | (model.thresholds == 0) | (jnp.abs(model.slope) <= model.thresholds)
        gain = -before.change(model.point)
        is_cut = is_solved & jnp.any(crosses)
        is_done = ~is_cut & ((is_solved & jnp.all(is_held)) | ~(was_cut | (gain > 1e-9 * gained)))
        return model, gained + gain, rounds + 1, is_done, is_cut

    start = model, jnp.zeros((), model.point.dtype), jnp.int32(0), jnp.bool(False), jnp.bool(False)
    return lax.while_loop(lambda loop: ~loop[3] & (loop[2] < _MOST_ROUNDS), round_, start)[0].point


@minimise.defjvp
def _minimise_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A small change leaves the signs as they are, and given them the minimum is one linear solve away.
    found = minimise(*primals)
    return found, jax.jvp(lambda model: _face_move(model.moved_to(found)), primals, tangents)[1]


def _coordinate_step(count: Array, model: Quadratic) -> Quadratic:
    k = count % len(model.point)
    old, curvature = model.point[k], model.hessian[k, k]
    new = soft_threshold(old * curvature - model.slope[k], model.thresholds[k]) / curvature
    return model._replace(slope=model.slope + (new - old) * model.hessian[k], point=model.point.at[k].set(new))


def _face_move(model: Quadratic) -> Array:
    """To the minimum among the points with the same zeros, were their signs the same too."""
    free = (model.point != 0) | (model.thresholds == 0)
    matrix = jnp.where(free[:, None] & free[None, :], model.hessian, jnp.eye(len(free), dtype=model.point.dtype))
    slope = jnp.where(free, model.slope + model.thresholds * jnp.sign(model.point), 0)
    return -cho_solve((jnp.linalg.cholesky(matrix), True), slope)

"""Proximal steps in a preconditioner's metric P: `argmin_z <slope, z - x> + ||z - x||_P^2 / (2 step) + penalty(z)`."""

from typing import NamedTuple

from jax import Array

from vrjax.core import control
from vrjax.core.arrays import xp
from vrjax.curvature.faces import Face, Kinks
from vrjax.curvature.flat import Flat
from vrjax.curvature.local_model import LocalModel
from vrjax.curvature.preconditioner import Inverse, Preconditioner
from vrjax.problems.penalties import is_built_in

_FIRST_ITERATIONS, _LATER_ITERATIONS = 200, 20  # for a penalty of which only the prox is known


def first_step(flat: Flat, preconditioner: Preconditioner, point: Array, slope: Array, step_size: Array) -> Array:
    """The exact step, which may end on any face."""
    if not flat.problem.may_have_kinks:
        return point - step_size * preconditioner.inverse(xp.ones(flat.size, bool)).times(slope)
    if not is_built_in(flat.problem.penalty):
        return _by_prox(flat, preconditioner, point, slope, step_size, _FIRST_ITERATIONS)
    metric = Preconditioner(preconditioner.floor / step_size, preconditioner.factor * step_size**-0.5)
    fixed = control.stop_gradient(metric)
    model = LocalModel(fixed.times, fixed, *control.stop_gradient((Kinks.of(flat), point, slope)))
    minimum = model.minimise(4 * flat.size + 20 if fixed.is_whole else 6, 20)
    return model.following(minimum, Kinks.of(flat), lambda there: slope + metric.times(there - point), 20)


class ScaledStep(NamedTuple):
    """Cheap steps, which stay on one face."""

    preconditioner: Preconditioner
    inverse: Inverse
    face: Face | None

    @staticmethod
    def around(flat: Flat, preconditioner: Preconditioner, point: Array) -> "ScaledStep":
        if not flat.has_faces:
            return ScaledStep(preconditioner, preconditioner.inverse(xp.ones(flat.size, bool)), None)
        face = Kinks.of(flat).face(point)
        preconditioner = preconditioner.plus(control.stop_gradient(face.bend(preconditioner.diagonal)))
        return ScaledStep(preconditioner, preconditioner.inverse(face.is_free), face)

    def step(self, flat: Flat, point: Array, slope: Array, step_size: Array) -> Array:
        if not is_built_in(flat.problem.penalty):
            return _by_prox(flat, self.preconditioner, point, slope, step_size, _LATER_ITERATIONS)
        if self.face is not None:
            slope = self.face._replace(point=point).whole_slope(slope)
        return self.beyond(point, -step_size * self.inverse.times(slope))

    def beyond(self, point: Array, move: Array) -> Array:
        """`point + move`, with each entry stopped at its edge, or all at the first edge if that is nearer in P."""
        if self.face is None:
            return point + move
        face = self.face._replace(point=point)
        edge = control.stop_gradient(xp.minimum(face.first_edge(move), 1))
        (far, far_move), (near, near_move) = face.moved(move, 1.0), face.moved(move, edge)
        misses = (xp.sum(miss * self.preconditioner.times(miss)) for miss in (far_move - move, near_move - move))
        return xp.where(next(misses) <= next(misses), far, near)


def _by_prox(
    flat: Flat, preconditioner: Preconditioner, point: Array, slope: Array, step_size: Array, iterations: int
) -> Array:
    """Accelerated proximal gradient steps on the model, with restarts."""
    largest = xp.max(preconditioner.floor) + xp.linalg.norm(preconditioner.factor[0], 2) ** 2
    inner = step_size / largest

    def iterate(_: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last, ahead, count = loop
        new = flat.prox(ahead - inner * (slope + preconditioner.times(ahead - point) / step_size), inner)
        count = xp.where(xp.sum((ahead - new) * (new - last)) > 0, 0, count + 1)
        return new, new + count / (count + 3) * (new - last), count

    return control.fori_loop(0, iterations, iterate, (point, point, xp.zeros((), point.dtype)))[0]

"""How far the objective can still fall from a point. Nothing here comes from the method that found the point.

First the local model gives an estimate, by conjugate gradients on the whole Hessian. A preconditioner makes that quick,
and a bad one could hide a direction from it. So the objective itself is then tried along several lines, most of which
owe nothing to the preconditioner. What ends the descent along a line also says why a run has come to a halt.
"""

from typing import NamedTuple

from jax import Array

from vrjax.core import control, trees
from vrjax.core.arrays import xp
from vrjax.curvature import decrement, sampling, sketch
from vrjax.curvature.faces import Face
from vrjax.curvature.flat import Flat
from vrjax.curvature.local_model import LocalModel, conjugate_gradients, most_negative
from vrjax.curvature.preconditioner import Preconditioner
from vrjax.curvature.trials import Lines, Obstacle
from vrjax.problems.penalties import is_built_in

_LANCZOS_STEPS = 10
_WALL, _VALLEY_STEPS = 1e5, 24  # how far a valley is followed, in least gains by the diagonal; and the steps back down


class Scales(NamedTuple):
    """Of the objective's descent."""

    negligible: Array  # what may be left, by an estimate
    decisive: Array  # what certainly refutes convergence
    enough: Array  # beyond which the estimate need not be pursued
    is_idle: Array  # whether the run has stopped gaining, so that rounding may excuse more than is negligible
    is_halted: Array  # for good: then the lines are followed to their ends, whatever the estimate


class Finding(NamedTuple):
    descent: Array  # an estimate of F - min F
    rounding: Array  # of F
    obstacle: Array


def examine(flat: Flat, key: Array, scales: Scales, preconditioner: Preconditioner | None = None) -> Finding:
    """The preconditioner is by default a new one."""
    objective, model = decrement.local_model(flat, key, preconditioner)
    descent, newton, downward, slope, _ = decrement.estimate(flat, key, model, scales.enough)
    rounding = flat.rounding(objective, model.preconditioner.diagonal)
    least = xp.minimum(xp.maximum(scales.negligible, rounding), scales.decisive / 30)  # whatever `rounding` has come to
    least = xp.maximum(least, 32 * flat.eps * xp.abs(objective))
    face = model.kinks.face(model.point, model.slope) if flat.has_faces else None
    most = xp.where(scales.is_halted, xp.inf, xp.maximum(scales.decisive, 2 * rounding))
    lines = Lines(flat, face, objective, slope, model.slope, least, most, rounding)
    gain, obstacle = control.only_if(
        (descent < xp.where(scales.is_idle, scales.enough, 2 * scales.negligible)) | scales.is_halted,
        lambda: lines.tried(
            newton, None if flat.problem.is_convex else _escapes(flat, key, model, face, scales, downward)
        ),
        (xp.zeros_like(descent), xp.int32(Obstacle.NONE)),
    )
    if face is None and not flat.problem.is_convex:
        is_open = obstacle <= Obstacle.FLAT
        fall = control.only_if(is_open, lambda: _fall_along_valley(flat, key, model, objective, least), 0 * gain)
        gain, obstacle = trees.select(fall > 10 * least, (fall, xp.int32(Obstacle.NONE)), (gain, obstacle))
    # A fall that the estimate allows for is no surprise.
    obstacle = xp.where((obstacle == Obstacle.INFLECTION) & (gain <= 100 * descent), Obstacle.NONE, obstacle)
    # One that never outgrows rounding still refutes convergence, but shows nothing of the objective's shape.
    obstacle = xp.where((obstacle == Obstacle.INFLECTION) & (gain <= rounding), Obstacle.NOISE, obstacle)
    obstacle = xp.where(xp.all(xp.isfinite(slope)), obstacle, Obstacle.EDGE)
    return Finding(xp.maximum(descent, 10 * gain), rounding, obstacle)


def _escapes(flat: Flat, key: Array, model: LocalModel, face: Face | None, scales: Scales, met: Array) -> Array:
    """The directions of the last three lines.

    A saddle point has two: one that is searched for in a sample, and any that the estimate has `met` in all the terms.
    A plateau is left by shrinking what has grown so large that it makes no difference.
    """
    is_saturated = (model.preconditioner.diagonal * model.point**2 < scales.enough) | (model.slope == 0)
    return xp.stack([_downward_bend(flat, key, model, face), met, xp.where(is_saturated, -model.point, 0)])


def _fall_along_valley(flat: Flat, key: Array, model: LocalModel, objective: Array, least: Array) -> Array:
    """On a valley's floor, some way along the direction of least curvature. A straight line would climb its wall.

    Where the objective rises far more than its model, preconditioned steps across the line come back down.
    """
    diagonal, inverse = model.preconditioner.diagonal, model.preconditioner.inverse(flat.is_movable)
    sample = sampling.hessian(flat, key, sampling.sample_size(flat.problem, sketch.default_rank(flat.size)))
    # One step of inverse iteration, on the Hessian itself, since a preconditioner leaves out the least curvatures.
    pull = xp.sqrt(diagonal) * sampling.generic_direction(key, flat.size, diagonal.dtype)
    solved = conjugate_gradients(lambda x: sample(x[None])[0] + flat.l2 * x, inverse.times, pull, 1e-9, 12)
    direction = xp.where(xp.any(solved.downward != 0), solved.downward, solved.direction)
    direction = (direction / xp.sqrt(xp.sum(diagonal * direction**2))).astype(diagonal.dtype)
    normal, expected = (
        diagonal * direction,
        _WALL * least * xp.sum(direction * (sample(direction[None])[0] + flat.l2 * direction)),
    )

    def descend(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        best, rise, move, steps = loop
        # A constraint of the user's allows for rounding, and a point within that slack would seem to gain.
        point = best + move
        point = point if is_built_in(flat.problem.penalty) else flat.prox(point, xp.full((), flat.eps**2, point.dtype))
        there, slope = flat.measured(flat.unravel(point))
        found, across = there - objective, inverse.times(slope - normal * xp.sum(direction * slope))
        taken = point, found, direction * xp.sum(normal * across) - across
        is_wall = (found > 8 * expected + 10 * least) | (steps > 0)
        steps = xp.where(is_wall, steps + 1, _VALLEY_STEPS)
        return trees.cast_like((*trees.select(found < rise, taken, (best, rise, move / 2)), steps), loop)

    def on_side(side: Array, fall: Array) -> Array:
        move = (direction * (1 - 2 * side) * xp.sqrt(_WALL * least)).astype(diagonal.dtype)
        steps = xp.where(xp.all(xp.isfinite(move)), 0, _VALLEY_STEPS)
        start = model.point, xp.full((), xp.inf, fall.dtype), move, steps.astype(xp.int32)
        return xp.maximum(fall, -control.while_loop(lambda loop: loop[3] < _VALLEY_STEPS, descend, start)[1])

    return control.fori_loop(0, 2, on_side, xp.zeros_like(least))


def _downward_bend(flat: Flat, key: Array, model: LocalModel, face: Face | None) -> Array:
    """The direction whose curvature is the most negative, if any is clearly so.

    Along one that is only just negative, the objective may turn up again before its fall outgrows rounding.
    """
    is_free = flat.is_movable if face is None else face.is_free & flat.is_movable
    terms = sampling.sample_size(flat.problem, sketch.default_rank(flat.size))
    sample, margin = sampling.hessian(flat, key, terms), flat.eps**0.5 * model.preconditioner.diagonal
    inverse = model.preconditioner.plus(margin).inverse(is_free)

    def times(white: Array) -> Array:
        vector = inverse.from_white(white)
        push = sample(vector[None])[0] + flat.l2 * vector
        if terms < flat.problem.n:  # an entry with no slope at all may never have moved, on rows that the sample missed
            push = control.only_if(xp.any(is_free & (model.slope == 0)), lambda: model.times(vector), push)
        return inverse.to_white(push + margin * vector)

    start = sampling.generic_direction(key, flat.size, margin.dtype)
    return inverse.from_white(most_negative(times, start, _LANCZOS_STEPS))

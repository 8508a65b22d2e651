"""How far the objective can still fall from a point. Nothing here comes from the method that found the point.

First the local model gives an estimate, by conjugate gradients on the whole Hessian. A preconditioner makes that quick,
and a bad one could hide a direction from it. So the objective itself is then tried along several lines, most of which
owe nothing to the preconditioner. What ends the descent along a line also says why a run has come to a halt.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from vrjax.core import control, trees
from vrjax.core.arrays import xp
from vrjax.core.trees import PyTree
from vrjax.curvature import sampling, sketch
from vrjax.curvature.faces import Face, Kinks
from vrjax.curvature.flat import Flat
from vrjax.curvature.local_model import LocalModel, Solution, conjugate_gradients, most_negative
from vrjax.curvature.preconditioner import Preconditioner
from vrjax.problems.penalties import is_built_in

_MOST_PRODUCTS, _MOST_FACES, _LANCZOS_STEPS = 200, 8, 10
# The lines. After the second, the gradient is rescaled twice.
_NEWTON, _STEEPEST, _DOWNWARD_BEND, _MET_BEND, _PLATEAU = 0, 1, 4, 5, 6
_WALL, _VALLEY_STEPS = 1e5, 24  # how far a valley is followed, in least gains by the diagonal; and the steps back down
_SHRINKING = 0.4  # at each trial on a plateau
_MOST_OVERSTATED = 1e12  # a curvature, by a sketch; each factor of 100 more would cost a pass or several
_FURTHEST = 1e3  # trial, in steps to the model's minimum on the line


class Obstacle(enum.IntEnum):
    """What a line shows, from the least telling to the most."""

    CURVATURE = 0  # the objective turns up where its model does
    FLAT = 1  # it turns up, but is nothing like its model at the least scale that shows, so a valley may bend away
    NOISE = 2  # it does not fall, though its gradient says that it does
    NONE = 3  # it falls
    KINK = 4
    SADDLE = 5  # or a plateau
    INFLECTION = 6  # it falls where its model rises, so a method that follows the model would never get past
    EDGE = 7  # it has no value a little further on, or no gradient here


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
    objective, model = _local_model(flat, key, preconditioner)
    descent, newton, downward, slope = _estimate(flat, key, model, scales.enough)
    rounding = flat.rounding(objective, model.preconditioner.diagonal)
    least = xp.minimum(xp.maximum(scales.negligible, rounding), scales.decisive / 30)  # whatever `rounding` has come to
    least = xp.maximum(least, 32 * flat.eps * xp.abs(objective))
    face = model.kinks.face(model.point, model.slope) if flat.has_faces else None
    most = xp.where(scales.is_halted, xp.inf, xp.maximum(scales.decisive, 2 * rounding))
    lines = _Lines(flat, face, objective, slope, model.slope, least, most, rounding)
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


def estimate(flat: Flat, key: Array, enough: Array) -> Array:
    """The local model's part alone."""
    return _estimate(flat, key, _local_model(flat, key)[1], enough)[0]


def _local_model(flat: Flat, key: Array, preconditioner: Preconditioner | None = None) -> tuple[Array, LocalModel]:
    problem, params = flat.problem, flat.params
    loss, gradient = problem.mean_loss_and_gradient(params)
    preconditioner = preconditioner or sketch.approximate_hessian(flat, key, gradient, is_damped=False)
    parts = Kinks.of(flat), flat.ravel(params), flat.slope(params, gradient)
    return loss + problem.penalty_value(params), LocalModel(
        flat.hessian(preconditioner.diagonal), preconditioner, *parts
    )


def _estimate(flat: Flat, key: Array, model: LocalModel, enough: Array) -> tuple[Array, Array, Array, Array]:
    """Half the squared Newton decrement; Newton's move; any direction of negative curvature that was met on the way;
    and the slope, with that of a penalty that has no faces."""
    found, products = _decrement(flat, model, enough)
    if not sketch.may_need_whole_root(flat.problem):
        return found

    def greater() -> tuple[Array, Array, Array, Array]:
        whole = sketch.sketch(flat, key, flat.size, sampling.sample_size(flat.problem, flat.size), is_damped=False)
        other = _decrement(flat, model._replace(preconditioner=whole), enough)[0]
        return trees.select(other[0] > found[0], other, found)

    return control.only_if((products == _MOST_PRODUCTS) & (found[0] < enough), greater, found)


def _decrement(flat: Flat, model: LocalModel, enough: Array) -> tuple[tuple[Array, Array, Array, Array], Array]:
    """The estimate by this model's preconditioner, and the products that its last search took.

    Where the preconditioner has k times the true curvature, the residual shows only 1 / k of what can be gained.
    """
    most_left = enough * max(flat.eps / 128, 0 if sketch.is_only_centred(flat.problem) else 1 / _MOST_OVERSTATED)

    def solve(slope: Array, is_free: Array) -> Solution:
        inverse = model.preconditioner.inverse(is_free)
        found = conjugate_gradients(model.times, inverse.times, slope, 1e-3, _MOST_PRODUCTS, enough, most_left)
        # Their steps go as the root of the condition number, so a slow search shows that k is large.
        overstated = xp.maximum(found.products**2 // 4, 10).astype(slope.dtype)
        return found._replace(gain=found.gain + overstated * found.residual)

    slope, error = model.slope, xp.zeros((), model.slope.dtype)
    if flat.has_faces:
        descent, direction, downward, products = _over_faces(model, solve, enough)
    else:
        if not is_built_in(flat.problem.penalty):
            slope, error = _with_subgradient(flat, model.point, slope, model.preconditioner.diagonal)
        found = solve(slope, flat.is_movable)
        descent, direction, downward, products = error + found.gain, found.direction, found.downward, found.products
    return (xp.where(xp.isnan(descent), xp.inf, xp.maximum(descent, 0)), direction, downward, slope), products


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
        loss, gradient = flat.problem.mean_loss_and_gradient(params := flat.unravel(point))
        found, slope = loss + flat.problem.penalty_value(params) - objective, flat.slope(params, gradient)
        across = inverse.times(slope - normal * xp.sum(direction * slope))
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


class _Lines(NamedTuple):
    """Trials of the real objective.

    The first on a line goes so far that the slope promises four times the `least` gain. If that fails, and the
    objective is convex along the line, it has no more than that to give. If it holds, longer ones follow.
    """

    flat: Flat
    face: Face | None
    objective: Array
    slope: Array  # with that of a penalty that has no faces
    smooth_slope: Array
    least: Array
    most: Array  # gain, after which there is no need to go on
    rounding: Array

    def tried(self, newton: Array, escapes: Array | None) -> tuple[Array, Array]:
        """The greatest gain, and the most telling obstacle."""
        flat, face = self.flat, self.face
        times, slope = flat.hessian(0), self.slope if face is None else face.whole_slope(self.slope)

        def try_line(line: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            direction = xp.where(line == _NEWTON, newton, xp.where(line == _STEEPEST, -slope, loop[0]))
            if escapes is not None:
                escape = escapes[xp.maximum(line - _DOWNWARD_BEND, 0)]
                escape = xp.where((xp.sum(slope * escape) > 0) & (line != _PLATEAU), -escape, escape)
                # At an inflection the Hessian is positive, and Newton's move points to where the objective drops.
                is_open = (loop[2] == Obstacle.CURVATURE) & is_built_in(flat.problem.penalty)  # else there is no model
                escape = xp.where((line == _DOWNWARD_BEND) & is_open & xp.all(escape == 0), newton, escape)
                direction = xp.where(line < _DOWNWARD_BEND, direction, escape)
            size = xp.where(line == _PLATEAU, 0, xp.max(xp.abs(direction)))
            direction = (direction / xp.where(size > 0, size, 1)).astype(slope.dtype)
            push = control.only_if(size > 0, lambda: times(direction), xp.zeros_like(direction))
            gain, obstacle = self._along(direction, xp.sum(slope * direction), xp.sum(direction * push), line)
            # The slope over the curvature that each entry has just shown, which undoes any units in a few turns.
            steps = xp.abs(direction / push)
            steps = xp.where(xp.isfinite(steps), steps, xp.max(xp.where(xp.isfinite(steps), steps, 0)))
            return -slope * steps, xp.maximum(loop[1], gain), xp.maximum(loop[2], obstacle)

        start = newton, xp.zeros_like(self.least), xp.int32(Obstacle.CURVATURE)
        return control.fori_loop(0, _DOWNWARD_BEND if escapes is None else _PLATEAU + 1, try_line, start)[1:]

    def _along(self, direction: Array, slope: Array, bend: Array, line: Array) -> tuple[Array, Array]:
        is_downward = xp.equal(line, _DOWNWARD_BEND) | xp.equal(line, _MET_BEND)
        is_level = (line == _PLATEAU) & xp.any(direction != 0)
        # From a saddle point, a step that rounding swallows would show no fall.
        aim = xp.where((line == _DOWNWARD_BEND) & (bend < 0), xp.fmax(self.least, self.rounding), self.least)
        first = xp.where(is_downward, xp.sqrt(8 * aim / xp.abs(bend)), 4 * self.least / -slope)
        furthest = xp.where((bend > 0) & ~is_downward, _FURTHEST * -slope / bend, xp.inf)
        # The lines that are the least likely to gain, and on which the model says that nothing can, are spared.
        is_tried = (first > 0) & xp.isfinite(first) & ((first < furthest) | (line <= _STEEPEST)) & (line != _PLATEAU)
        is_tried &= ~is_downward | (bend < 0) | (first * bend > -4 * slope)  # where the model says that it rises

        may_have_kinks = not (self.flat.problem.is_convex and self.flat.problem.is_smooth)  # a `Loss` says if it has

        def attempt(loop: PyTree) -> PyTree:
            step_size, gain, _, _ = loop
            change, promised, turn = self._changes(direction, step_size)
            expected = step_size**2 * bend
            falls = (change < xp.minimum(promised / 4, -self.least / 2)) & (promised + turn / 2 < 0)
            obstacle = xp.where(may_have_kinks & (turn - expected > -promised / 2), Obstacle.KINK, Obstacle.NOISE)
            obstacle = xp.where(xp.isfinite(change + turn), obstacle, Obstacle.EDGE)
            obstacle = xp.where(expected >= -promised, Obstacle.CURVATURE, obstacle)
            falls = xp.where(is_level | (is_downward & (bend > 0)), change < -10 * self.least, falls)
            is_lower = falls & (-change > gain)  # not so once a box has stopped every entry
            gain = xp.where(is_lower, -change, gain).astype(gain.dtype)
            obstacle = xp.maximum(obstacle, xp.where(gain > 0, Obstacle.NONE, Obstacle.CURVATURE))
            passed = xp.where(bend > 0, Obstacle.INFLECTION, Obstacle.SADDLE)
            unpassed = xp.where((bend > 0) & (step_size < first), Obstacle.FLAT, Obstacle.CURVATURE)
            obstacle = xp.where(is_downward | is_level, xp.where(gain > 0, passed, unpassed), obstacle)
            # A plateau is crossed for as long as the objective does not rise.
            goes_on = xp.where(is_level, (change < self.least) & (step_size < 1), is_lower) & (gain < self.most)
            shrunk = xp.where(step_size < 0.998, _SHRINKING + (1 - _SHRINKING) * step_size, 1)  # at last, to zero
            following = xp.where(is_level, shrunk, 16 * step_size)
            # A trial that rises far beyond the model, or that aims far above the least, may have passed over a dip.
            is_too_far = ~(change < 16 * self.least) | (-expected > 16 * self.least)
            is_too_far &= is_downward & (gain == 0) & (step_size > 1e-12 * first)
            return xp.where(is_too_far, step_size / 4, following), gain, obstacle.astype(xp.int32), goes_on | is_too_far

        first = xp.where(is_level, _SHRINKING, xp.minimum(first, furthest))
        start = first, xp.zeros_like(self.least), xp.int32(Obstacle.CURVATURE), is_tried | is_level
        return control.while_loop(lambda loop: loop[3], attempt, start)[1:3]

    def _changes(self, direction: Array, step_size: Array) -> tuple[Array, Array, Array]:
        """The objective's; what the slope promises; and the move times the change of the gradient."""
        flat, problem, start = self.flat, self.flat.problem, self.flat.ravel(self.flat.params)
        params = flat.unravel(
            start + step_size * direction if self.face is None else self.face.moved(direction, step_size)[0]
        )
        (loss, gradient), move = problem.mean_loss_and_gradient(params), flat.ravel(params) - start
        promised = xp.sum(self.slope * move) + (0 if self.face is None else self.face.kinks.growth(start, move))
        turn = xp.sum((flat.slope(params, gradient) - self.smooth_slope) * move)
        return loss + problem.penalty_value(params) - self.objective, promised, turn


def _over_faces(
    model: LocalModel, solve: Callable[[Array, Array], Solution], enough: Array
) -> tuple[Array, Array, Array, Array]:
    """A penalty is never below its tangent on a face, so the model cannot fall further than it does with that.

    An entry at a kink stays out only if it is still held there once the others are at their best.
    """
    times, preconditioner, kinks, point, slope = model
    snapped = kinks.face(point).snapped(slope, preconditioner.diagonal)
    move = snapped - point
    pushed = control.only_if(xp.any(move != 0), lambda: times(move), xp.zeros_like(move))
    first_gain, slope = -xp.sum(move * (slope + pushed / 2)) - kinks.growth(point, move), slope + pushed

    def widen(loop: PyTree) -> PyTree:
        face = kinks.face(snapped, loop[0])
        whole_slope, gain = face.whole_slope(slope), first_gain
        if kinks.weights is not None:
            direction = model.newton(face, slope, _MOST_PRODUCTS)
            turn, error = _turned(face, face.bend(preconditioner.diagonal) * face.across(direction))
            whole_slope, gain = whole_slope + turn, gain + error
        found = solve(whole_slope, face.is_free)
        pull, gain = xp.where(face.is_free, loop[0], slope + found.pushed), gain + found.gain
        has_grown = xp.any(kinks.face(snapped, pull).is_free & ~face.is_free)
        goes_on = has_grown & (gain < enough)
        return pull, gain, move + found.direction, found.downward, found.products, goes_on, loop[6] + 1

    start = kinks.resting_slope(snapped), first_gain, move, xp.zeros_like(move), xp.int32(0), xp.bool(True), xp.int32(0)
    return control.while_loop(lambda loop: loop[5] & (loop[6] < _MOST_FACES), widen, start)[1:5]


def _turned(face: Face, across: Array) -> tuple[Array, Array]:
    """The change of the groups' subgradients that has this part across them, and how far that lowers their tangents.

    A group that is nearly zero can turn at almost no cost, which its own tangent does not show.
    """
    kinks, length = face.kinks, face.kinks.norms(across)
    assert kinks.weights is not None
    share = xp.where(length > kinks.weights, kinks.weights / length, 1)
    along = xp.sqrt(xp.maximum(kinks.weights**2 - (share * length) ** 2, 0))
    lost = xp.where(length > 0, (share * length) ** 2 / (kinks.weights + along), 0)
    return share * across - lost * face.outward, xp.sum(lost * face.outward * face.point)


def _with_subgradient(flat: Flat, point: Array, slope: Array, curvatures: Array) -> tuple[Array, Array]:
    """With the penalty's subgradient after a proximal step; and how far its tangent is below it at the point."""
    problem, step_size = flat.problem, xp.exp(-xp.mean(xp.log(curvatures)))
    assert problem.penalty is not None
    before = point - step_size * slope
    after = flat.prox(before, step_size)
    subgradient = (before - after) / step_size
    here, there = (problem.penalty.value(problem.penalised(flat.unravel(vector))) for vector in (point, after))
    rounding = 4 * flat.eps * (xp.abs(there) + xp.sum(xp.abs(subgradient * point)))
    error = here - there - xp.sum(subgradient * (point - after)) - rounding
    return slope + subgradient, xp.maximum(error, 0).astype(point.dtype)

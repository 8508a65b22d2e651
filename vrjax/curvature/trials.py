"""Trials of the real objective along lines from a point, and what ends the descent on each."""

import enum
from typing import NamedTuple

from jax import Array

from vrjax.core import control
from vrjax.core.arrays import xp
from vrjax.core.trees import PyTree
from vrjax.curvature.faces import Face
from vrjax.curvature.flat import Flat
from vrjax.problems.penalties import is_built_in

# The lines. After the second, the gradient is rescaled twice.
_NEWTON, _STEEPEST, _DOWNWARD_BEND, _MET_BEND, _PLATEAU = 0, 1, 4, 5, 6
_SHRINKING = 0.4  # at each trial on a plateau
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


class Lines(NamedTuple):
    """The first trial on a line goes so far that the slope promises four times the `least` gain.

    If that fails, and the objective is convex along the line, it has no more to give. Otherwise longer ones follow.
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
        edge = xp.inf if self.face is None else self.face.first_edge(direction)

        def attempt(loop: PyTree) -> PyTree:
            step_size, gain, before, _ = loop
            change, promised, turn, is_outside = self._changes(direction, step_size)
            expected = step_size**2 * bend
            falls = (change < xp.minimum(promised / 4, -self.least / 2)) & (promised + turn / 2 < 0)
            is_bent = (gain > 0) & (step_size >= edge)  # by the penalty, so that `bend` no longer describes it
            obstacle = xp.where(
                may_have_kinks & ~is_bent & (turn - expected > -promised / 2), Obstacle.KINK, Obstacle.NOISE
            )
            obstacle = xp.where(xp.isfinite(change + turn), obstacle, Obstacle.EDGE)
            obstacle = xp.where(is_outside, Obstacle.NONE, obstacle)  # which says nothing of the loss
            obstacle = xp.where(expected >= -promised, Obstacle.CURVATURE, obstacle)
            falls = xp.where(is_level | (is_downward & (bend > 0)), change < -10 * self.least, falls)
            is_lower = falls & (-change > gain)  # not so once a box has stopped every entry
            gain = xp.where(is_lower, -change, gain).astype(gain.dtype)
            obstacle = xp.maximum(obstacle, xp.where(gain > 0, Obstacle.NONE, Obstacle.CURVATURE))
            passed = xp.where(bend > 0, Obstacle.INFLECTION, Obstacle.SADDLE)
            # A convex objective never falls by more than its slope promises.
            is_plateau = (before == Obstacle.SADDLE) | (falls & (change < promised - self.least))
            passed = xp.where(is_level & ~is_plateau, Obstacle.NONE, passed)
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

    def _changes(self, direction: Array, step_size: Array) -> tuple[Array, Array, Array, Array]:
        """The objective's; the slope's promise; the move times the gradient's; and whether a constraint is broken."""
        flat, start = self.flat, self.flat.ravel(self.flat.params)
        params = flat.unravel(
            start + step_size * direction if self.face is None else self.face.moved(direction, step_size)[0]
        )
        (objective, slope), move = flat.measured(params), flat.ravel(params) - start
        promised = xp.sum(self.slope * move) + (0 if self.face is None else self.face.kinks.growth(start, move))
        is_outside = (
            xp.bool(False) if is_built_in(flat.problem.penalty) else xp.isinf(flat.problem.penalty_value(params))
        )
        return objective - self.objective, promised, xp.sum((slope - self.smooth_slope) * move), is_outside

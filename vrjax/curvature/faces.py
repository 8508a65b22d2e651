"""The kinks of the built-in penalties, and the faces between them, on which a penalty is smooth.

A proximal step is known only in the Euclidean metric. A step in any other is made on a face, and stops at its edge.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from vrjax.core import arrays, control
from vrjax.core.arrays import xp
from vrjax.core.trees import PyTree
from vrjax.curvature.flat import Flat
from vrjax.curvature.preconditioner import Preconditioner
from vrjax.problems.penalties import GroupLasso, is_box, soft_threshold

_MOST_DROPS = 8


class Kinks(NamedTuple):
    """`sum_j l1_j |x_j| + sum_groups weight ||x_group||` within `lower <= x <= upper`. Each is given entry by entry."""

    l1: Array
    lower: Array
    upper: Array
    groups: Array | None
    weights: Array | None

    @staticmethod
    def of(flat: Flat) -> "Kinks":
        """A penalty that is not built in is left out."""
        penalty, weight = flat.problem.penalty, flat.problem.penalty_weights[0]
        l1 = flat.on_penalised(lambda _: weight, shares=flat.problem.shares.l1)
        kinks = Kinks(l1, xp.full_like(l1, -xp.inf), xp.full_like(l1, xp.inf), None, None)
        if is_box(penalty):
            lower = flat.on_penalised(lambda leaf: penalty.bounds_of(leaf)[0], -xp.inf)
            return kinks._replace(lower=lower, upper=flat.on_penalised(lambda leaf: penalty.bounds_of(leaf)[1], xp.inf))
        if type(penalty) is GroupLasso:
            places = flat.unravel_as_is(xp.arange(flat.size, dtype=xp.int32))
            leaders = flat.problem.with_penalised(places, penalty.leaders(flat.problem.penalised(places)))
            groups = xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(leaders)])
            return kinks._replace(groups=groups, weights=flat.on_penalised(lambda _: penalty.weight))
        return kinks

    def over_group(self, values: Array) -> Array:
        """For each entry, the sum over its group."""
        assert self.groups is not None
        return arrays.segment_sum(values, self.groups, len(values))[self.groups]

    def norms(self, vector: Array) -> Array:
        squares = self.over_group(vector**2)
        return xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)

    def face(self, point: Array, slope: Array | None = None) -> "Face":
        """That of the point. With the smooth part's `slope`, it also frees the entries that want to leave a kink."""
        slope = self.resting_slope(point) if slope is None else slope
        up = (slope + xp.where(point >= 0, self.l1, -self.l1) < 0) & (point < self.upper)
        down = (slope + xp.where(point > 0, self.l1, -self.l1) > 0) & (point > self.lower)
        heading, entering = up.astype(point.dtype) - down.astype(point.dtype), None
        is_free = up | down | (((point != 0) | (self.l1 == 0)) & (self.lower < point) & (point < self.upper))
        if self.weights is not None:
            is_zero, pull = (self.norms(point) == 0) & (self.weights > 0), -soft_threshold(slope, self.l1)
            entering = xp.where(is_zero & (self.norms(pull) > self.weights), pull, 0)
            heading, is_free = (
                xp.where(is_zero, xp.sign(entering), heading),
                xp.where(is_zero, entering != 0, is_free),
            )
        side = xp.where(point == 0, heading, xp.sign(point))
        return Face(self.edged(side), point, is_free, side, entering)

    def resting_slope(self, point: Array) -> Array:
        """One that pulls no entry from its kink."""
        return -self.l1 * xp.sign(point)

    def on_bounds(self, point: Array, slope: Array) -> Array:
        """The point, with a bound's derivative wherever it is on one. Of two equal bounds, the slope picks one."""
        is_lower = (point == self.lower) & ((point != self.upper) | (slope > 0))
        return xp.where(is_lower, self.lower, xp.where(point == self.upper, self.upper, point))

    def edged(self, side: Array) -> "Kinks":
        """With bounds that also keep each entry on its side of an L1 kink."""
        lower = xp.where((side > 0) & (self.l1 > 0), xp.maximum(self.lower, 0), self.lower)
        return self._replace(
            lower=lower, upper=xp.where((side < 0) & (self.l1 > 0), xp.minimum(self.upper, 0), self.upper)
        )

    def growth(self, point: Array, move: Array) -> Array:
        """The change of the penalty along a move, with no cancellation."""
        end = point + move
        growth = xp.sum(self.l1 * xp.where(point * end > 0, xp.sign(point) * move, xp.abs(end) - xp.abs(point)))
        if self.weights is None:
            return growth
        return growth + xp.sum(self.weights * _over((point + end) * move, self.norms(point) + self.norms(end)))

    def turn(self, point: Array, move: Array) -> Array:
        """The change of the penalty's gradient along a move, in the groups that are zero at neither end."""
        if self.weights is None:
            return xp.zeros_like(move)
        before, after = self.norms(point), self.norms(point + move)
        return xp.where(before * after > 0, self.weights * (_over(point + move, after) - _over(point, before)), 0)


class Face(NamedTuple):
    kinks: Kinks  # whose bounds are the face's edges
    point: Array
    is_free: Array
    side: Array  # each entry's sign on the face
    entering: Array | None  # where a group that is zero is pulled

    @property
    def outward(self) -> Array:
        """The unit vector of each group."""
        assert self.entering is not None
        vector = self.point + self.entering
        return _over(vector, self.kinks.norms(vector))

    @property
    def is_plain(self) -> Array:
        """Whether the objective has the smooth part's own Hessian here: no entry is held, and no group bends it."""
        return xp.all(self.is_free if self.kinks.weights is None else self.is_free & (self.kinks.weights == 0))

    def whole_slope(self, slope: Array) -> Array:
        """The objective's gradient on the face, from the smooth part's."""
        slope = slope + self.kinks.l1 * self.side
        if self.kinks.weights is not None:
            slope = slope + self.kinks.weights * self.outward
        return xp.where(self.is_free, slope, 0)

    def bend(self, curvatures: Array) -> Array:
        """The curvature of a group's norm across its direction. An entering group is taken at its first step."""
        kinks = self.kinks
        if kinks.weights is None or self.entering is None:
            return xp.zeros_like(curvatures)
        excess = xp.maximum(kinks.norms(self.entering) - kinks.weights, 0)
        first_step = _over(excess, kinks.over_group(curvatures * self.outward**2))
        return _over(kinks.weights, kinks.norms(self.point) + first_step)

    def across(self, vector: Array) -> Array:
        """The part that is across each group's direction."""
        if self.entering is None:
            return vector
        return vector - self.outward * self.kinks.over_group(self.outward * vector)

    def reach(self, direction: Array) -> Array:
        """For each entry, the step at which it meets the edge."""
        edge = xp.where(direction > 0, self.kinks.upper, self.kinks.lower)
        reach = xp.where(direction == 0, xp.inf, (edge - self.point) / xp.where(direction == 0, 1, direction))
        return xp.minimum(reach, self._group_reach(direction))

    def moved(self, direction: Array, step_size: Array | float) -> tuple[Array, Array]:
        """The point after a step in which each entry stops at its edge, and the move, free of the point's rounding."""
        move, constant = step_size * direction, control.stop_gradient((self, direction))
        edge = xp.where(direction > 0, self.kinks.upper, self.kinks.lower)
        edge = xp.where(constant[0]._group_reach(constant[1]) <= step_size, 0, edge)
        stops = constant[0].reach(constant[1]) <= step_size
        edge = xp.where(stops, edge, 0)
        point = xp.where(stops, edge, self.point + move)
        point = xp.where(point <= self.kinks.lower, self.kinks.lower, point)
        return xp.where(point >= self.kinks.upper, self.kinks.upper, point), xp.where(stops, edge - self.point, move)

    def snapped(self, slope: Array, curvatures: Array) -> Array:
        """The point, at the kinks that one step would reach. A mean of iterates comes near them, but never there."""
        nudge = -self.whole_slope(slope) / curvatures
        return xp.where(self.reach(nudge) <= 1, self.moved(nudge, 1.0)[0], self.point)

    def moved_in(self, metric: Preconditioner, direction: Array, step_size: Array) -> tuple[Array, Array]:
        """`moved`, with the other entries making up for those that stop, as an intercept must for a large column."""
        face, metric, first, step_size = control.stop_gradient((self, metric, direction, step_size))

        def stopping(direction: Array, goes_on: Array) -> Array:
            return goes_on & (face.reach(direction) <= step_size)

        def amend(loop: PyTree) -> PyTree:
            direction, goes_on, count = loop
            stops = stopping(direction, goes_on)
            missed = xp.where(stops, direction - face.moved(direction, step_size)[1] / step_size, 0)
            return direction + metric.inverse(goes_on & ~stops).times(metric.times(missed)), goes_on & ~stops, count + 1

        start = first, face.is_free, xp.int32(0)
        amended = control.while_loop(lambda loop: xp.any(stopping(*loop[:2])) & (loop[2] < _MOST_DROPS), amend, start)[
            0
        ]
        return self.moved(direction + (amended - first), step_size)

    def rebuilt(self, kinks: Kinks, point: Array) -> "Face":
        """This face, made of arrays that equal its own but carry derivatives."""
        return self._replace(kinks=kinks.edged(self.side), point=point)

    def settled(
        self, solve: Callable[["Face"], tuple[Array, PyTree]], most: int = _MOST_DROPS
    ) -> tuple["Face", Array, PyTree]:
        """The face without the entries that `solve` would move off it at once, and what `solve` gives there."""

        def attempt(loop: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
            face = self._replace(is_free=loop[0] & ~loop[1])
            found = solve(face)
            return face.is_free, face.is_free & (face.reach(found[0]) <= 0), found, loop[3] + 1

        def goes_on(loop: tuple[PyTree, ...]) -> Array:
            return (loop[3] == 0) | (xp.any(loop[1]) & (loop[3] < most))

        start = self.is_free, xp.zeros_like(self.is_free), control.placeholder(solve, self), xp.int32(0)
        is_free, is_wrong, (direction, extra), _ = control.while_loop(goes_on, attempt, start)
        return self._replace(is_free=is_free), xp.where(is_wrong, 0, direction), extra

    def first_edge(self, direction: Array) -> Array:
        return xp.min(self.reach(direction))

    def _group_reach(self, direction: Array) -> Array:
        """Once its group has passed zero, an entry stops at its own zero. One on a far smaller scale may go on."""
        if self.kinks.weights is None:
            return xp.full_like(direction, xp.inf)
        inward = -self.kinks.over_group(self.outward * direction)
        closes = (inward > 0) & (self.kinks.weights > 0) & (self.outward * direction <= 0)
        own = _over(xp.abs(self.point), xp.abs(direction))
        return xp.where(closes, xp.maximum(_over(self.kinks.norms(self.point), inward), own), xp.inf)


def _over(values: Array, sizes: Array) -> Array:
    return xp.where(sizes > 0, values / xp.where(sizes > 0, sizes, 1), 0)

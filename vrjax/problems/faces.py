"""The kinks of the built-in penalties, and the faces between them, on which a penalty is smooth.

A proximal step is known only in the Euclidean metric. A step in any other is made on a face, and stops at its edge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import trees
from vrjax.problems.flat import Flat
from vrjax.problems.penalties import GroupLasso, is_box, soft_threshold
from vrjax.problems.preconditioner import Preconditioner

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
        penalty, l1 = flat.problem.penalty, flat.on_penalised(lambda _: flat.problem.penalty_weights[0])
        kinks = Kinks(l1, jnp.full_like(l1, -jnp.inf), jnp.full_like(l1, jnp.inf), None, None)
        if is_box(penalty):
            lower = flat.on_penalised(lambda leaf: penalty.bounds_of(leaf)[0], -jnp.inf)
            return kinks._replace(
                lower=lower, upper=flat.on_penalised(lambda leaf: penalty.bounds_of(leaf)[1], jnp.inf)
            )
        if type(penalty) is GroupLasso:
            places = flat.unravel_as_is(jnp.arange(flat.size, dtype=jnp.int32))
            leaders = flat.problem.with_penalised(places, penalty.leaders(flat.problem.penalised(places)))
            groups = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(leaders)])
            return kinks._replace(groups=groups, weights=flat.on_penalised(lambda _: penalty.weight))
        return kinks

    def over_group(self, values: Array) -> Array:
        """For each entry, the sum over its group."""
        assert self.groups is not None
        return jax.ops.segment_sum(values, self.groups, len(values))[self.groups]

    def norms(self, vector: Array) -> Array:
        squares = self.over_group(vector**2)
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)

    def face(self, point: Array, slope: Array | None = None) -> "Face":
        """That of the point. With the smooth part's `slope`, it also frees the entries that want to leave a kink."""
        slope = self.resting_slope(point) if slope is None else slope
        up = (slope + jnp.where(point >= 0, self.l1, -self.l1) < 0) & (point < self.upper)
        down = (slope + jnp.where(point > 0, self.l1, -self.l1) > 0) & (point > self.lower)
        heading, entering = up.astype(point.dtype) - down.astype(point.dtype), None
        is_free = up | down | (((point != 0) | (self.l1 == 0)) & (self.lower < point) & (point < self.upper))
        if self.weights is not None:
            is_zero, pull = (self.norms(point) == 0) & (self.weights > 0), -soft_threshold(slope, self.l1)
            entering = jnp.where(is_zero & (self.norms(pull) > self.weights), pull, 0)
            heading, is_free = (
                jnp.where(is_zero, jnp.sign(entering), heading),
                jnp.where(is_zero, entering != 0, is_free),
            )
        side = jnp.where(point == 0, heading, jnp.sign(point))
        return Face(self.edged(side), point, is_free, side, entering)

    def resting_slope(self, point: Array) -> Array:
        """One that pulls no entry from its kink."""
        return -self.l1 * jnp.sign(point)

    def edged(self, side: Array) -> "Kinks":
        """With bounds that also keep each entry on its side of an L1 kink."""
        lower = jnp.where((side > 0) & (self.l1 > 0), jnp.maximum(self.lower, 0), self.lower)
        return self._replace(
            lower=lower, upper=jnp.where((side < 0) & (self.l1 > 0), jnp.minimum(self.upper, 0), self.upper)
        )

    def growth(self, point: Array, move: Array) -> Array:
        """The change of the penalty along a move, with no cancellation."""
        end = point + move
        growth = jnp.sum(self.l1 * jnp.where(point * end > 0, jnp.sign(point) * move, jnp.abs(end) - jnp.abs(point)))
        if self.weights is None:
            return growth
        return growth + jnp.sum(self.weights * _over((point + end) * move, self.norms(point) + self.norms(end)))

    def turn(self, point: Array, move: Array) -> Array:
        """The change of the penalty's gradient along a move, in the groups that are zero at neither end."""
        if self.weights is None:
            return jnp.zeros_like(move)
        before, after = self.norms(point), self.norms(point + move)
        return jnp.where(before * after > 0, self.weights * (_over(point + move, after) - _over(point, before)), 0)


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

    def whole_slope(self, slope: Array) -> Array:
        """The objective's gradient on the face, from the smooth part's."""
        slope = slope + self.kinks.l1 * self.side
        if self.kinks.weights is not None:
            slope = slope + self.kinks.weights * self.outward
        return jnp.where(self.is_free, slope, 0)

    def bend(self, curvatures: Array) -> Array:
        """The curvature of a group's norm across its direction. An entering group is taken at its first step."""
        kinks = self.kinks
        if kinks.weights is None or self.entering is None:
            return jnp.zeros_like(curvatures)
        excess = jnp.maximum(kinks.norms(self.entering) - kinks.weights, 0)
        first_step = _over(excess, kinks.over_group(curvatures * self.outward**2))
        return _over(kinks.weights, kinks.norms(self.point) + first_step)

    def across(self, vector: Array) -> Array:
        """The part that is across each group's direction."""
        if self.entering is None:
            return vector
        return vector - self.outward * self.kinks.over_group(self.outward * vector)

    def reach(self, direction: Array) -> Array:
        """For each entry, the step at which it meets the edge."""
        edge = jnp.where(direction > 0, self.kinks.upper, self.kinks.lower)
        reach = jnp.where(direction == 0, jnp.inf, (edge - self.point) / jnp.where(direction == 0, 1, direction))
        return jnp.minimum(reach, self._group_reach(direction))

    def moved(self, direction: Array, step_size: Array | float) -> tuple[Array, Array]:
        """The point after a step in which each entry stops at its edge, and the move, free of the point's rounding."""
        move, constant = step_size * direction, lax.stop_gradient((self, direction))
        edge = jnp.where(direction > 0, self.kinks.upper, self.kinks.lower)
        edge = jnp.where(constant[0]._group_reach(constant[1]) <= step_size, 0, edge)
        stops = constant[0].reach(constant[1]) <= step_size
        edge = jnp.where(stops, edge, 0)
        point = jnp.where(stops, edge, self.point + move)
        point = jnp.where(point <= self.kinks.lower, self.kinks.lower, point)
        return jnp.where(point >= self.kinks.upper, self.kinks.upper, point), jnp.where(stops, edge - self.point, move)

    def snapped(self, slope: Array, curvatures: Array) -> Array:
        """The point, at the kinks that one step would reach. A mean of iterates comes near them, but never there."""
        nudge = -self.whole_slope(slope) / curvatures
        return jnp.where(self.reach(nudge) <= 1, self.moved(nudge, 1.0)[0], self.point)

    def moved_in(self, metric: Preconditioner, direction: Array, step_size: Array) -> tuple[Array, Array]:
        """`moved`, with the other entries making up for those that stop, as an intercept must for a large column."""
        face, metric, first, step_size = lax.stop_gradient((self, metric, direction, step_size))

        def stopping(direction: Array, goes_on: Array) -> Array:
            return goes_on & (face.reach(direction) <= step_size)

        def amend(loop: Any) -> Any:
            direction, goes_on, count = loop
            stops = stopping(direction, goes_on)
            missed = jnp.where(stops, direction - face.moved(direction, step_size)[1] / step_size, 0)
            return direction + metric.inverse(goes_on & ~stops).times(metric.times(missed)), goes_on & ~stops, count + 1

        start = first, face.is_free, jnp.int32(0)
        amended = lax.while_loop(lambda loop: jnp.any(stopping(*loop[:2])) & (loop[2] < _MOST_DROPS), amend, start)[0]
        return self.moved(direction + (amended - first), step_size)

    def rebuilt(self, kinks: Kinks, point: Array) -> "Face":
        """This face, made of arrays that equal its own but carry derivatives."""
        return self._replace(kinks=kinks.edged(self.side), point=point)

    def following_bounds(self) -> "Face":
        """The same, but an entry that is on a bound has the bound's derivative."""
        point = jnp.where(self.point == self.kinks.upper, self.kinks.upper, self.point)
        return self._replace(point=jnp.where(self.point == self.kinks.lower, self.kinks.lower, point))

    def settled(self, solve: Callable[["Face"], tuple[Array, Any]]) -> tuple["Face", Array, Any]:
        """The face without the entries that `solve` would move off it at once, and what `solve` gives there."""

        def attempt(loop: tuple[Any, ...]) -> tuple[Any, ...]:
            face = self._replace(is_free=loop[0] & ~loop[1])
            direction, extra = solve(face)
            return face.is_free, face.is_free & (face.reach(direction) <= 0), direction, extra, loop[4] + 1

        def goes_on(loop: tuple[Any, ...]) -> Array:
            return (loop[4] == 0) | (jnp.any(loop[1]) & (loop[4] < _MOST_DROPS))

        blank = trees.blank(jax.eval_shape(solve, self))
        start = self.is_free, jnp.zeros_like(self.is_free), *blank, jnp.int32(0)
        is_free, is_wrong, direction, extra, _ = lax.while_loop(goes_on, attempt, start)
        return self._replace(is_free=is_free), jnp.where(is_wrong, 0, direction), extra

    def first_edge(self, direction: Array) -> Array:
        return jnp.min(self.reach(direction))

    def _group_reach(self, direction: Array) -> Array:
        """Once its group has passed zero, an entry stops at its own zero. One on a far smaller scale may go on."""
        if self.kinks.weights is None:
            return jnp.full_like(direction, jnp.inf)
        inward = -self.kinks.over_group(self.outward * direction)
        closes = (inward > 0) & (self.kinks.weights > 0) & (self.outward * direction <= 0)
        own = _over(jnp.abs(self.point), jnp.abs(direction))
        return jnp.where(closes, jnp.maximum(_over(self.kinks.norms(self.point), inward), own), jnp.inf)


def _over(values: Array, sizes: Array) -> Array:
    return jnp.where(sizes > 0, values / jnp.where(sizes > 0, sizes, 1), 0)

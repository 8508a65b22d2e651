"""Minimises a quadratic whose Hessian is never formed, with an L1 penalty and bounds.

Sweeps of coordinate descent find which variables are at a kink or a bound, and leave those out for a while. Once
sweeps are slow, conjugate gradients move the others together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import trees
from vrjax.core.trees import PyTree
from vrjax.problems.penalties import soft_threshold
from vrjax.problems.rows import CsrRows, Rows

_MOST_OPERATIONS, _MOST_PRODUCTS, _MOST_TRIES = 1000, 200, 8  # an operation is a sweep or a product
_FINE, _COARSE = 1e-6, 1e-2  # the share of the gain so far that is not worth another operation
_QUICK = 0.7  # sweeps are slow once two of them leave more than this share of the gain
_ENTRIES_AT_ONCE = 64


class Effort(NamedTuple):
    """How far to go."""

    cheap_entries: Array  # until this many have been read, it aims at the fine share
    negligible: Array  # a gain that rounding hides
    most_visits: Array  # to variables
    seed: Array  # of the sweeps' orders


class Progress(NamedTuple):
    point: Array
    image: Array  # the lines, each times its variable's move
    tied: Array  # the ties, likewise
    is_active: Array
    gained: Array
    mean_gain: Array  # of a visit in the last sweep
    operations: Array
    visits: Array
    entries: Array

    def after(self, visited: Array, sizes: Array | int) -> "Progress":
        return self._replace(
            operations=self.operations + 1,
            visits=self.visits + jnp.sum(visited, dtype=jnp.int32),
            entries=self.entries + jnp.sum(visited * sizes, dtype=self.entries.dtype),
        )


class Model(NamedTuple):
    """With m = u - start: `slope . m + (|lines' m|^2 + tie_weight (ties . m)^2 + ridge . m^2) / 2 + threshold |u|_1`.

    `lines` has a row for each variable. Only the members move, between `lower` and `upper`.
    """

    lines: Rows
    ties: Array
    tie_weight: Array
    start: Array
    slope: Array
    ridge: Array
    curvatures: Array  # the Hessian's diagonal
    threshold: Array
    lower: Array
    upper: Array
    is_member: Array
    effort: Effort

    @property
    def sizes(self) -> Array | int:
        return jnp.diff(self.lines.offsets) if isinstance(self.lines, CsrRows) else self.lines.shape[1]

    def pushed(self, move: Array) -> tuple[Array, Array]:
        return self.lines.transpose_times(move), jnp.sum(self.ties * move)

    def change_of_slope(self, move: Array, image: Array, tied: Array) -> Array:
        return self.lines.times(image) + self.tie_weight * self.ties * tied + self.ridge * move

    def bend(self, move: Array, image: Array, tied: Array) -> Array:
        return (jnp.sum(image**2) + self.tie_weight * tied**2 + jnp.sum(self.ridge * move**2)) / 2

    def fall(self, at: Progress) -> Array:
        move = at.point - self.start
        growth = jnp.where(at.point * self.start > 0, jnp.sign(self.start) * move, abs(at.point) - abs(self.start))
        return -jnp.sum(self.slope * move + self.threshold * growth) - self.bend(move, at.image, at.tied)

    def is_free(self, value: Array, where: Array | slice = slice(None)) -> Array:
        return ((value != 0) | (self.threshold == 0)) & (self.lower[where] < value) & (value < self.upper[where])

    def has_time(self, at: Progress) -> Array:
        return (at.operations < _MOST_OPERATIONS) & (at.visits < self.effort.most_visits)

    def small_gain(self, at: Progress) -> Array:
        share = jnp.where(at.entries < self.effort.cheap_entries, _FINE, _COARSE).astype(at.gained.dtype)
        return jnp.maximum(share * at.gained, self.effort.negligible)


def descend(model: Model) -> Progress:
    """Rounds of sweeps and then steps on a face, until a sweep of all the members gains little."""
    zero, none = jnp.zeros((), model.start.dtype), jnp.zeros((), jnp.int32)

    def sweep(loop: PyTree) -> PyTree:
        at, gain = _sweep(model, loop[0])
        return at, loop[1] + 1, gain, *loop[2:4]

    def is_quick(loop: PyTree) -> Array:
        at, sweeps, gain, _, earlier = loop
        return (sweeps == 0) | ((gain > model.small_gain(at)) & (gain < _QUICK * earlier) & model.has_time(at))

    def round_(loop: tuple[Progress, Array]) -> tuple[Progress, Array]:
        start: PyTree = loop[0]._replace(is_active=model.is_member), none, *[zero + jnp.inf] * 3
        at, sweeps, gain, _, _ = lax.while_loop(is_quick, sweep, start)
        is_slow = (sweeps > 1) & (gain > model.small_gain(at))
        return lax.while_loop(goes_on, lambda loop: _step_on_face(model, loop[0]), (at, is_slow))[0], sweeps > 1

    def goes_on(loop: tuple[Progress, Array]) -> Array:
        return loop[1] & model.has_time(loop[0])

    image = jnp.zeros(model.lines.shape[1], zero.dtype)
    start = Progress(model.start, image, zero, model.is_member, zero, zero + jnp.inf, none, none, zero)
    return lax.while_loop(goes_on, round_, (start, jnp.bool(True)))[0]


def _order(is_active: Array, seed: Array) -> Array:
    """The active variables first, shuffled by a permutation of the numbers below a power of two."""
    size, count = len(is_active), jnp.sum(is_active, dtype=jnp.uint32)
    bits = 32 - lax.clz(jnp.maximum(count, 2) - 1)
    mask, mixed = (1 << bits) - 1, seed * jnp.uint32(0x9E3779B1)
    noise, numbers = (mixed ^ (mixed >> 15)) * jnp.uint32(0x85EBCA6B), jnp.arange(2 * size, dtype=jnp.uint32)
    places = (numbers * (noise >> 3 | 1) + (noise >> 11)) & mask
    places = ((places ^ (places >> (bits + 1) // 2)) * jnp.uint32(0xC2B2AE35)) & mask
    kept = jnp.flatnonzero((numbers <= mask) & (places < count), size=size)
    return jnp.flatnonzero(is_active, size=size)[places[kept]]


def _along(lines: Any, k: Array, visit: Callable[[PyTree, Array, PyTree], Array], total: Array) -> Array:
    """Folds `visit(total, values, places)` over the pieces of a line."""
    if not isinstance(lines, CsrRows):
        return visit(total, lines.values[k], slice(None))
    first, end = lines.offsets[k], lines.offsets[k + 1]

    def piece(number: Array, total: Array) -> Array:
        positions = first + number * _ENTRIES_AT_ONCE + jnp.arange(_ENTRIES_AT_ONCE, dtype=jnp.int32)
        values, places = (array.at[positions].get(mode="clip") for array in (lines.values, lines.columns))
        return visit(total, jnp.where(positions < end, values, 0), places)

    return lax.fori_loop(jnp.int32(0), -(-(end - first) // _ENTRIES_AT_ONCE), piece, total)


def _sweep(model: Model, at: Progress) -> tuple[Progress, Array]:
    """Minimises along each active variable. One that rests well inside a kink or a bound is then active no more."""
    order = _order(at.is_active, model.effort.seed + at.operations.astype(jnp.uint32))

    def visit(number: Array, loop: tuple[Progress, Array]) -> tuple[Progress, Array]:
        (at, gain), k = loop, order[number]
        old, curvature = at.point[k], model.curvatures[k]
        slope = model.slope[k] + model.ridge[k] * (old - model.start[k]) + model.tie_weight * model.ties[k] * at.tied
        slope = _along(model.lines, k, lambda total, values, places: total + jnp.sum(values * at.image[places]), slope)
        aim, reach = old - slope / curvature, model.threshold / curvature
        new = jnp.clip(soft_threshold(aim, reach), model.lower[k], model.upper[k])
        move, slack = new - old, jnp.abs(aim - new) - reach
        image = _along(model.lines, k, lambda image, values, places: image.at[places].add(move * values), at.image)
        stays = (move != 0) | model.is_free(new, k) | (curvature * slack**2 < at.mean_gain)
        changed = at.point.at[k].set(new), image, at.tied + move * model.ties[k], at.is_active.at[k].set(stays)
        return Progress(*changed, *at[4:]), gain + curvature * move**2 / 2

    count, start = jnp.sum(at.is_active, dtype=jnp.int32), at.after(at.is_active, model.sizes)
    at, gain = lax.fori_loop(jnp.int32(0), count, visit, (start, jnp.zeros_like(at.gained)))
    return at._replace(gained=at.gained + gain, mean_gain=gain / jnp.maximum(count, 1)), gain


class _Face(NamedTuple):
    """The free variables, with the objective's slope on them, and how far they may go."""

    is_free: Array
    slope: Array
    lower: Array
    upper: Array


def _step_on_face(model: Model, at: Progress) -> tuple[Progress, Array]:
    """With whether the step was cut short."""
    is_free, side = at.is_active & model.is_free(at.point), jnp.sign(at.point) * model.threshold
    slope = model.slope + model.change_of_slope(at.point - model.start, at.image, at.tied) + side
    lower = jnp.where(side > 0, jnp.maximum(model.lower, 0), model.lower)
    upper = jnp.where(side < 0, jnp.minimum(model.upper, 0), model.upper)
    face = _Face(is_free, jnp.where(is_free, slope, 0), lower, upper)
    return _search(model, face, *_conjugate_gradients(model, face, at.after(is_free, 0)))


def _conjugate_gradients(model: Model, face: _Face, at: Progress) -> tuple[Progress, Array]:
    """They also stop once going back inside the face would cost about all that they have gained."""

    def residual_of(left: Array) -> Array:
        return jnp.sum(left**2 / model.curvatures) / 2

    def iterate(loop: PyTree) -> PyTree:
        at, direction, left, search, gain, products = loop
        push = jnp.where(face.is_free, model.change_of_slope(search, *model.pushed(search)), 0)
        bend, residual = jnp.sum(push * search), residual_of(left)
        step, products = jnp.where(bend > 0, 2 * residual / bend, 0), jnp.where(bend > 0, products + 1, _MOST_PRODUCTS)
        direction, left = direction + step * search, left + step * push
        search = residual_of(left) / residual * search - left / model.curvatures
        return at.after(face.is_free, model.sizes), direction, left, search, gain + step * residual, products

    def goes_on(loop: PyTree) -> Array:
        at, direction, left, _, gain, products = loop
        aim = at.point + direction
        overshoot = jnp.sum(model.curvatures * (aim - jnp.clip(aim, face.lower, face.upper)) ** 2) / 2
        is_worth_it = (residual_of(left) > model.small_gain(at)) & (overshoot <= gain)
        return is_worth_it & (products < _MOST_PRODUCTS) & model.has_time(at)

    start = at, 0 * face.slope, face.slope, -face.slope / model.curvatures, 0 * at.gained, jnp.int32(0)
    return lax.while_loop(goes_on, iterate, start)[:2]


def _search(model: Model, face: _Face, at: Progress, direction: Array) -> tuple[Progress, Array]:
    """The steps 1, 1/2, ... and lastly that to the first edge, for as long as each does better than the one before.

    A variable stops at its own edge.
    """
    edges = jnp.where(direction > 0, face.upper, face.lower)
    reach = jnp.where(direction == 0, jnp.inf, (edges - at.point) / jnp.where(direction == 0, 1, direction))
    first_edge = jnp.minimum(jnp.min(reach), 1)

    def attempt(loop: PyTree) -> PyTree:
        best, step, tries, _ = loop
        point = jnp.where(reach <= step, edges, at.point + step * direction)
        pushed = model.pushed(point - at.point)
        gain = -jnp.sum(face.slope * (point - at.point)) - model.bend(point - at.point, *pushed)
        goes_on = (step > first_edge) & ((gain > best[0]) | (best[0] == 0))
        shorter = jnp.where(tries + 1 < _MOST_TRIES - 1, jnp.maximum(step / 2, first_edge), first_edge)
        return trees.select(gain > best[0], (gain, step, point, *pushed), best), shorter, tries + 1, goes_on

    one = jnp.ones_like(at.gained)
    start = (0 * one, one, at.point, jnp.zeros_like(at.image), 0 * one), one, jnp.int32(0), jnp.any(direction != 0)
    (gain, step, point, image, tied), _, tries, _ = lax.while_loop(lambda loop: loop[3], attempt, start)
    at = at._replace(point=point, image=at.image + image, tied=at.tied + tied)
    return at._replace(gained=at.gained + gain, operations=at.operations + tries), step < 1

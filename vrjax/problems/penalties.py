"""Penalties and their proximal operators."""

import abc
import math
from functools import partial
from typing import NamedTuple, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vrjax.core import arrays, checks, trees
from vrjax.core.arrays import xp
from vrjax.core.checks import Scalar
from vrjax.core.trees import PyTree
from vrjax.core.types import Data, NumpyOrJax


class Shares(NamedTuple):
    """For each leaf of the penalised params, the share of `l1` and of `l2` that it bears. None is all, for all."""

    l1: tuple[Array, ...] | None = None
    l2: tuple[Array, ...] | None = None


_EVEN = Shares()


def in_shares(shares: tuple[Array, ...] | None, tree: PyTree) -> PyTree:
    if shares is None:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [trees.scale(share, leaf) for share, leaf in zip(shares, leaves, strict=True)])


def checked_weight(name: str, value: Scalar) -> Scalar:
    """A traced one cannot be refused. If it is negative it becomes NaN, so that the run ends as diverged."""
    value = checks.number(name, value)
    return jnp.where(value < 0, jnp.nan, value) if checks.is_traced(value) else value


def weight_and_shares(name: str, weights: PyTree, params: PyTree) -> tuple[Scalar, tuple[NumpyOrJax, ...] | None]:
    """From one number, or from a tree of them that is a prefix of the params. The weight is the largest."""
    if jax.tree_util.all_leaves([weights]) or weights is None:
        return checks.number(name, weights), None
    weights = jax.tree.map_with_path(lambda path, x: checked_weight(name + jax.tree_util.keystr(path), x), weights)
    try:
        each = jax.tree.leaves(jax.tree.map(lambda x, part: jax.tree.map(lambda _: x, part), weights, params))
    except (TypeError, ValueError) as error:
        shapes = jax.tree.map(np.shape, params)
        raise ValueError(f"{name} must be one number, or a number for each part of the params, {shapes}.") from error
    if checks.is_traced(each):
        return 1.0, tuple(each)  # as shares of a small weight, their second derivatives would be lost to rounding
    largest = max(each)
    return largest, None if min(each) == largest else tuple(np.asarray(own / largest) for own in each)


def soft_threshold(values: Array, threshold: ArrayLike) -> Array:
    """The prox of `threshold * |.|`."""
    threshold = xp.asarray(threshold, values.dtype)
    if arrays.is_on_host():  # where a select is slow, and nothing has a derivative
        return values - xp.clip(values, -threshold, threshold)
    # Selects, not a clip: at a zero threshold the derivative must be 1 even where a value is 0.
    return xp.where(xp.abs(values) < threshold, 0, values - xp.sign(values) * threshold)


def elastic_net(params: PyTree, l1: Scalar, l2: Scalar, shares: Shares = _EVEN) -> Array:
    sizes = in_shares(shares.l1, jax.tree.map(xp.abs, params))
    return l1 * trees.total(sizes) + l2 / 2 * trees.dot(in_shares(shares.l2, params), params)


class Penalty(eqx.Module):
    """A convex function of the params (of a linear problem's `coef`). A subclass needs `value` and `prox`."""

    @abc.abstractmethod
    def value(self, params: PyTree) -> Array:
        """One number, which is infinite outside a constraint."""

    @abc.abstractmethod
    def prox(self, params: PyTree, step_size: Array) -> PyTree:
        """The x that minimises `step_size * value(x) + ||x - params||^2 / 2`."""

    def __check_init__(self) -> None:
        checks.require_own_formulas(self, Penalty, "prox")


class ElasticNet(Penalty):
    """`l1 ||x||_1 + l2/2 ||x||^2`. It is the same as a problem's own `l1` and `l2`."""

    l1: Scalar = eqx.field(converter=partial(checks.number, "l1"))
    l2: Scalar = eqx.field(converter=partial(checks.number, "l2"))

    def value(self, params: PyTree) -> Array:
        return elastic_net(params, self.l1, self.l2)

    def prox(self, params: PyTree, step_size: Array) -> PyTree:
        shrunk = jax.tree.map(lambda leaf: soft_threshold(leaf, step_size * self.l1), params)
        return trees.scale(1 / (1 + step_size * self.l2), shrunk)


class L1(ElasticNet):
    """`weight * ||x||_1`."""

    def __init__(self, weight: Scalar) -> None:
        self.l1, self.l2 = weight, 0.0

    @property
    def weight(self) -> Scalar:
        return self.l1

    def __eq__(self, other: object) -> NumpyOrJax:
        return other == "l1" if isinstance(other, str) else super().__eq__(other)  # scikit-learn's name for it

    __hash__ = ElasticNet.__hash__


class L2(ElasticNet):
    """`weight / 2 * ||x||^2`."""

    def __init__(self, weight: Scalar) -> None:
        self.l1, self.l2 = 0.0, weight

    @property
    def weight(self) -> Scalar:
        return self.l2


def _group_numbers(groups: Data | None) -> Array | None:
    if groups is None:
        return None
    if np.ndim(groups) != 1:
        raise ValueError(f"groups must give one label for each coefficient, but has shape {np.shape(groups)}.")
    return xp.asarray(np.unique(groups, return_inverse=True)[1], xp.int32)


class GroupLasso(Penalty):
    """`weight` times the sum of the groups' Euclidean norms.

    Args:
        weight: The penalty's weight.
        groups: One label for each row of the params, which must then be one array. By default each row of each
            array is a group, so that a multinomial model drops whole features.
    """

    weight: Scalar = eqx.field(converter=partial(checks.number, "weight"))
    groups: Array | None = eqx.field(default=None, converter=_group_numbers)

    def value(self, params: PyTree) -> Array:
        return self.weight * trees.total([self.norms(leaf) for leaf in self._leaves(params)])

    def prox(self, params: PyTree, step_size: Array) -> PyTree:
        return trees.subtract(params, self._shrinkage(params, step_size))

    def leaders(self, places: PyTree) -> PyTree:
        """For a tree of distinct integers that is shaped like the params: the least of each entry's group."""

        def least(leaf: Array) -> Array:
            rows = xp.atleast_1d(leaf)
            firsts = rows.reshape(len(rows), -1)[:, 0]
            if self.groups is not None:
                firsts = arrays.segment_min(firsts, self.groups, len(firsts))[self.groups]
            return trees.scale_rows(firsts, xp.ones_like(rows)).reshape(leaf.shape)

        return jax.tree.unflatten(jax.tree.structure(places), map(least, self._leaves(places)))

    def _shrinkage(self, params: PyTree, step_size: Array) -> PyTree:
        def shrink(leaf: Array) -> Array:
            norms = self.norms(leaf)
            factors = xp.minimum(step_size * self.weight / xp.where(norms > 0, norms, 1), 1)
            factors = factors if self.groups is None else factors[self.groups]
            return trees.scale_rows(factors, xp.atleast_1d(leaf)).reshape(leaf.shape)

        return jax.tree.unflatten(jax.tree.structure(params), map(shrink, self._leaves(params)))

    def _leaves(self, params: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(params)
        if self.groups is not None and [leaf.shape[:1] for leaf in leaves] != [self.groups.shape]:
            shapes = ", ".join(str(leaf.shape) for leaf in leaves)
            raise ValueError(f"groups has {len(self.groups)} labels, but the params have shape {shapes}.")
        return leaves

    def norms(self, leaf: Array) -> Array:
        squares = xp.sum(xp.atleast_1d(leaf) ** 2, axis=tuple(range(1, leaf.ndim)))
        if self.groups is not None:
            squares = arrays.segment_sum(squares, self.groups, len(squares))
        return xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)


def _common_shape(*arrays: Array) -> tuple[int, ...] | None:
    try:
        return np.broadcast_shapes(*map(np.shape, arrays))  # a sweep sets a bound to a plain number
    except ValueError:
        return None


class Box(Penalty):
    """The constraint `lower <= x <= upper`. A bound is a number, or an array that broadcasts to the params."""

    lower: NumpyOrJax = eqx.field(default=-math.inf, converter=lambda bound: xp.asarray(bound, float))
    upper: NumpyOrJax = eqx.field(default=math.inf, converter=lambda bound: xp.asarray(bound, float))

    def __check_init__(self) -> None:
        if _common_shape(self.lower, self.upper) is None:
            raise ValueError(f"A box's bounds have shapes {self.lower.shape} and {self.upper.shape}, which differ.")
        if not checks.is_traced(self) and not np.all(np.asarray(self.lower) <= np.asarray(self.upper)):
            raise ValueError(f"A box needs lower <= upper, got {self.lower} and {self.upper}.")

    def value(self, params: PyTree) -> Array:
        def penalty(leaf: Array) -> Array:
            # A mean of feasible points may be outside by rounding.
            slack = 16 * jnp.finfo(leaf.dtype).eps * xp.abs(leaf)
            return xp.where(xp.abs(leaf - self._project(leaf)) > slack, xp.inf, xp.zeros_like(leaf))

        return trees.total(jax.tree.map(penalty, params))

    def prox(self, params: PyTree, step_size: Array) -> PyTree:
        return jax.tree.map(self._project, params)

    def _project(self, leaf: Array) -> Array:
        lower, upper = self.bounds_of(leaf)
        # Selects, not a clip: a point on a bound must have that bound's whole derivative.
        return xp.where(leaf <= lower, lower, xp.where(leaf >= upper, upper, leaf))

    def bounds_of(self, leaf: Array) -> list[Array]:
        if _common_shape(self.lower, self.upper, leaf) != leaf.shape:
            shape = _common_shape(self.lower, self.upper)
            raise ValueError(f"The box's bounds have shape {shape}, which does not fit params of shape {leaf.shape}.")
        return [xp.broadcast_to(xp.asarray(bound, leaf.dtype), leaf.shape) for bound in (self.lower, self.upper)]


class NonNegative(Box):
    """The constraint `x >= 0`."""

    def __init__(self) -> None:
        self.lower, self.upper = 0.0, math.inf


def is_box(penalty: Penalty | None) -> TypeGuard[Box]:
    """By exact type: a subclass may have changed the prox."""
    return type(penalty) in (Box, NonNegative)


def is_built_in(penalty: Penalty | None) -> bool:
    """Whether more is known of it than its prox: its kinks, its conjugate, and its prox when L1 is added."""
    return penalty is None or type(penalty) is GroupLasso or is_box(penalty)


def move_with_prox(penalty: Penalty, params: PyTree, move: PyTree, step_size: Array) -> PyTree:
    """`params - prox(params - move)`, such that a move below the params' rounding is not lost."""
    if is_box(penalty):

        def within(leaf: Array, move: Array) -> Array:
            lower, upper = penalty.bounds_of(leaf)
            return xp.clip(move, leaf - upper, leaf - lower)

        return jax.tree.map(within, params, move)
    moved = trees.subtract(params, move)
    if type(penalty) is GroupLasso:
        return trees.add(move, penalty._shrinkage(moved, step_size))
    return trees.add(move, trees.subtract(moved, penalty.prox(moved, step_size)))


def split(l1: Scalar, l2: Scalar, penalty: Penalty | None) -> tuple[Scalar, Scalar, Penalty | None]:
    """A problem's `l1`, `l2` and what is left of `penalty`, whose prox can then follow theirs."""
    l1, l2 = checks.number("l1", l1), checks.number("l2", l2)
    if penalty is not None and not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be an instance of a subclass of vrjax.penalties.Penalty, got {penalty!r}.")
    if isinstance(penalty, ElasticNet) and type(penalty) in (ElasticNet, L1, L2):
        return l1 + penalty.l1, l2 + penalty.l2, None
    if not is_built_in(penalty) and not checks.is_traced(l1) and l1 > 0:
        raise ValueError(
            f"The prox of {type(penalty).__name__} plus an L1 penalty is not known. Put the L1 term into its prox."
        )
    return l1, l2, penalty

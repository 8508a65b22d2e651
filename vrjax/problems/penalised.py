"""The part of a problem that is outside its terms: the penalty, its prox and the steps made with it."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vrjax.core import checks, trees
from vrjax.core.arrays import xp
from vrjax.core.checks import Scalar
from vrjax.core.modules import recast
from vrjax.core.trees import PyTree
from vrjax.core.types import NumpyOrJax
from vrjax.problems.penalties import Penalty, Shares, elastic_net, in_shares, move_with_prox, soft_threshold
from vrjax.problems.terms import Params


class Penalised(eqx.Module):
    """The base of `Problem`. It reads the fields `l1`, `l2`, `penalty` and `tilt`, where a subclass has them."""

    # Declared here as fields, these would come first in each subclass's constructor.
    if TYPE_CHECKING:

        @property
        def l1(self) -> Scalar: ...
        @property
        def l2(self) -> Scalar: ...
        @property
        def penalty(self) -> Penalty | None: ...  # beyond l1 and l2
        @property
        def tilt(self) -> PyTree | None: ...  # the slope of a linear term in the penalty

    else:

        def __getattr__(self, name: str) -> object:
            absent = {"l1": 0.0, "l2": 0.0, "penalty": None, "tilt": None}
            return absent[name] if name in absent else object.__getattribute__(self, name)

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype: ...

    @property
    def may_have_kinks(self) -> bool:
        """Whether the penalty may. A traced `l1` could be anything."""
        return self.penalty is not None or checks.is_traced(self.l1) or bool(self.l1 > 0)

    @property
    def is_penalised(self) -> Array:
        return xp.logical_or(self.l1 > 0, self.l2 > 0) | (self.penalty is not None)

    @property
    def penalty_weights(self) -> tuple[Array, Array]:
        """`l1` and `l2`, in the problem's dtype."""
        return xp.asarray(self.l1, self.dtype), xp.asarray(self.l2, self.dtype)

    @property
    def shares(self) -> Shares:
        return Shares()

    @property
    def strong_convexity(self) -> Float[Array, ""]:
        least = 1 if self.shares.l2 is None else xp.min(xp.asarray(self.shares.l2, self.dtype))
        return least * xp.asarray(self.l2, self.dtype)

    def anchored(self, weight: Array, centre: PyTree) -> Self:
        """The problem plus `weight / 2 * ||penalised part - centre||^2`, less a constant."""
        if not {"l2", "tilt"} <= {field.name for field in dataclasses.fields(self)}:
            raise ValueError(
                f"catalyst needs a problem with the fields l2 and tilt, which {type(self).__name__} lacks. Use "
                "katyusha."
            )
        return recast(self, type(self), l2=self.l2 + weight, tilt=trees.scale(-weight, centre))

    def penalised(self, params: Params) -> PyTree:
        """The part of the params that the penalty acts on."""
        return params

    def with_penalised(self, params: Params, part: PyTree) -> Params:
        """`params` with that part replaced."""
        return part

    def penalty_value(self, params: Params) -> Float[Array, ""]:
        part = self.penalised(params)
        value = elastic_net(part, *self.penalty_weights, self.shares)
        if self.penalty is not None:
            value += xp.asarray(self.penalty.value(part), self.dtype)
        return value if self.tilt is None else value + trees.dot(self.tilt, part)

    def gain(self, step_size: Float[Array, ""]) -> NumpyOrJax:
        """How far a unit of gradient moves a penalised coordinate, once the L2 prox has shrunk it.

        If L2 differs between the leaves, it is a list with one for each.
        """
        l2 = self.penalty_weights[1]
        if self.shares.l2 is None:
            return step_size / (1 + step_size * l2)
        return [step_size / (1 + step_size * l2 * xp.asarray(share, self.dtype)) for share in self.shares.l2]

    def prox_step(self, params: Params, gradient: Params, step_size: Float[Array, ""]) -> Params:
        """The proximal gradient step `prox_{step_size * penalty}(params - step_size * gradient)`."""
        # Dividing the iterate by 1 + step_size * l2 would round a small l2 away in float32.
        return self.step_with_gain(params, gradient, step_size, self.gain(step_size))

    def step_with_gain(
        self, params: Params, gradient: Params, step_size: Float[Array, ""], gain: Array | list[Array]
    ) -> Params:
        """With `gain=step_size`, the L2 penalty takes a gradient step instead of its prox."""
        old = self.penalised(params)
        gains = self._for_each_leaf(old, gain)

        def moved(leaf: Array, slope: Array, gain: Array, l1: Array) -> Array:
            return soft_threshold(trees.add_scaled(leaf, -gain, slope), gain * l1)

        part = jax.tree.map(moved, old, self.smooth_slope(params, gradient), gains, self.l1_of_each(old))
        if self.penalty is not None:  # with uneven gains it is built in, and so takes the leaves one by one
            prox = self.penalty.prox
            part = trees.cast_like(jax.tree.map(prox, part, gains) if isinstance(gain, list) else prox(part, gain), old)
        return self.with_penalised(trees.add_scaled(params, -step_size, gradient), part)

    def l1_of_each(self, part: PyTree) -> PyTree:
        """The weight for each leaf of the penalised part."""
        return in_shares(self.shares.l1, self._for_each_leaf(part, self.penalty_weights[0]))

    @staticmethod
    def _for_each_leaf(part: PyTree, values: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(part)
        return jax.tree.unflatten(structure, values if isinstance(values, list) else [values] * len(leaves))

    def gradient_mapping_norm(self, params: Params, gradient: Params, step_size: Float[Array, ""]) -> Float[Array, ""]:
        """The length of a proximal step, also where rounding would lose it. Zero exactly at stationary points."""
        gain, old = step_size / (1 + step_size * self.penalty_weights[1]), self.penalised(params)

        def clipped(leaf: Array, move: Array, l1: Array) -> Array:
            return xp.clip(leaf, move - gain * l1, move + gain * l1).astype(leaf.dtype)

        move = jax.tree.map(clipped, old, trees.scale(gain, self.smooth_slope(params, gradient)), self.l1_of_each(old))
        if self.penalty is not None:
            move = move_with_prox(self.penalty, old, move, gain)
        return trees.norm(self.with_penalised(trees.scale(step_size, gradient), move))

    def stationarity(self, params: Params, gradient: Params) -> Float[Array, ""]:
        """The norm of a gradient mapping whose step does not depend on any method's."""
        return self.gradient_mapping_norm(params, gradient, xp.ones((), self.dtype))

    def inside(self, params: Params) -> Params:
        """`params`, or if they break a constraint the nearest that do not."""
        if self.penalty is None:
            return params
        tiny = xp.asarray(jnp.finfo(self.dtype).eps ** 2)
        projected = self.step_with_gain(params, trees.zeros_like(params), tiny, tiny)
        return trees.select(xp.isinf(self.penalty_value(params)), projected, params)

    def smooth_slope(self, params: Params, gradient: Params) -> PyTree:
        """The penalised part of the gradient, with those of the L2 and linear terms added."""
        pull = in_shares(self.shares.l2, self.penalised(params))
        slope = trees.add_scaled(self.penalised(gradient), self.penalty_weights[1], pull)
        return slope if self.tilt is None else trees.add(slope, self.tilt)

"""Losses of a linear model, as functions of one example's score `z` and target `y`."""

import abc
import functools
import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Literal

import equinox as eqx
import jax
import numpy as np
from jax import Array

from vrjax.backends.runtime import cache
from vrjax.core import checks, control, special
from vrjax.core.arrays import is_on_host, xp
from vrjax.core.checks import Scalar
from vrjax.core.types import NumpyOrJax


class Loss(eqx.Module):
    """A convex loss. A subclass needs `value` and `curvature`, and `targets` if it classifies.

    Each function sees one example. `prox_derivative` makes it usable by the proximal-point and dual methods, and
    `conjugate` gives its problems a duality gap.

    Attributes:
        targets: "real" (the default) takes y as it is, "binary" makes it -1 or +1, and "multiclass" a class number.
        smooth: Set it to False if the derivative jumps.
    """

    targets: ClassVar[Literal["real", "binary", "multiclass"]] = "real"
    smooth: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def curvature(self) -> Scalar:
        """An upper bound on the second derivative in z."""

    @abc.abstractmethod
    def value(self, z: Array, y: Array) -> Array:
        """The loss of the score `z` for the target `y`."""

    def derivative(self, z: Array, y: Array) -> Array:
        """In z; by default from `value`."""
        return jax.grad(self.value)(z, y)

    def second_derivative(self, z: Array, y: Array) -> Array:
        """In z, for `newton`; by default from `derivative`."""
        return jax.grad(self.derivative)(z, y)

    def prox_derivative(self, z: Array, y: Array, step: Array) -> Array:
        """The `c` that solves `c = loss'(z - step * c)`, so that the prox at `z` is `z - step * c`."""
        raise NotImplementedError

    def conjugate(self, c: Array, y: Array) -> Array:
        """`sup_z c z - loss(z)`. It is called only for a `c` between 0 and a derivative of the loss."""
        raise NotImplementedError

    def __check_init__(self) -> None:
        checks.require_own_formulas(self, Loss, "derivative", "second_derivative", "prox_derivative", "conjugate")


def defines(loss: Loss, method: str) -> bool:
    return getattr(type(loss), method) is not getattr(Loss, method)


class ClippedQuadratic(Loss):
    """A loss whose derivative is `(z - y) / width`, clipped to at most `cap` in size.

    With binary targets it is also zero beyond the margin, where `y z > 1`.
    """

    @property
    @abc.abstractmethod
    def width_and_cap(self) -> tuple[Scalar, Scalar]: ...

    @property
    def curvature(self) -> Scalar:
        return 1 / self.width_and_cap[0] if self.smooth else math.inf

    def value(self, z: Array, y: Array) -> Array:
        c = self.derivative(z, y)
        return c * (z - y - self.width_and_cap[0] / 2 * c)

    def derivative(self, z: Array, y: Array) -> Array:
        return self.prox_derivative(z, y, xp.zeros_like(z))

    def second_derivative(self, z: Array, y: Array) -> Array:
        width, cap = (xp.asarray(setting, z.dtype) for setting in self.width_and_cap)
        return xp.where((xp.abs(z - y) <= cap * width) & ((self.targets == "real") | (y * z <= 1)), 1 / width, 0)

    def prox_derivative(self, z: Array, y: Array, step: Array) -> Array:
        width, cap = (xp.asarray(setting, z.dtype) for setting in self.width_and_cap)
        if self.targets == "real":
            return xp.clip((z - y) / (width + step), -cap, cap)
        shortfall, reach = xp.maximum(1 - y * z, 0), width + step
        inside = shortfall < cap * reach
        return -y * xp.where(inside, shortfall / xp.where(inside, reach, 1), xp.sign(shortfall))

    def conjugate(self, c: Array, y: Array) -> Array:
        return c * (self.width_and_cap[0] / 2 * c + y)


class Squared(ClippedQuadratic):
    """`(z - y)^2 / 2`."""

    @property
    def width_and_cap(self) -> tuple[float, float]:
        return 1.0, math.inf


class Huber(ClippedQuadratic):
    """`(z - y)^2 / 2` up to `|z - y| = delta`, and linear beyond."""

    delta: Scalar = eqx.field(default=1.0, converter=partial(checks.number, "delta", positive=True))

    @property
    def width_and_cap(self) -> tuple[Scalar, Scalar]:
        return 1.0, self.delta


class Hinge(ClippedQuadratic):
    """`max(0, 1 - y z)`."""

    targets = "binary"
    smooth = False

    @property
    def width_and_cap(self) -> tuple[float, float]:
        return 0.0, 1.0


class SmoothHinge(ClippedQuadratic):
    """With `e = max(0, 1 - y z)`: `e^2 / (2 width)` up to `e = width`, and `e - width / 2` beyond."""

    width: Scalar = eqx.field(default=1.0, converter=partial(checks.number, "width", positive=True))

    targets = "binary"

    @property
    def width_and_cap(self) -> tuple[Scalar, Scalar]:
        return self.width, 1.0


class MovedHinge(SmoothHinge):
    """The same with a margin for each example: the sign of `y` is the label, and its size the margin."""

    def second_derivative(self, z: Array, y: Array) -> Array:
        return super().second_derivative(z - y + xp.sign(y), xp.sign(y))

    def prox_derivative(self, z: Array, y: Array, step: Array) -> Array:
        return super().prox_derivative(z - y + xp.sign(y), xp.sign(y), step)


class SquaredHinge(ClippedQuadratic):
    """`max(0, 1 - y z)^2`."""

    targets = "binary"

    @property
    def width_and_cap(self) -> tuple[float, float]:
        return 0.5, math.inf


class Logistic(Loss):
    """`log(1 + exp(-y z))`."""

    targets = "binary"

    @property
    def curvature(self) -> float:
        return 0.25

    def value(self, z: Array, y: Array) -> Array:
        return special.softplus(-y * z)

    def derivative(self, z: Array, y: Array) -> Array:
        return -y * special.sigmoid(-y * z)

    def second_derivative(self, z: Array, y: Array) -> Array:
        return special.sigmoid(z) * special.sigmoid(-z)

    def prox_derivative(self, z: Array, y: Array, step: Array) -> Array:
        # The new margin t solves t = m + step * sigmoid(-t). Mirroring the equation puts the root at
        # t >= 0, where Newton's method climbs to it monotonically from any lower bound.
        mirrored = y * z + step / 2 < 0
        margin = xp.where(mirrored, -(y * z + step), y * z)
        log_step = xp.log(xp.maximum(step, 1))
        excess = log_step - margin
        lambert_bound = xp.where(excess > 1, log_step - xp.log(2 * xp.maximum(excess, 1)), 0)

        def newton(_: int, t: Array) -> Array:
            tail = special.sigmoid(-t)
            return t - (t - margin - step * tail) / (1 + step * tail * (1 - tail))

        root = control.fori_loop(0, 6, newton, xp.maximum(xp.maximum(margin, 0), lambert_bound))
        return -y * special.sigmoid(xp.where(mirrored, root, -root))

    def conjugate(self, c: Array, y: Array) -> Array:
        share = xp.clip(-y * c, 0, 1)
        return special.xlogy(share, share) + special.xlog1py(1 - share, -share)


class Poisson(Loss):
    """`exp(z) - y z + y log(y) - y`, for counts or rates `y >= 0`. The predicted mean is `exp(z)`.

    This is half the deviance: the constant makes a perfect fit 0, so that large counts do not swamp `tol`.
    Its curvature is unbounded, which does not matter to the default method. For another method's default step size, a
    row's curvature is estimated as twice the larger of its `y` and its initial rate. That step may be too long.
    """

    @property
    def curvature(self) -> float:
        return math.inf

    def value(self, z: Array, y: Array) -> Array:
        excess = z - xp.log(xp.where(y > 0, y, 1))
        return xp.where(y > 0, y * (xp.expm1(excess) - excess), xp.exp(z))

    def derivative(self, z: Array, y: Array) -> Array:
        return xp.exp(z) - y

    def second_derivative(self, z: Array, y: Array) -> Array:
        return xp.exp(z)

    def prox_derivative(self, z: Array, y: Array, step: Array) -> Array:
        # The new score t solves t + step * exp(t) = reach. From an upper bound, Newton's method falls to it.
        reach, log_step = z + step * y, xp.log(xp.maximum(step, xp.finfo(z.dtype).tiny))
        excess = reach + log_step

        def newton(_: int, t: Array) -> Array:
            push = step * xp.exp(t)
            return t - (t + push - reach) / (1 + push)

        start = xp.where(excess > 1, xp.log(xp.maximum(excess, 1)) - log_step, reach)
        return xp.exp(control.fori_loop(0, 8, newton, start)) - y

    def conjugate(self, c: Array, y: Array) -> Array:
        rate, unit = xp.maximum(c + y, 0), xp.where(y > 0, y, 1)
        return c * (xp.log(unit) - 1) + xp.where(
            y > 0, special.xlog1py(rate, xp.maximum(c / unit, -1)), special.xlogy(rate, rate)
        )


class Multinomial(Loss):
    """`log(sum_k exp(z_k)) - z_y`. The columns of `coef` are the labels in sorted order."""

    targets = "multiclass"

    @property
    def curvature(self) -> float:
        return 0.5

    def value(self, z: Array, y: Array) -> Array:
        return special.logsumexp(z) - special.entry(z, y)

    def derivative(self, z: Array, y: Array) -> Array:
        return special.softmax(z) - special.one_hot(y, z.shape[-1], dtype=z.dtype)

    def conjugate(self, c: Array, y: Array) -> Array:
        shares = xp.clip(c + special.one_hot(y, c.shape[-1], dtype=c.dtype), 0, 1)
        return xp.sum(special.xlogy(shares, shares), axis=-1)


BY_NAME: dict[str, type[Loss]] = {
    "squared": Squared,
    "logistic": Logistic,
    "hinge": Hinge,
    "smooth_hinge": SmoothHinge,
    "squared_hinge": SquaredHinge,
    "huber": Huber,
    "multinomial": Multinomial,
    "poisson": Poisson,
}


BUILT_IN = {*BY_NAME.values(), MovedHinge}  # by exact type: a subclass may have changed the formula
_ROWS_AT_ONCE = 2**12


def at_each(loss: Loss, function: str, scores: Array, targets: Array) -> NumpyOrJax:
    """One of the loss's functions, for each row. On the host, a loss of the user's own is compiled for a block."""
    if not is_on_host():
        return jax.vmap(getattr(loss, function))(scores, targets)
    if type(loss) in BUILT_IN:
        return getattr(type(loss), function)(loss, scores, targets)
    blocks = (np.resize(column, (-(-len(column) // _ROWS_AT_ONCE), _ROWS_AT_ONCE)) for column in (scores, targets))
    found = [cache.even_on_host(_of_block(function), loss, *block) for block in zip(*blocks, strict=True)]
    return np.concatenate(found)[: len(scores)]


@functools.cache
def _of_block(function: str) -> Callable[[Loss, Array, Array], Array]:
    return lambda loss, scores, targets: at_each(loss, function, scores, targets)


def as_loss(loss: str | Loss) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if not isinstance(loss, str):
        raise TypeError(f"loss must be a name or an instance of a subclass of vrjax.losses.Loss, got {loss!r}.")
    if loss not in BY_NAME:
        raise ValueError(f"Unknown loss {loss!r}. The losses are {', '.join(BY_NAME)}.")
    return BY_NAME[loss]()

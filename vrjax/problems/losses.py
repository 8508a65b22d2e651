"""Losses of a linear model, as functions of one example's score `z` and target `y`."""

import abc
import math
from functools import partial
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlog1py, xlogy

from vrjax.core import checks
from vrjax.core.checks import Scalar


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
        """`sup_z c z - loss(z)`. It is only asked for between 0 and a derivative of the loss."""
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
        return self.prox_derivative(z, y, jnp.zeros_like(z))

    def second_derivative(self, z: Array, y: Array) -> Array:
        width, cap = (jnp.asarray(setting, z.dtype) for setting in self.width_and_cap)
        return jnp.where((jnp.abs(z - y) <= cap * width) & ((self.targets == "real") | (y * z <= 1)), 1 / width, 0)

    def prox_derivative(self, z: Array, y: Array, step: Array) -> Array:
        width, cap = (jnp.asarray(setting, z.dtype) for setting in self.width_and_cap)
        if self.targets == "real":
            return jnp.clip((z - y) / (width + step), -cap, cap)
        shortfall, reach = jnp.maximum(1 - y * z, 0), width + step
        inside = shortfall < cap * reach
        return -y * jnp.where(inside, shortfall / jnp.where(inside, reach, 1), jnp.sign(shortfall))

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
        return super().second_derivative(z - y + jnp.sign(y), jnp.sign(y))

    def prox_derivative(self, z: Array, y: Array, step: Array) -> Array:
        return super().prox_derivative(z - y + jnp.sign(y), jnp.sign(y), step)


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
        return jax.nn.softplus(-y * z)

    def derivative(self, z: Array, y: Array) -> Array:
        return -y * jax.nn.sigmoid(-y * z)

    def second_derivative(self, z: Array, y: Array) -> Array:
        return jax.nn.sigmoid(z) * jax.nn.sigmoid(-z)

    def prox_derivative(self, z: Array, y: Array, step: Array) -> Array:
        # The new margin t solves t = m + step * sigmoid(-t). Mirroring the equation puts the root at
        # t >= 0, where Newton's method climbs to it monotonically from any lower bound.
        mirrored = y * z + step / 2 < 0
        margin = jnp.where(mirrored, -(y * z + step), y * z)
        log_step = jnp.log(jnp.maximum(step, 1))
        excess = log_step - margin
        lambert_bound = jnp.where(excess > 1, log_step - jnp.log(2 * jnp.maximum(excess, 1)), 0)

        def newton(_: int, t: Array) -> Array:
            tail = jax.nn.sigmoid(-t)
            return t - (t - margin - step * tail) / (1 + step * tail * (1 - tail))

        root = lax.fori_loop(0, 6, newton, jnp.maximum(jnp.maximum(margin, 0), lambert_bound))
        return -y * jax.nn.sigmoid(jnp.where(mirrored, root, -root))

    def conjugate(self, c: Array, y: Array) -> Array:
        share = jnp.clip(-y * c, 0, 1)
        return xlogy(share, share) + xlog1py(1 - share, -share)


class Poisson(Loss):
    """`exp(z) - y z + y log(y) - y`, for counts or rates `y >= 0`. The predicted mean is `exp(z)`.

    This is half the deviance: the constant makes a perfect fit 0, so that large counts do not swamp `tol`.
    Its curvature has no bound. `solve(problem)` needs none. A named method's default step takes a row's to be twice
    the larger of its `y` and the rate at the start, which is an estimate and no guarantee.
    """

    @property
    def curvature(self) -> float:
        return math.inf

    def value(self, z: Array, y: Array) -> Array:
        excess = z - jnp.log(jnp.where(y > 0, y, 1))
        return jnp.where(y > 0, y * (jnp.expm1(excess) - excess), jnp.exp(z))

    def derivative(self, z: Array, y: Array) -> Array:
        return jnp.exp(z) - y

    def second_derivative(self, z: Array, y: Array) -> Array:
        return jnp.exp(z)

    def prox_derivative(self, z: Array, y: Array, step: Array) -> Array:
        # The new score t solves t + step * exp(t) = reach. From an upper bound, Newton's method falls to it.
        reach, log_step = z + step * y, jnp.log(jnp.maximum(step, jnp.finfo(z.dtype).tiny))
        excess = reach + log_step

        def newton(_: int, t: Array) -> Array:
            push = step * jnp.exp(t)
            return t - (t + push - reach) / (1 + push)

        start = jnp.where(excess > 1, jnp.log(jnp.maximum(excess, 1)) - log_step, reach)
        return jnp.exp(lax.fori_loop(0, 8, newton, start)) - y

    def conjugate(self, c: Array, y: Array) -> Array:
        rate, unit = jnp.maximum(c + y, 0), jnp.where(y > 0, y, 1)
        return c * (jnp.log(unit) - 1) + jnp.where(y > 0, xlog1py(rate, jnp.maximum(c / unit, -1)), xlogy(rate, rate))


class Multinomial(Loss):
    """`log(sum_k exp(z_k)) - z_y`. The columns of `coef` are the labels in sorted order."""

    targets = "multiclass"

    @property
    def curvature(self) -> float:
        return 0.5

    def value(self, z: Array, y: Array) -> Array:
        return jax.nn.logsumexp(z) - z[y]

    def derivative(self, z: Array, y: Array) -> Array:
        return jax.nn.softmax(z) - jax.nn.one_hot(y, len(z), dtype=z.dtype)

    def conjugate(self, c: Array, y: Array) -> Array:
        shares = jnp.clip(c + jax.nn.one_hot(y, len(c), dtype=c.dtype), 0, 1)
        return jnp.sum(xlogy(shares, shares))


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


def as_loss(loss: str | Loss) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if not isinstance(loss, str):
        raise TypeError(f"loss must be a name or an instance of a subclass of vrjax.losses.Loss, got {loss!r}.")
    if loss not in BY_NAME:
        raise ValueError(f"Unknown loss {loss!r}. The losses are {', '.join(BY_NAME)}.")
    return BY_NAME[loss]()

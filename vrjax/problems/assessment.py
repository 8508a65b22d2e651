"""How good a point is, and the scales by which that is made relative."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vrjax.core.arrays import xp


class Assessment(NamedTuple):
    """How good a point is."""

    objective: Float[Array, ""]
    gap: Float[Array, ""]  # the duality gap; NaN where the problem has none
    error: Float[Array, ""]  # what `tol` is compared with


class Baseline(NamedTuple):
    """What `Assessment.error` is relative to, taken at the problem's own starting point."""

    objective: Float[Array, ""]
    gradient_mapping: Float[Array, ""]


def ratio(error: Array, baseline: Array) -> Array:
    """`error / baseline`, with 0/0 = 0: a start that is optimal has converged."""
    return xp.where(error == 0, 0, error / xp.maximum(baseline, 0))


def least_scale(descent: Array, objective: Array) -> Array:
    """The descent, or 20 |F| if that is less: a start far above the minimum must not ease tol.

    An objective that is below the rounding both of the descent and of 1 counts as zero.
    """
    own = xp.maximum(20 * xp.abs(objective), jnp.finfo(descent.dtype).eps * xp.minimum(descent, 1))
    return xp.minimum(descent, own)


def relative_excess(excess: Array, descent: Array, objective: Array) -> Array:
    """`F - min F` over that scale."""
    return xp.maximum(ratio(excess, descent), xp.minimum(ratio(excess, least_scale(descent, objective)), 1))

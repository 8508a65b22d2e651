"""The layouts of the states in `vrjax.optax` that releases have stored.

Equinox, Flax and Orbax restore a state into the one that `init` gives, so its leaves and their paths cannot change.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vrjax.core.checks import Scalar
from vrjax.core.clock import Clock
from vrjax.core.modules import ModuleT, changed
from vrjax.core.trees import PyTree
from vrjax.gradients.sag import VisitedTable
from vrjax.gradients.snapshot import Snapshot
from vrjax.gradients.table import Table
from vrjax.samplers import Sampler


class SvrgState(NamedTuple):
    snapshot: PyTree
    gradient: PyTree
    steps_left: Array

    @staticmethod
    def of(estimator: Snapshot, steps_left: Array) -> "SvrgState":
        return SvrgState(estimator.params, estimator.gradient, steps_left)

    @property
    def estimator(self) -> Snapshot:
        return Snapshot(self.snapshot, self.gradient, None)


class TableState(NamedTuple):
    table: Table
    visited: Array | None
    seen: Array | None

    @property
    def steps_left(self) -> None:
        return None

    @staticmethod
    def of(estimator: Table | VisitedTable, steps_left: None) -> "TableState":
        return TableState(estimator, None, None) if isinstance(estimator, Table) else TableState(*estimator)

    @property
    def estimator(self) -> Table | VisitedTable:
        return (
            self.table
            if self.visited is None or self.seen is None
            else VisitedTable(self.table, self.visited, self.seen)
        )


def with_theta(clock: ModuleT, theta: Scalar) -> ModuleT:
    """A sampler's theta has no leaf of its own. It takes the clock's `overdraft`, which only `solve` uses."""
    return changed(
        clock, overdraft=lax.bitcast_convert_type(lax.stop_gradient(jnp.asarray(theta, jnp.float32)), jnp.int32)
    )


def theta_of(clock: Clock) -> Array:
    theta = lax.bitcast_convert_type(jnp.asarray(clock.overdraft), jnp.float32)
    return jnp.where(theta > 0, theta, 1)  # the first release stored none, and 1 is uniform


class SignedSize(int):
    """A clock's `n` in a pickle of a300ab9, with the kind of sampler."""

    sampler: Sampler | None = None

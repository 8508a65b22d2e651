"""A matrix whose rows are split over devices."""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from vrjax.backends.runtime.devices import Devices
from vrjax.core import control, trees
from vrjax.core.trees import PyTree
from vrjax.problems.rows import DenseRows, Matrix, Rows


class SplitRows(Rows):
    """Each device holds `share` rows as a matrix of its own. The last ones are filled up with empty rows."""

    parts: PyTree  # their arrays, stacked; or the user's own matrix, which it would take a copy to reshape
    devices: Devices = eqx.field(static=True)
    n: int = eqx.field(static=True)
    d: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.d

    @property
    def stacked(self) -> Rows:
        if isinstance(self.parts, DenseRows) and self.parts.values.ndim == 2:
            return DenseRows(self.parts.values.reshape(self.devices.count, -1, self.d))
        return self.parts

    def times(self, coef: Array) -> Array:
        scores = self.devices.each(lambda part, coef: part.times(coef), self.stacked, coef)
        return scores.reshape(-1, *coef.shape[1:])[: self.n]

    def transpose_times(self, factors: Array) -> Array:
        factors = self.devices.padded(factors).reshape(self.devices.count, -1, *factors.shape[1:])
        return self.devices.sum(lambda own: own[0].transpose_times(own[1]), (self.stacked, factors))

    def gram(self, weights: Array) -> Array:
        weights = self.devices.padded(weights).reshape(self.devices.count, -1)
        return self.devices.sum(lambda own: own[0].gram(own[1]), (self.stacked, weights))

    def scatter(self, weights: Array, centre: Array) -> Array:
        weights = self.devices.padded(weights).reshape(self.devices.count, -1)
        return self.devices.sum(lambda own, centre: own[0].scatter(own[1], centre), (self.stacked, weights), centre)

    def take(self, indices: Array) -> Matrix:
        return SplitBatch(self, indices)


class SplitBatch(Matrix):
    """Drawn rows stay where they are. Only their scores, and the gradient, cross between devices."""

    rows: SplitRows
    indices: Array

    def times(self, coef: Array) -> Array:
        def product(batch: Matrix, owned: Array, slots: Array | None, coef: Array) -> Array:
            scores = trees.scale_rows(owned, batch.times(coef))
            if slots is None:
                return scores
            return jnp.zeros((len(self.indices), *scores.shape[1:]), scores.dtype).at[slots].add(scores)

        return self._sum(product, coef)

    def transpose_times(self, factors: Array) -> Array:
        def product(batch: Matrix, owned: Array, slots: Array | None, factors: Array) -> Array:
            return batch.transpose_times(trees.scale_rows(owned, factors if slots is None else factors[slots]))

        return self._sum(product, factors)

    def _sum(self, product: Callable[[Matrix, Array, Array | None, Array], Array], vector: Array) -> Array:
        """Each device picks out its own draws. One that has more than it has room for masks the whole batch."""
        devices, size = self.rows.devices, len(self.indices)
        room = math.ceil(size / devices.count + 4 * math.sqrt(size / devices.count))  # 4 standard deviations spare

        def of_part(part: Rows, indices: Array, vector: Array) -> Array:
            owners, places = jnp.divmod(indices, part.shape[0])
            owned = owners == devices.own_number()

            def of_all() -> Array:
                return product(part.take(places), owned, None, vector)

            if room > 0.75 * size:
                return of_all()
            counts = jnp.cumsum(owned, dtype=jnp.int32)
            ranks, draws = jnp.where(owned, counts - 1, room), jnp.arange(size, dtype=jnp.int32)
            slots = jnp.zeros(room, jnp.int32).at[ranks].set(draws, mode="drop")

            def of_own() -> Array:
                return product(part.take(places[slots]), draws[:room] < counts[-1], slots, vector)

            return lax.cond(control.any_run(counts[-1] > room), of_all, of_own)

        return devices.sum(of_part, self.rows.stacked, self.indices, vector)

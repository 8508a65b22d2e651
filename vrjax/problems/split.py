"""A problem whose rows are split over devices. It has the same terms, so every method makes the same iterates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core import checks, trees
from vrjax.core.devices import Devices
from vrjax.core.modules import recast
from vrjax.core.trees import PyTree
from vrjax.problems.base import Problem
from vrjax.problems.finite_sum import ExampleTerms, FiniteSum
from vrjax.problems.linear import LinearProblem
from vrjax.problems.rows import CsrRows, DenseRows, Matrix, Rows


class SplitRows(Rows):
    """Each device holds `share` rows as a matrix of its own. The last ones are filled up with empty rows."""

    parts: Any  # their arrays, stacked
    devices: Devices = eqx.field(static=True)
    n: int = eqx.field(static=True)
    d: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.d

    def times(self, coef: Array) -> Array:
        scores = self.devices.each(lambda part, coef: part.times(coef), self.parts, coef)
        return scores.reshape(-1, *coef.shape[1:])[: self.n]

    def transpose_times(self, factors: Array) -> Array:
        factors = self.devices.padded(factors).reshape(self.devices.count, -1, *factors.shape[1:])
        return self.devices.sum(lambda own: own[0].transpose_times(own[1]), (self.parts, factors))

    def gram(self, weights: Array) -> Array:
        weights = self.devices.padded(weights).reshape(self.devices.count, -1)
        return self.devices.sum(lambda own: own[0].gram(own[1]), (self.parts, weights))

    def scatter(self, weights: Array, centre: Array) -> Array:
        weights = self.devices.padded(weights).reshape(self.devices.count, -1)
        return self.devices.sum(lambda own, centre: own[0].scatter(own[1], centre), (self.parts, weights), centre)

    def take(self, indices: Array) -> Matrix:
        return SplitBatch(self, indices)


class SplitBatch(Matrix):
    """Drawn rows stay where they are. Only their scores, and the gradient, cross between devices."""

    rows: SplitRows
    indices: Array

    def times(self, coef: Array) -> Array:
        return self._sum(lambda batch, owned, coef: trees.scale_rows(owned, batch.times(coef)), coef)

    def transpose_times(self, factors: Array) -> Array:
        return self._sum(lambda batch, owned, factors: batch.transpose_times(trees.scale_rows(owned, factors)), factors)

    def _sum(self, product: Callable[[Matrix, Array, Array], Array], vector: Array) -> Array:
        def of_part(part: Rows, indices: Array, vector: Array) -> Array:
            owners, places = jnp.divmod(indices, part.shape[0])
            return product(part.take(places), owners == self.rows.devices.own_number(), vector)

        return self.rows.devices.sum(of_part, self.rows.parts, self.indices, vector)


class SplitLinearProblem(LinearProblem):
    @property
    def devices(self) -> Devices:
        return self.rows.devices  # type: ignore[attr-defined]


class SplitFiniteSum(FiniteSum):
    """The data is filled up with copies of the first example."""

    over: Devices = eqx.field(static=True, kw_only=True)
    length: int = eqx.field(static=True, kw_only=True)

    @property
    def devices(self) -> Devices:
        return self.over

    @property
    def n(self) -> int:
        return self.length

    def terms(self, indices: Array) -> ExampleTerms:
        return ExampleTerms(self.loss, jax.tree.map(lambda leaf: self.over.spread(leaf[indices]), self.data))

    def _each(self, function: Callable[[PyTree], Array]) -> Array:
        return self.over.each(lambda data: self._part(data)._each(function), self._stacked()).reshape(-1)[: self.n]

    def _mean(self, sum_over: Callable[[ExampleTerms], PyTree]) -> PyTree:
        stored = len(jax.tree.leaves(self.data)[0])
        means = self.over.sum(lambda data: self._part(data)._mean(sum_over), self._stacked())
        filling = sum_over(FiniteSum.terms(self, jnp.zeros(1, jnp.int32)))
        return trees.add_scaled(trees.scale(stored / self.over.count / self.n, means), 1 - stored / self.n, filling)

    def _part(self, data: PyTree) -> FiniteSum:
        return FiniteSum(self.loss, data, self.params, None, 0.0, 0.0, None)

    def _stacked(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.reshape(self.over.count, -1, *leaf.shape[1:]), self.data)


def shard_rows(problem: Problem, mesh: jax.sharding.Mesh) -> Problem:
    """The same problem, with its rows split over all the devices of a mesh.

    A gradient table is split in the same way, and the params are on every device. With several processes, each
    must make this call, and the later ones, with the same arguments.

    Args:
        problem: From `linear_problem` or `finite_sum`. The devices need not divide its rows evenly.
        mesh: Such as `jax.make_mesh((jax.device_count(),), ("rows",))`.
    """
    if type(problem) not in (LinearProblem, FiniteSum):
        raise TypeError(f"problem must come straight from linear_problem or finite_sum, got {type(problem).__name__}.")
    if checks.is_traced(problem):
        raise TypeError("shard_rows moves the data between devices, so call it outside jit and pass the problem in.")
    devices, n = Devices.of(mesh), problem.n
    if devices.count > n:
        raise ValueError(f"The mesh {dict(mesh.shape)} has {devices.count} devices, more than the {n} rows.")
    share = -(-n // devices.count)

    def filled(array: Any) -> np.ndarray:
        array = np.asarray(array)
        return np.concatenate([array, np.repeat(array[:1], share * devices.count - n, axis=0)])

    if isinstance(problem, FiniteSum):
        data, rest = devices.place(jax.tree.map(filled, problem.data)), devices.copy_to_all(replace(problem, data=None))
        return recast(rest, SplitFiniteSum, data=data, over=devices, length=n)
    assert isinstance(problem, LinearProblem)
    columns = {name: getattr(problem, name) for name in ("targets", "weights", "squared_norms")}
    rows = SplitRows(devices.place(_parts(problem.rows, devices.count, share)), devices, *problem.rows.shape)
    rest = devices.copy_to_all({"loss": problem.loss, "penalty": problem.penalty})
    return recast(problem, SplitLinearProblem, rows=rows, **rest, **devices.place(jax.tree.map(filled, columns)))


def _parts(rows: Any, count: int, share: int) -> Rows:
    missing = count * share - rows.shape[0]
    if isinstance(rows, DenseRows):
        return DenseRows(np.pad(rows.values, ((0, missing), (0, 0))).reshape(count, share, -1))  # type: ignore[arg-type]
    offsets = np.pad(rows.offsets, (0, missing), mode="edge")
    starts, ends = offsets[:-1:share], offsets[share::share]
    size = max(int((ends - starts).max()), 1)
    values, columns = (
        np.stack([np.pad(array[start:end], (0, size - (end - start))) for start, end in zip(starts, ends, strict=True)])
        for array in (np.asarray(rows.values), np.asarray(rows.columns))
    )
    own_offsets = np.stack([offsets[k * share : (k + 1) * share + 1] - starts[k] for k in range(count)])
    return CsrRows(values, columns, own_offsets, rows.num_columns, rows.width)  # type: ignore[arg-type]

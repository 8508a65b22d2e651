"""A problem on some of another's rows, as for a fold. A CPU copies them; a chip, whose memory is scarce, does not."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.backends.runtime import transfers
from vrjax.backends.runtime.gathers import rows_at
from vrjax.core import platform, trees
from vrjax.core.modules import changed, recast
from vrjax.core.trees import PyTree
from vrjax.core.types import NumpyOrJax
from vrjax.problems import host_rows, inputs
from vrjax.problems.base import Problem
from vrjax.problems.finite_sum import ExampleTerms, FiniteSum
from vrjax.problems.linear import LinearProblem
from vrjax.problems.rows import Matrix, Rows


class SomeRows(Rows):
    whole: Rows
    chosen: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.chosen), self.whole.shape[1]

    def times(self, coef: Array) -> Array:
        return self.whole.times(coef)[self.chosen]

    def transpose_times(self, factors: Array) -> Array:
        return self.whole.transpose_times(self._spread(factors))

    def take(self, indices: Array) -> Matrix:
        return self.whole.take(self.chosen[indices])

    def scatter(self, weights: Array, centre: Array) -> Array:
        return self.whole.scatter(self._spread(weights), centre)

    def _spread(self, values: Array) -> Array:
        return jnp.zeros((self.whole.shape[0], *values.shape[1:]), values.dtype).at[self.chosen].add(values)


class SomeExamples(FiniteSum):
    chosen: Array = eqx.field(kw_only=True)

    @property
    def n(self) -> int:
        return len(self.chosen)

    def terms(self, indices: Array) -> ExampleTerms:
        return super().terms(self.chosen[indices])

    def all_derivatives(self, params: PyTree) -> tuple[PyTree, PyTree]:
        derivatives = self._block(0, self.n).derivatives(params)
        return derivatives, jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), derivatives)

    def _part(self, start: Array | int, size: int) -> PyTree:
        chosen = jax.lax.dynamic_slice_in_dim(self.chosen, start, size)
        return jax.tree.map(lambda leaf: rows_at(leaf, chosen), self.data)


def require_rows(problem: Problem) -> None:
    if type(problem) not in (LinearProblem, FiniteSum):
        raise ValueError(
            "folds needs a problem straight from linear_problem or finite_sum, in memory and on one device; "
            f"got {type(problem).__name__}. Build a problem for each fold instead."
        )


def subset(problem: PyTree, chosen: np.ndarray, may_share: bool = True) -> Problem:
    """The problem that these rows alone would give, but with the labels coded as they are in the whole."""

    def part(array: NumpyOrJax) -> NumpyOrJax:
        return array[chosen] if trees.is_key(array) else np.asarray(array)[chosen]

    if may_share and platform.is_accelerator(problem):
        return viewed(problem, transfers.beside(chosen.astype(np.int32), problem))
    if isinstance(problem, FiniteSum):
        own = jax.tree.map(part, {"data": problem.data, "given_smoothness": problem.given_smoothness})
        return changed(problem, **transfers.beside(own, problem))
    matrix = host_rows.on_host(jax.device_get(problem.rows)).matrix[chosen]  # type: ignore[attr-defined]
    rows, squared_norms = inputs.as_rows(matrix)
    weights = None if problem.weights is None else inputs.as_weights(part(problem.weights), len(chosen), problem.dtype)
    own = {"rows": rows, "targets": part(problem.targets), "weights": weights, "squared_norms": squared_norms}
    return changed(problem, **transfers.beside(own, problem))


def viewed(problem: PyTree, chosen: Array) -> Problem:
    if isinstance(problem, FiniteSum):
        smoothness = None if problem.given_smoothness is None else problem.given_smoothness[chosen]
        return recast(problem, SomeExamples, chosen=chosen, given_smoothness=smoothness)
    weights = None if problem.weights is None else problem.weights[chosen] / jnp.mean(problem.weights[chosen])
    own = {"targets": problem.targets[chosen], "squared_norms": problem.squared_norms[chosen]}
    return replace(problem, rows=SomeRows(problem.rows, chosen), weights=weights, **own)

"""Problems whose rows are a stream, so that each pass reads them a block at a time."""

from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.backends.runtime import cache, transfers
from vrjax.core import arrays, checks
from vrjax.core.arrays import xp
from vrjax.core.modules import changed, recast
from vrjax.core.trees import PyTree
from vrjax.core.types import NumpyOrJax
from vrjax.problems import reader, stream_rows
from vrjax.problems.finite_sum import FiniteSum
from vrjax.problems.linear import HostLinearProblem, LinearProblem, gap_of, objective_of
from vrjax.problems.linear_terms import LinearParams, LinearTerms, Survey
from vrjax.problems.reader import Reader
from vrjax.problems.rows import DenseRows, Rows


class StreamedLinearProblem(HostLinearProblem):
    """Its passes go a block at a time, and each block is a problem of its own."""

    rows: stream_rows.StreamRows

    @property
    def is_streamed(self) -> bool:
        return True

    @property
    def terms_at_hand(self) -> int:
        return len(self.rows.reader.sampled)

    def as_shapes(self) -> LinearProblem:
        rows: Any = jax.ShapeDtypeStruct(self.rows.shape, self.dtype)
        return changed(self, LinearProblem, rows=DenseRows(rows))

    def on_host(self) -> LinearProblem:
        return arrays.in_numpy(self)

    def part(self, where: slice | NumpyOrJax, rows: Rows) -> LinearProblem:
        own = {name: getattr(self, name) for name in ("targets", "weights", "squared_norms")}
        return changed(self, HostLinearProblem, rows=rows, **jax.tree.map(lambda x: x[where], own))

    def terms(self, indices: Array | None = None) -> LinearTerms:
        return super().terms() if indices is None else self.part(*self.rows.stand_ins(indices)).terms()

    def survey(self, params: LinearParams, guess: tuple[Array, Array] | None = None) -> Survey:
        scores, derivatives = (arrays.empty((self.n, *params.intercept.shape), self.dtype) for _ in range(2))

        def of_part(where: slice, part: LinearProblem) -> np.ndarray:
            found = part.survey(params, guess and (guess[0][where], guess[1]))
            scores[where], derivatives[where] = found.scores, found.derivatives
            return np.append(found.gradient.flat(), found.loss)

        mean = self._mean_of_blocks(of_part)
        return Survey(mean[-1], scores, derivatives, LinearParams.from_flat(mean[:-1], self.class_count))  # type: ignore[arg-type]

    def hessian(self, scores: Array, floor: Array, stride: Array | None = None) -> Array:
        if stride is None or stride == 1:
            return self._mean_of_blocks(lambda where, part: part.hessian(scores[where], floor))
        own = self.rows.reader
        part = self.part(own.sampled, stream_rows.as_matrix(own.sample))
        return part.hessian(scores[own.sampled], floor, xp.int32(max(stride // own.stride, 1)))

    def objective(self, params: PyTree) -> Array:
        return self._evaluated(objective_of, params)

    def duality_gap(self, params: PyTree) -> Array:
        return self._evaluated(gap_of, params)

    @arrays.on_host()
    def _evaluated(self, compiled: Any, params: PyTree) -> Array:
        if checks.is_traced(params):
            reader.refuse("A compiled program")
        return transfers.beside(compiled.__wrapped__(self.on_host(), self.initial_params(params)))

    def _mean_of_blocks(self, of_part: Callable[[slice, LinearProblem], NumpyOrJax]) -> NumpyOrJax:
        parts = ((where, self.part(where, rows)) for where, rows in self.rows.blocks())
        mean = sum(np.float64(part.n / self.n) * of_part(where, part) for where, part in parts)
        self.rows.reader.check_if_not_finite(mean)
        return np.asarray(mean, self.dtype)


class StreamedSum(FiniteSum):
    """Its `data` is the first few examples, which give the shapes."""

    reader: Reader = eqx.field(static=True, kw_only=True)

    @property
    def n(self) -> int:
        return self.reader.n

    @property
    def is_streamed(self) -> bool:
        return True

    @property
    def terms_at_hand(self) -> int:
        return len(self.reader.sampled)

    def as_shapes(self) -> FiniteSum:
        return self._over(jax.tree.map(lambda x: jax.ShapeDtypeStruct((self.n, *x.shape[1:]), x.dtype), self.data))

    def _over(self, data: PyTree) -> FiniteSum:
        return recast(self, FiniteSum, data=data)

    def mean_loss(self, params: PyTree) -> Array:
        if checks.is_traced(params):
            self._mean()
        parts = (self._over(block) for _, block in self.reader.blocks())
        total = sum(part.n * float(cache.jit(FiniteSum.mean_loss)(part, params)) for part in parts)
        return jnp.asarray(total / self.n, self.dtype)

    def _mean(self, *_: object, **__: object) -> NoReturn:
        reader.refuse("A compiled program")

    terms = all_derivatives = _each = _mean

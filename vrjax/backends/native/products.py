"""A linear problem whose passes over all rows run in the kernel when they are compiled for a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from vrjax.backends.native import library
from vrjax.backends.native.library import Like
from vrjax.backends.runtime.cpu_programs import by_platform
from vrjax.core.arrays import is_on_host, xp
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.curvature import lines, quadratic
from vrjax.curvature.quadratic import Quadratic
from vrjax.problems import losses
from vrjax.problems.host_rows import HostCsrRows, HostDenseRows
from vrjax.problems.linear import HostLinearProblem, LinearProblem
from vrjax.problems.linear_terms import LinearParams, Survey
from vrjax.problems.rows import CsrRows, DenseRows, Rows
from vrjax.problems.streamed import StreamedLinearProblem


def row_arrays(rows: Any) -> dict[str, Array]:
    return {name: getattr(rows, name) for name in ("values", "columns", "offsets") if hasattr(rows, name)}


def call_on(
    problem: LinearProblem, task: str, inputs: dict[str, PyTree], outputs: dict[str, PyTree], **options: str | int
) -> PyTree:
    """`library.call`, with the problem's data and loss."""
    inputs = inputs | row_arrays(problem.rows) | {"targets": problem.targets, "weights": problem.weights}
    loss = type(problem.loss).__name__.lower()
    if isinstance(problem.loss, losses.ClippedQuadratic):
        loss = "margin" if problem.loss.targets == "binary" else "regression"
        inputs["width_and_cap"] = xp.asarray(problem.loss.width_and_cap, problem.dtype)
    n, d = problem.rows.shape
    options |= {"loss": loss, "intercept": problem.intercept, "classes": problem.scores_per_term}
    return library.call(task, inputs, outputs, problem.dtype, n=n, d=d, **options)


def _on_cpu(in_kernel: Callable, elsewhere: Callable, *inputs: PyTree) -> PyTree:
    # Wrapped, since a module's bound method cannot be hashed while it holds arrays.
    return by_platform(*inputs, cpu=partial(in_kernel), default=partial(elsewhere))


def _product(task: str, rows: Any, vector: Array, size: int) -> Array:
    outputs = {"product": Like((size, *vector.shape[1:]), vector.dtype)}
    (n, d), inputs = rows.shape, row_arrays(rows) | {"vector": vector}
    if vector.ndim == 1:
        return library.call(task, inputs, outputs, rows.values.dtype, n=n, d=d)["product"]
    return library.call(f"{task}_classes", inputs, outputs, rows.values.dtype, n=n, d=d, classes=vector.shape[1])[
        "product"
    ]


class _KernelProducts(Rows):
    """With dense rows and classes, a product is one of two matrices, which XLA and the BLAS do better."""

    def times(self, coef: Array) -> Array:
        if coef.ndim > 1 and isinstance(self, DenseRows):
            return super().times(coef)  # type: ignore[safe-super]
        in_kernel = partial(_product, "times", self, size=self.shape[0])
        return _on_cpu(in_kernel, super().times, coef)  # type: ignore[safe-super]

    def transpose_times(self, factors: Array) -> Array:
        if (
            factors.ndim > 1 and isinstance(self, DenseRows) and not is_on_host()
        ):  # where the BLAS would leave threads spinning
            return super().transpose_times(factors)  # type: ignore[safe-super]
        in_kernel = partial(_product, "transpose_times", self, size=self.shape[1])
        return _on_cpu(in_kernel, super().transpose_times, factors)  # type: ignore[safe-super]


class _KernelCsrRows(_KernelProducts, CsrRows):
    def scatter(self, weights: Array, centre: Array) -> Array:
        def in_kernel(weights: Array, centre: Array) -> Array:
            inputs, (n, d) = row_arrays(self) | {"weights": weights, "centre": centre}, self.shape
            return library.call("scatter", inputs, {"scatter": centre}, self.values.dtype, n=n, d=d)["scatter"]

        return _on_cpu(in_kernel, super().scatter, weights, centre)


class _KernelDenseRows(_KernelProducts, DenseRows):
    pass


class _KernelSubproblem(LinearProblem):
    """Newton's subproblem alone, for the multinomial loss in a compiled program, where its values stay in JAX."""


class _KernelProblem(_KernelSubproblem):
    def survey(self, params: LinearParams, guess: tuple[Array, Array] | None = None) -> Survey:
        def in_kernel() -> Survey:
            inputs = {"coef": params.coef, "offset": params.intercept}
            if guess is not None:
                inputs |= {"guess": guess[0], "uses_guess": guess[1], "squared_norms": self.squared_norms}
            scores = Like((self.n, *params.intercept.shape), self.dtype)
            outputs = {"loss": Like((), self.dtype), "scores": scores, "derivatives": scores}
            found = call_on(self, "survey", inputs, outputs | {"gradient": params.coef, "slope": params.intercept})
            return Survey(
                found["loss"], found["scores"], found["derivatives"], LinearParams(found["gradient"], found["slope"])
            )

        return by_platform(cpu=in_kernel, default=partial(super().survey, params, guess))

    def derivatives_at(self, scores: Array) -> Array:
        if not is_on_host():
            return super().derivatives_at(scores)
        return call_on(self, "derivatives", {"scores": scores}, {"derivatives": scores})["derivatives"]

    def losses_gap(self, scores: Array, duals: Array, share: Array) -> Array:
        in_kernel = partial(self._loss_and_gap, scores=scores, duals=duals, share=share)
        return _on_cpu(lambda: in_kernel()["gap"], partial(super().losses_gap, scores, duals, share))

    def loss_at(self, scores: Array, towards: Array | None = None, share: Array | float = 0) -> Array:
        in_kernel = partial(self._loss_and_gap, scores=scores, towards=towards, share=xp.asarray(share, self.dtype))
        return _on_cpu(lambda: in_kernel()["loss"], partial(super().loss_at, scores, towards, share))

    def hessian(self, scores: Array, floor: Array, stride: Array | None = None) -> Array:
        def in_kernel(scores: Array, floor: Array) -> Array:
            inputs = {"scores": scores, "floor": floor * self.terms().usual_curvature()}
            inputs["stride"] = xp.asarray(1 if stride is None else stride, xp.int32)
            return call_on(self, "hessian", inputs, {"hessian": Like((self.size,) * 2, self.dtype)})["hessian"]

        return _on_cpu(in_kernel, partial(super().hessian, stride=stride), scores, floor)

    def _loss_and_gap(self, **inputs: Array | None) -> dict[str, Array]:
        outputs = dict.fromkeys(("loss", "gap"), Like((), self.dtype))
        return call_on(self, "loss_and_gap", inputs, outputs)


@quadratic.minimum.register
def _minimum(problem: _KernelSubproblem, model: Quadratic) -> Array:
    def in_kernel(model: Quadratic) -> Array:
        inputs = model._replace(box=None)._asdict() | dict(zip(("lower", "upper"), model.box or (), strict=False))
        return library.call("minimise", inputs, {"minimum": model.point}, problem.dtype)["minimum"]

    return _on_cpu(in_kernel, quadratic.minimise, model)


@lines.over_columns.register
def _over_columns(problem: _KernelProblem, model: lines.ColumnModel) -> lines.ColumnMinimum:
    in_kernel = partial(_over, "columns", problem, lines.ColumnMinimum(model.point, model.l1, model.point))
    return _on_cpu(in_kernel, partial(lines.over_columns.dispatch(LinearProblem), problem), model)


@lines.over_rows.register
def _over_rows(problem: _KernelProblem, model: lines.RowModel) -> lines.RowMinimum:
    like = lines.RowMinimum(model.point, xp.zeros(problem.rows.shape[1], problem.dtype), model.effort.most_visits)
    in_kernel = partial(_over, "rows", problem, like)
    return _on_cpu(in_kernel, partial(lines.over_rows.dispatch(LinearProblem), problem), model)


def _over(axis: str, problem: LinearProblem, like: PyTree, model: lines.RowModel | lines.ColumnModel) -> PyTree:
    inputs = model._asdict() | {"effort": None} | model.effort._asdict()
    return type(like)(**call_on(problem, f"over_{axis}", inputs, like._asdict()))


class _HostCsrRows(_KernelCsrRows, HostCsrRows):
    pass


class _HostDenseRows(_KernelDenseRows, HostDenseRows):
    pass


class _HostProblem(_KernelProblem, HostLinearProblem):
    pass


class _StreamedProblem(StreamedLinearProblem, _KernelProblem):
    def part(self, where: slice | np.ndarray, rows: Rows) -> LinearProblem:
        return accelerate(super().part(where, rows))


_ROWS: dict[type, type] = {
    CsrRows: _KernelCsrRows,
    DenseRows: _KernelDenseRows,
    HostCsrRows: _HostCsrRows,
    HostDenseRows: _HostDenseRows,
}


def accelerate(problem: Any) -> Any:
    """The same linear problem, with its full passes in the kernel."""
    if isinstance(problem, _KernelSubproblem):
        return problem
    if problem.is_streamed:
        return changed(problem, _StreamedProblem)
    kind = _HostProblem if is_on_host() else _KernelSubproblem if problem.class_count else _KernelProblem
    return changed(problem, kind, rows=changed(problem.rows, _ROWS[type(problem.rows)]))

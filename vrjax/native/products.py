"""A linear problem whose passes over all rows run in the kernel when they are compiled for a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.core.cpu_programs import by_platform
from vrjax.core.modules import recast
from vrjax.native import library
from vrjax.problems import lines, losses
from vrjax.problems.linear import LinearProblem
from vrjax.problems.linear_terms import LinearParams, Survey
from vrjax.problems.quadratic import Quadratic
from vrjax.problems.rows import CsrRows, DenseRows, Rows

# By exact type: a subclass may have changed the formula.
LOSSES = {*losses.BY_NAME.values(), losses.MovedHinge}


def row_arrays(rows: Any) -> dict[str, Array]:
    return {name: getattr(rows, name) for name in ("values", "columns", "offsets") if hasattr(rows, name)}


def call_on(problem: LinearProblem, task: str, inputs: dict[str, Any], outputs: dict[str, Any], **options: Any) -> Any:
    """`library.call`, with the problem's data and loss."""
    inputs = inputs | row_arrays(problem.rows) | {"targets": problem.targets, "weights": problem.weights}
    loss = type(problem.loss).__name__.lower()
    if isinstance(problem.loss, losses.ClippedQuadratic):
        loss = "margin" if problem.loss.targets == "binary" else "regression"
        inputs["width_and_cap"] = jnp.asarray(problem.loss.width_and_cap, problem.dtype)
    n, d = problem.rows.shape
    options |= {"loss": loss, "intercept": problem.intercept, "classes": problem.scores_per_term}
    return library.call(task, inputs, outputs, n=n, d=d, **options)


def _on_cpu(in_kernel: Callable, elsewhere: Callable, *inputs: Any) -> Any:
    # Wrapped, since a module's bound method cannot be hashed while it holds arrays.
    return by_platform(*inputs, cpu=partial(in_kernel), default=partial(elsewhere))


def _product(task: str, rows: Rows, vector: Array, size: int) -> Array:
    outputs = {"product": jax.ShapeDtypeStruct((size, *vector.shape[1:]), vector.dtype)}
    (n, d), inputs = rows.shape, row_arrays(rows) | {"vector": vector}
    if vector.ndim == 1:
        return library.call(task, inputs, outputs, n=n, d=d)["product"]
    assert isinstance(rows, CsrRows)
    return library.call(f"{task}_classes", inputs, outputs, n=n, d=d, classes=vector.shape[1])["product"]


class _KernelProducts(Rows):
    def times(self, coef: Array) -> Array:
        in_kernel = partial(_product, "times", self, size=self.shape[0])
        return _on_cpu(in_kernel, super().times, coef)  # type: ignore[safe-super]

    def transpose_times(self, factors: Array) -> Array:
        in_kernel = partial(_product, "transpose_times", self, size=self.shape[1])
        return _on_cpu(in_kernel, super().transpose_times, factors)  # type: ignore[safe-super]


class _KernelCsrRows(_KernelProducts, CsrRows):
    def scatter(self, weights: Array, centre: Array) -> Array:
        def in_kernel(weights: Array, centre: Array) -> Array:
            inputs, (n, d) = row_arrays(self) | {"weights": weights, "centre": centre}, self.shape
            return library.call("scatter", inputs, {"scatter": centre}, n=n, d=d)["scatter"]

        return _on_cpu(in_kernel, super().scatter, weights, centre)


class _KernelDenseRows(_KernelProducts, DenseRows):
    pass


class _KernelSubproblem(LinearProblem):
    """Newton's subproblem alone, for the multinomial loss, whose values stay in JAX."""

    def minimise(self, model: Quadratic) -> Array:
        def in_kernel(model: Quadratic) -> Array:
            return library.call("minimise", model._asdict(), {"minimum": model.point})["minimum"]

        return _on_cpu(in_kernel, super().minimise, model) if model.box is None else super().minimise(model)


class _KernelProblem(_KernelSubproblem):
    def survey(self, params: LinearParams, guess: tuple[Array, Array] | None = None) -> Survey:
        def in_kernel() -> Survey:
            inputs = {"coef": params.coef, "offset": params.intercept}
            if guess is not None:
                inputs |= {"guess": guess[0], "uses_guess": guess[1], "squared_norms": self.squared_norms}
            outputs = {"loss": params.intercept, "scores": self.targets, "derivatives": self.targets}
            found = call_on(self, "survey", inputs, outputs | {"gradient": params.coef, "slope": params.intercept})
            return Survey(
                found["loss"], found["scores"], found["derivatives"], LinearParams(found["gradient"], found["slope"])
            )

        return by_platform(cpu=in_kernel, default=partial(super().survey, params, guess))

    def losses_gap(self, scores: Array, duals: Array, share: Array) -> Array:
        in_kernel = partial(self._loss_and_gap, scores=scores, duals=duals, share=share)
        return _on_cpu(lambda: in_kernel()["gap"], partial(super().losses_gap, scores, duals, share))

    def loss_at(self, scores: Array, towards: Array | None = None, share: Array | float = 0) -> Array:
        in_kernel = partial(self._loss_and_gap, scores=scores, towards=towards, share=jnp.asarray(share, self.dtype))
        return _on_cpu(lambda: in_kernel()["loss"], partial(super().loss_at, scores, towards, share))

    def hessian(self, scores: Array, floor: Array) -> Array:
        def in_kernel(scores: Array, floor: Array) -> Array:
            outputs = {"hessian": jax.ShapeDtypeStruct((self.rows.shape[1] + 1,) * 2, self.dtype)}
            inputs = {"scores": scores, "floor": floor * self.terms().usual_curvature()}
            return call_on(self, "hessian", inputs, outputs)["hessian"]

        return _on_cpu(in_kernel, super().hessian, scores, floor)

    def minimise_over_columns(self, model: lines.ColumnModel) -> lines.ColumnMinimum:
        like = lines.ColumnMinimum(model.point, model.l1, model.point)
        return _on_cpu(partial(self._minimise_over, "columns", like), super().minimise_over_columns, model)

    def minimise_over_rows(self, model: lines.RowModel) -> lines.RowMinimum:
        like = lines.RowMinimum(model.point, jnp.zeros(self.rows.shape[1], self.dtype), model.effort.most_visits)
        return _on_cpu(partial(self._minimise_over, "rows", like), super().minimise_over_rows, model)

    def _minimise_over(self, axis: str, like: Any, model: Any) -> Any:
        inputs = model._replace(effort=None)._asdict() | model.effort._asdict()
        return type(like)(**call_on(self, f"over_{axis}", inputs, like._asdict()))

    def _loss_and_gap(self, **inputs: Array | None) -> dict[str, Array]:
        outputs = dict.fromkeys(("loss", "gap"), jax.ShapeDtypeStruct((), self.dtype))
        return call_on(self, "loss_and_gap", inputs, outputs)


def accelerate(problem: Any) -> LinearProblem:
    """The same linear problem, with its full passes in the kernel."""
    if isinstance(problem.rows, CsrRows):
        rows = recast(problem.rows, _KernelCsrRows)
    else:  # with classes it is a product of two matrices, which XLA does better
        rows = problem.rows if problem.class_count else recast(problem.rows, _KernelDenseRows)
    return recast(problem, _KernelSubproblem if problem.class_count else _KernelProblem, rows=rows)

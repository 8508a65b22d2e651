"""A linear problem whose passes over all rows run in the kernel when they are compiled for a CPU."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core.modules import recast
from vrjax.native import library
from vrjax.problems import losses
from vrjax.problems.linear import LinearParams, LinearProblem, Survey
from vrjax.problems.rows import CsrRows, DenseRows, Rows

# By exact type: a subclass may have changed the formula.
LOSSES = set(losses.BY_NAME.values()) - {losses.Multinomial}


def row_arrays(rows: Any) -> dict[str, Array]:
    return {name: getattr(rows, name) for name in ("values", "columns", "offsets") if hasattr(rows, name)}


def call_on(problem: LinearProblem, task: str, inputs: dict[str, Any], outputs: dict[str, Any], **options: Any) -> Any:
    """`library.call`, with the problem's data and loss."""
    inputs = inputs | row_arrays(problem.rows) | {"targets": problem.targets, "weights": problem.weights}
    loss = "logistic"
    if isinstance(problem.loss, losses.ClippedQuadratic):
        loss = "margin" if problem.loss.targets == "binary" else "regression"
        inputs["width_and_cap"] = jnp.asarray(problem.loss.width_and_cap, problem.dtype)
    n, d = problem.rows.shape
    return library.call(task, inputs, outputs, loss=loss, n=n, d=d, intercept=problem.intercept, **options)


def _product(task: str, rows: Rows, vector: Array, size: int) -> Array:
    if vector.ndim == 2:
        return jax.vmap(lambda column: _product(task, rows, column, size), in_axes=1, out_axes=1)(vector)
    outputs = {"product": jax.ShapeDtypeStruct((size,), vector.dtype)}
    n, d = rows.shape
    return library.call(task, row_arrays(rows) | {"vector": vector}, outputs, n=n, d=d)["product"]


class _KernelProducts(Rows):
    def times(self, coef: Array) -> Array:
        in_kernel = partial(_product, "times", self, size=self.shape[0])
        return lax.platform_dependent(coef, cpu=in_kernel, default=super().times)

    def transpose_times(self, factors: Array) -> Array:
        in_kernel = partial(_product, "transpose_times", self, size=self.shape[1])
        return lax.platform_dependent(factors, cpu=in_kernel, default=super().transpose_times)


class _KernelCsrRows(_KernelProducts, CsrRows):
    pass


class _KernelDenseRows(_KernelProducts, DenseRows):
    pass


class _KernelProblem(LinearProblem):
    def survey(self, params: LinearParams, guess: tuple[Array, Array] | None = None) -> Survey:
        def in_kernel() -> Survey:
            inputs = {"coef": params.coef, "offset": params.intercept}
            if guess is not None:
                inputs |= {"guess": guess[0], "uses_guess": guess[1], "squared_norms": self.squared_norms}
            outputs = {"loss": params.intercept, "scores": self.targets, "derivatives": self.targets}
            found = call_on(self, "survey", inputs, outputs | {"gradient": params.coef, "slope": params.intercept})
            return Survey(*(found[name] for name in outputs), LinearParams(found["gradient"], found["slope"]))

        return lax.platform_dependent(cpu=in_kernel, default=partial(super().survey, params, guess))

    def loss_and_gap(self, scores: Array, duals: Array) -> tuple[Array, Array]:
        def in_kernel(scores: Array, duals: Array) -> tuple[Array, ...]:
            outputs = dict.fromkeys(("loss", "gap"), jax.ShapeDtypeStruct((), self.dtype))
            return tuple(call_on(self, "loss_and_gap", {"scores": scores, "duals": duals}, outputs).values())

        return lax.platform_dependent(scores, duals, cpu=in_kernel, default=super().loss_and_gap)


def accelerate(problem: Any) -> LinearProblem:
    """The same linear problem, with its full passes in the kernel."""
    rows = recast(problem.rows, _KernelCsrRows if isinstance(problem.rows, CsrRows) else _KernelDenseRows)
    return recast(problem, _KernelProblem, rows=rows)

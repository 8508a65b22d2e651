"""Linear models as problems."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core import checks, control, kept, meshes, trees
from vrjax.core.checks import Scalar
from vrjax.core.devices import Devices
from vrjax.problems import duality, inputs, lines, penalties, placed, quadratic
from vrjax.problems.base import Assessment, Problem, Yardsticks, ratio, relative_excess
from vrjax.problems.hessians import largest_eigenvalue
from vrjax.problems.linear_terms import LinearParams, LinearTerms, Survey
from vrjax.problems.losses import Huber, Loss, Poisson, Squared, as_loss, defines
from vrjax.problems.penalties import Penalty
from vrjax.problems.rows import Rows

_MEDIAN_SAMPLE = 1023  # sorting all the targets would cost many passes


class LinearProblem(Problem):
    """Made by `linear_problem`."""

    rows: Rows
    targets: Array
    weights: Array | None  # with mean 1
    squared_norms: Array
    loss: Loss
    l1: Scalar = eqx.field(converter=partial(checks.number, "l1"))
    l2: Scalar = eqx.field(converter=partial(checks.number, "l2"))
    penalty: Penalty | None
    intercept: bool = eqx.field(static=True)
    class_count: int | None = eqx.field(static=True)  # only with a multiclass loss
    tilt: Array | None = None

    @property
    def n(self) -> int:
        return self.rows.shape[0]

    @property
    def dtype(self) -> Any:
        return self.squared_norms.dtype

    @property
    def scores_per_term(self) -> int:
        return self.class_count or 1

    @property
    def size(self) -> int:
        return (self.rows.shape[1] + 1) * self.scores_per_term

    @property
    def is_smooth(self) -> bool:
        return self.loss.smooth

    @property
    def is_convex(self) -> bool:
        return True

    @property
    def smoothness(self) -> Array:
        """The L_i. A non-smooth loss has none: its curvature counts as 1, which still says how to sample."""
        terms = self.terms()
        sizes = self._curvature_bounds() * (terms.squared_norms + int(self.intercept))
        return sizes if terms.weights is None else terms.weights * sizes

    def mean_smoothness(self) -> Array:
        terms, bounds = self.terms(), self._curvature_bounds()
        largest = jnp.max(bounds)

        def bound_on_hessian(direction: LinearParams) -> LinearParams:
            return terms.mean(bounds / largest * terms.weighted(lambda score, _: score, terms.scores(direction)))

        like = LinearParams(jnp.zeros(self.rows.shape[1], self.dtype), jnp.zeros((), self.dtype))
        return jnp.minimum(largest * largest_eigenvalue(bound_on_hessian, like), jnp.mean(self.smoothness))

    def initial_params(self, params: Any = None) -> LinearParams:
        outputs = () if self.class_count is None else (self.class_count,)
        shape = (self.rows.shape[1], *outputs)
        if params is None:
            return LinearParams(jnp.zeros(shape, self.dtype), jnp.full(outputs, self._first_intercept(), self.dtype))
        is_pair = isinstance(params, tuple) and len(params) == 2 and np.ndim(params[0]) > 0
        coef, intercept = params if is_pair else (params, np.zeros(outputs))
        if np.shape(coef) != shape or np.shape(intercept) != outputs:
            raise ValueError(
                f"params must be (coef, intercept) with shapes {shape} and {outputs}, "
                f"got {np.shape(coef)} and {np.shape(intercept)}."
            )
        return self.without_fixed(LinearParams(kept.asarray(coef, self.dtype), kept.asarray(intercept, self.dtype)))

    def terms(self, indices: Array | None = None) -> LinearTerms:
        """The f_i at these indices, or all of them."""
        columns = (self.targets, self.weights, self.squared_norms)
        targets, weights, norms = jax.tree.map(lambda c: c[slice(self.n) if indices is None else indices], columns)
        return LinearTerms(
            self.rows if indices is None else self.rows.take(indices),
            targets,
            weights,
            norms,
            self.loss,
            self.intercept,
        )

    def penalised(self, params: LinearParams) -> Array:
        return params.coef

    def with_penalised(self, params: LinearParams, part: Array) -> LinearParams:
        return LinearParams(part, params.intercept)

    def step_with_gain(self, params: LinearParams, gradient: Any, step_size: Array, gain: Any) -> LinearParams:
        moved = super().step_with_gain(params, gradient, step_size, gain)
        return moved if self.intercept else moved._replace(intercept=params.intercept)  # a kernel less on a GPU

    def without_fixed(self, params: LinearParams) -> LinearParams:
        return params if self.intercept else params._replace(intercept=jnp.zeros_like(params.intercept))

    def survey(self, params: LinearParams, guess: tuple[Array, Array] | None = None) -> Survey:
        """One pass over the rows. `guess` is a stand-in for the derivatives, and whether to use it."""
        terms = self.terms()
        scores = terms.scores(params)
        derivatives = terms.weighted(self.loss.derivative, scores)
        if guess is not None:
            # An empty row may never be drawn, but its best dual variable is known: the derivative.
            derivatives = jnp.where(guess[1] & (terms.squared_norms + int(self.intercept) > 0), guess[0], derivatives)
        return Survey(jnp.mean(terms.weighted(self.loss.value, scores)), scores, derivatives, terms.mean(derivatives))

    def losses_gap(self, scores: Array, duals: Array, share: Array) -> Array:
        """The mean of `f_i(z_i) + f_i*(c_i) - c_i z_i`, where c is this share of the duals."""
        terms, duals = self.terms(), share * duals
        losses, pairing = terms.weighted(self.loss.value, scores), (duals * scores).reshape(self.n, -1).sum(axis=1)
        if terms.weights is not None:
            duals = trees.scale_rows(1 / jnp.where(terms.weights > 0, terms.weights, 1), duals)
        return jnp.mean(losses + terms.weighted(self.loss.conjugate, duals) - pairing)

    def loss_at(self, scores: Array, towards: Array | None = None, share: Array | float = 0) -> Array:
        """The mean loss at the scores, or this share of the way from them towards others."""
        scores = scores if towards is None else scores + share * (towards - scores)
        return jnp.mean(self.terms().weighted(self.loss.value, scores))

    def hessian(self, scores: Array, floor: Array) -> Array:
        """Of the mean loss in the flat params, with each curvature at least the share `floor` of the largest."""
        terms = self.terms()
        bend = terms.curvatures(scores, floor)

        def gram(curvatures: Array) -> Array:
            border = int(self.intercept) * terms.mean(curvatures).flat()
            return jnp.pad(self.rows.gram(curvatures) / self.n, (0, 1)).at[-1].set(border).at[:, -1].set(border)

        def of_class(unit: Array) -> Array:
            return jax.vmap(gram, 1, 2)(bend(jnp.broadcast_to(unit, scores.shape)))

        if self.class_count is None:
            return gram(bend(jnp.ones_like(scores)))
        # A class at a time, since all the rows' own Hessians would take n x classes x classes.
        blocks = lax.map(of_class, jnp.eye(self.class_count, dtype=self.dtype))
        return blocks.swapaxes(0, 1).reshape(blocks.shape[1] * self.class_count, -1)

    def hessian_product(self, params: LinearParams, floor: Array | float = 0) -> Callable[[Any], LinearParams]:
        return self.terms().hessian_product(params, jnp.full(self.n, 1 / self.n, self.dtype), floor)

    def minimise(self, model: quadratic.Quadratic) -> Array:
        return quadratic.minimise(model)

    def minimise_over_columns(self, model: lines.ColumnModel) -> lines.ColumnMinimum:
        return lines.over_columns(self.rows, self.intercept, model)

    def minimise_over_rows(self, model: lines.RowModel) -> lines.RowMinimum:
        return lines.over_rows(self.rows, model)

    def mean_loss(self, params: LinearParams) -> Array:
        return self.survey(params).loss

    def mean_loss_and_gradient(self, params: LinearParams) -> tuple[Array, LinearParams]:
        survey = self.survey(params)
        return survey.loss, survey.gradient

    def all_derivatives(self, params: LinearParams) -> tuple[Array, LinearParams]:
        survey = self.survey(params)
        return survey.derivatives, survey.gradient

    def gradient_norms(self, params: LinearParams) -> Array:
        return self.terms().norms(self.survey(params).derivatives)

    @meshes.automatic("self", "params")
    def objective(self, params: Any) -> Array:
        return _objective(self, self.initial_params(params))

    @meshes.automatic("self", "params")
    def duality_gap(self, params: Any) -> Array:
        """An upper bound on `objective(params) - min F`; NaN unless there is a penalty, and it is built in."""
        with jax.debug_nans(False):  # a yardstick that is not needed is NaN
            return _gap(self, self.initial_params(params))

    def yardsticks(self) -> Yardsticks:
        if not self._has_dual() or self.penalty is not None:
            return super().yardsticks()
        params = self.initial_params()
        # Behind a barrier, or the compiler would work out all n losses itself, slowly.
        scores = jnp.broadcast_to(lax.optimization_barrier(params.intercept), (self.n, *params.intercept.shape))
        gradient_norm = control.only_if(
            jnp.logical_not(self._is_penalised()),
            lambda: trees.norm(self.survey(params).gradient),
            jnp.full((), jnp.nan, self.dtype),
        )
        return Yardsticks(self.loss_at(scores), gradient_norm)

    def assess(
        self, params: LinearParams, yardsticks: Yardsticks, duals: Array | None = None, known: Any = None
    ) -> Assessment:
        """`known` may also be the whole survey at `params`."""
        if not self._has_dual():
            known = (known.loss, known.gradient) if isinstance(known, Survey) else known
            return super().assess(params, yardsticks, known=known)
        penalised, terms = self._is_penalised(), self.terms()
        guess = None if duals is None else (duality.feasible(terms, duals), penalised | (not self.is_smooth))
        survey = known if isinstance(known, Survey) else self.survey(params, guess)
        penalty = duality.WholePenalty(*self.penalty_weights, self.penalty)
        gap = duality.gap(terms, params.coef, penalty, survey, self.losses_gap, duals is not None)
        objective, residual = survey.loss + self.penalty_value(params), trees.norm(survey.gradient)
        has_gap = penalised
        if duals is not None and not self.is_smooth:  # at a kink the gradient never vanishes
            of_duals = partial(duality.gap_without_penalty, terms, params.coef, survey, self.losses_gap)
            gap = control.only_if(~penalised, of_duals, gap)
            has_gap |= jnp.isfinite(gap)
        # The start's gap against the same dual point, so the error is at least (F - min F) / (F_start - min F).
        excess = relative_excess(gap, self.descent(yardsticks.objective, objective, gap), objective)
        error = jnp.where(has_gap, excess, ratio(residual, yardsticks.gradient_mapping))
        return Assessment(objective, jnp.where(has_gap, gap, jnp.nan), error)

    def least_descent(self, first_objective: Array) -> Array:
        # One outlier can make Huber's objective as large as it likes, and must not loosen the test.
        most = self.loss.delta**2 if isinstance(self.loss, Huber) else jnp.inf
        return super().least_descent(jnp.minimum(jnp.abs(first_objective), most).astype(self.dtype))

    def _first_intercept(self) -> Scalar:
        """For a loss of the residual, a central target, so that a shift of y changes neither the run nor tol."""
        if self.intercept and isinstance(self.loss, Poisson):  # the same for a change of y's unit
            return jnp.log(self.terms().usual_curvature())
        if not (self.intercept and isinstance(self.loss, Squared | Huber)):
            return 0.0
        terms = self.terms()
        weights = jnp.ones_like(terms.targets) if terms.weights is None else terms.weights
        if isinstance(self.loss, Squared):
            return jnp.mean(weights * terms.targets)
        totals = jnp.cumsum(weights)
        shares = (jnp.arange(_MEDIAN_SAMPLE, dtype=self.dtype) + 0.5) / _MEDIAN_SAMPLE
        return jnp.median(terms.targets[jnp.searchsorted(totals, shares * totals[-1])])

    def _curvature_bounds(self) -> Array:
        """One for all rows. For Poisson's loss it is an estimate for each, of its rate from the start to the end."""
        terms = self.terms()
        usual = terms.usual_curvature()
        if not isinstance(self.loss, Poisson):
            return usual
        return 2 * jnp.maximum(terms.targets, usual if self.intercept else jnp.maximum(usual, 1))

    def _has_dual(self) -> bool:
        return defines(self.loss, "conjugate") and penalties.is_built_in(self.penalty) and self.tilt is None

    def _is_penalised(self) -> Array:
        return jnp.logical_or(self.l1 > 0, self.l2 > 0) | (self.penalty is not None)


# Compiled whole, since JAX would keep a program for each of their operations, and for each shape.
@kept.jit
def _objective(problem: LinearProblem, params: LinearParams) -> Array:
    return problem.mean_loss(params) + problem.penalty_value(params)


@kept.jit
def _gap(problem: LinearProblem, params: LinearParams) -> Array:
    return problem.assess(params, problem.yardsticks()).gap


class SplitLinearProblem(LinearProblem):
    @property
    def devices(self) -> Devices:
        return self.rows.devices  # type: ignore[attr-defined]


def linear_problem(
    X: Any,
    y: Any,
    loss: str | Loss = "logistic",
    l1: Scalar = 0.0,
    l2: Scalar = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
    *,
    penalty: Penalty | None = None,
) -> LinearProblem:
    """`sum_i s_i loss(<a_i, coef> + intercept, y_i) / sum_i s_i + l2/2 ||coef||^2 + l1 ||coef||_1`.

    Args:
        X: The rows a_i: a NumPy, JAX, SciPy-sparse or JAX-sparse matrix. It is copied once, and sets the dtype.
            One that is committed to a device stays there. A JAX array whose rows are split over a mesh, even over
            several processes, is neither gathered nor copied, and gives a problem like those of `shard_rows`.
        y: One target a row. A binary loss takes the larger of two labels as +1.
        loss: The name of a loss in `vrjax.losses`, or a `Loss`.
        l1: The weight of the L1 penalty.
        l2: The weight of the L2 penalty.
        intercept: Whether to fit an intercept. It is never penalised. It starts at 0, or at the mean of y for the
            squared loss, about its median for Huber's, and at the log of its mean for Poisson's.
        sample_weight: The non-negative s_i; all 1 by default.
        penalty: One of `vrjax.penalties`, on `coef`, added to the other two.

    Examples:
        >>> problem = vr.linear_problem([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0], "squared", intercept=True)
        >>> coef, intercept = vr.solve(problem).params
        >>> print(f"y = {coef[0]:.1f} x + {intercept:.1f}")
        y = 2.0 x + 1.0
    """
    loss, (l1, l2, penalty) = as_loss(loss), penalties.split(l1, l2, penalty)
    others = loss, l1, l2, penalty, bool(intercept)
    with meshes.unset():
        if devices := Devices.holding(X):
            return _on_mesh(X, y, sample_weight, devices, *meshes.with_automatic_axes(others))
        with nullcontext() if (device := placed.home(X)) is None else jax.default_device(device):
            rows, squared_norms = inputs.as_rows(X)
            n, dtype = rows.shape[0], squared_norms.dtype
            targets, classes = inputs.as_targets(y, loss, n, dtype)
            inputs.require_room_for_model(rows.shape, classes, dtype)
            weights = None if sample_weight is None else inputs.as_weights(sample_weight, n, dtype)
        return placed.committed(LinearProblem(rows, targets, weights, squared_norms, *others, classes), device)


def _on_mesh(X: Array, y: Any, sample_weight: Any, devices: Devices, loss: Loss, *others: Any) -> LinearProblem:
    rows, squared_norms = placed.as_rows(X, devices)
    n, dtype = rows.n, squared_norms.dtype
    targets, classes = placed.as_targets(y, loss, n, dtype, devices)
    inputs.require_room_for_model(rows.shape, classes, dtype)
    weights = None if sample_weight is None else placed.as_weights(sample_weight, n, dtype, devices)
    fields: Any = rows, targets, weights, squared_norms, loss, *others, classes
    return SplitLinearProblem(*fields)

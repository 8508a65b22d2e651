"""Linear models as problems."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax

from vrjax.backends.runtime import cache, meshes
from vrjax.backends.runtime.devices import Devices
from vrjax.core import arrays, control, trees
from vrjax.core.arrays import xp
from vrjax.core.checks import Scalar
from vrjax.core.modules import Plain, changed
from vrjax.core.trees import PyTree
from vrjax.problems import duality, host_rows, penalties
from vrjax.problems.assessment import Assessment, Baseline, ratio, relative_excess
from vrjax.problems.base import Problem
from vrjax.problems.hessians import largest_eigenvalue
from vrjax.problems.linear_terms import LinearParams, LinearTerms, Survey
from vrjax.problems.losses import Huber, Loss, Poisson, Squared, defines
from vrjax.problems.penalties import Penalty
from vrjax.problems.rows import Rows, sample_of

_MEDIAN_SAMPLE = 1023  # sorting all the targets would cost many passes


class LinearProblem(Problem):
    """Made by `linear_problem`."""

    rows: Rows
    targets: Array
    weights: Array | None  # with mean 1
    squared_norms: Array
    loss: Loss
    l1: Scalar = eqx.field(converter=partial(penalties.checked_weight, "l1"))
    l2: Scalar = eqx.field(converter=partial(penalties.checked_weight, "l2"))
    penalty: Penalty | None
    intercept: bool = eqx.field(static=True)
    class_count: int | None = eqx.field(static=True)  # only with a multiclass loss
    tilt: Array | None = None

    @property
    def n(self) -> int:
        return self.rows.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.squared_norms.dtype

    @property
    def scores_per_term(self) -> int:
        return self.class_count or 1

    @property
    def size(self) -> int:
        return (self.rows.shape[1] + 1) * self.scores_per_term

    @property
    def bytes_of_a_pass(self) -> int:
        return 4 * self.n * self.scores_per_term * self.dtype.itemsize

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
        largest = xp.max(bounds)

        def bound_on_hessian(direction: LinearParams) -> LinearParams:
            return terms.mean(bounds / largest * terms.weighted(terms.scores(direction)))

        like = LinearParams(xp.zeros(self.rows.shape[1], self.dtype), xp.zeros((), self.dtype))
        return xp.minimum(largest * largest_eigenvalue(bound_on_hessian, like), xp.mean(self.smoothness))

    def initial_params(self, params: PyTree = None) -> LinearParams:
        outputs = () if self.class_count is None else (self.class_count,)
        shape = (self.rows.shape[1], *outputs)
        if params is None:
            return LinearParams(xp.zeros(shape, self.dtype), xp.full(outputs, self._first_intercept(), self.dtype))
        is_pair = isinstance(params, tuple) and len(params) == 2 and np.ndim(params[0]) > 0
        coef, intercept = params if is_pair else (params, np.zeros(outputs))
        if np.shape(coef) != shape or np.shape(intercept) != outputs:
            raise ValueError(
                f"params must be (coef, intercept) with shapes {shape} and {outputs}, "
                f"got {np.shape(coef)} and {np.shape(intercept)}."
            )
        return self.without_fixed(LinearParams(cache.asarray(coef, self.dtype), cache.asarray(intercept, self.dtype)))

    def terms(self, indices: Array | None = None) -> LinearTerms:
        """The f_i at these indices, or all of them."""
        where = slice(self.n) if indices is None else indices
        targets, norms = self.targets[where], self.squared_norms[where]
        weights = None if self.weights is None else self.weights[where]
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

    def step_with_gain(
        self, params: LinearParams, gradient: LinearParams, step_size: Array, gain: Array | list[Array]
    ) -> LinearParams:
        moved = super().step_with_gain(params, gradient, step_size, gain)
        return moved if self.intercept else moved._replace(intercept=params.intercept)  # a kernel less on a GPU

    def without_fixed(self, params: LinearParams) -> LinearParams:
        return params if self.intercept else params._replace(intercept=xp.zeros_like(params.intercept))

    def survey(self, params: LinearParams, guess: tuple[Array, Array] | None = None) -> Survey:
        """One pass over the rows. `guess` is a stand-in for the derivatives, and whether to use it."""
        terms = self.terms()
        scores = terms.scores(params)
        derivatives = terms.at("derivative", scores)
        if guess is not None:
            # An empty row may never be drawn, but its best dual variable is known: the derivative.
            derivatives = xp.where(guess[1] & (terms.squared_norms + int(self.intercept) > 0), guess[0], derivatives)
        return Survey(xp.mean(terms.at("value", scores)), scores, derivatives, terms.mean(derivatives))

    def losses_gap(self, scores: Array, duals: Array, share: Array) -> Array:
        """The mean of `f_i(z_i) + f_i*(c_i) - c_i z_i`, where c is this share of the duals."""
        terms, duals = self.terms(), share * duals
        losses, pairing = terms.at("value", scores), (duals * scores).reshape(self.n, -1).sum(axis=1)
        if terms.weights is not None:
            duals = trees.scale_rows(1 / xp.where(terms.weights > 0, terms.weights, 1), duals)
        return xp.mean(losses + terms.at("conjugate", duals) - pairing)

    def loss_at(self, scores: Array, towards: Array | None = None, share: Array | float = 0) -> Array:
        """The mean loss at the scores, or this share of the way from them towards others."""
        scores = scores if towards is None else scores + share * (towards - scores)
        return xp.mean(self.terms().at("value", scores))

    def derivatives_at(self, scores: Array) -> Array:
        return self.terms().at("derivative", scores)

    def hessian(self, scores: Array, floor: Array, stride: Array | None = None) -> Array:
        """Of the mean loss in the flat params, with each curvature at least the share `floor` of the largest.

        With a `stride`, it is that of one row in so many.
        """
        terms, places = self.terms(), xp.arange(self.n, dtype=xp.int32)
        bend, count = terms.curvatures(scores, floor), self.n if stride is None else self.n // stride

        def gram(curvatures: Array) -> Array:
            if stride is not None:
                curvatures *= (sample_of(places // stride, stride) == places) & (places < count * stride)
            border = int(self.intercept) * terms.combine(curvatures, xp.ones_like(curvatures)).flat()
            inner = xp.concatenate([self.rows.gram(curvatures), border[:-1, None]], axis=1)
            return xp.concatenate([inner, border[None]]) / xp.asarray(count, self.dtype)

        def of_class(unit: Array) -> Array:
            return xp.moveaxis(control.each(gram, bend(xp.broadcast_to(unit, scores.shape)).T, at_once=True), 0, 2)

        if self.class_count is None:
            return gram(bend(xp.ones_like(scores)))
        # A class at a time, since all the rows' own Hessians would take n x classes x classes.
        blocks = control.each(of_class, xp.eye(self.class_count, dtype=self.dtype))
        return blocks.swapaxes(0, 1).reshape(blocks.shape[1] * self.class_count, -1)

    def hessian_product(self, params: LinearParams, floor: Array | float = 0) -> Callable[[LinearParams], LinearParams]:
        return self.terms().hessian_product(params, xp.full(self.n, 1 / self.n, self.dtype), floor)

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
    def objective(self, params: PyTree) -> Array:
        return objective_of(self, self.initial_params(params))

    @meshes.automatic("self", "params")
    def duality_gap(self, params: PyTree) -> Array:
        """An upper bound on `objective(params) - min F`; NaN unless the problem has a built-in penalty."""
        with jax.debug_nans(False):  # a baseline that is not needed is NaN
            return gap_of(self, self.initial_params(params))

    def baseline(self) -> Baseline:
        if not self._has_dual() or self.penalty is not None:
            return super().baseline()
        params = self.initial_params()
        # Behind a barrier, or the compiler would work out all n losses itself, slowly.
        intercept = params.intercept if arrays.is_on_host() else lax.optimization_barrier(params.intercept)
        scores = xp.broadcast_to(intercept, (self.n, *params.intercept.shape))
        gradient_norm = control.only_if(
            ~self.is_penalised,
            lambda: trees.norm(self.survey(params).gradient),
            xp.full((), xp.nan, self.dtype),
        )
        return Baseline(self.loss_at(scores), gradient_norm)

    def assess(
        self, params: LinearParams, baseline: Baseline, duals: Array | None = None, known: PyTree = None
    ) -> Assessment:
        """`known` may also be the whole survey at `params`."""
        if not self._has_dual():
            known = (known.loss, known.gradient) if isinstance(known, Survey) else known
            return super().assess(params, baseline, known=known)
        penalised, terms = self.is_penalised, self.terms()
        guess = None if duals is None else (duality.feasible(terms, duals), penalised | (not self.is_smooth))
        survey = known if isinstance(known, Survey) else self.survey(params, guess)
        penalty = duality.WholePenalty(*self.penalty_weights, self.penalty)
        gap = duality.gap(terms, params.coef, penalty, survey, self, duals is not None)
        objective, residual = survey.loss + self.penalty_value(params), trees.norm(survey.gradient)
        has_gap = penalised
        if duals is not None and not self.is_smooth:  # at a kink the gradient never vanishes
            of_duals = partial(duality.gap_without_penalty, terms, params.coef, survey, self)
            gap = control.only_if(~penalised, of_duals, gap)
            has_gap |= xp.isfinite(gap)
        # The start's gap against the same dual point, so the error is at least (F - min F) / (F_start - min F).
        excess = relative_excess(gap, self.descent(baseline.objective, objective, gap), objective)
        error = xp.where(has_gap, excess, ratio(residual, baseline.gradient_mapping))
        return Assessment(objective, xp.where(has_gap, gap, xp.nan), error)

    def least_descent(self, first_objective: Array) -> Array:
        # One outlier can make Huber's objective as large as it likes, and must not loosen the test.
        most = self.loss.delta**2 if isinstance(self.loss, Huber) else xp.inf
        return super().least_descent(xp.minimum(xp.abs(first_objective), most).astype(self.dtype))

    def on_host(self) -> "LinearProblem":
        own = arrays.in_numpy(self)
        return changed(own, HostLinearProblem, rows=host_rows.on_host(own.rows))

    def _first_intercept(self) -> Scalar:
        """For a loss of the residual, a central target, so that a shift of y changes neither the run nor tol."""
        if self.intercept and isinstance(self.loss, Poisson):  # the same for a change of y's unit
            return xp.log(self.terms().usual_curvature())
        if not (self.intercept and isinstance(self.loss, Squared | Huber)):
            return 0.0
        terms = self.terms()
        weights = xp.ones_like(terms.targets) if terms.weights is None else terms.weights
        if isinstance(self.loss, Squared):
            return xp.mean(weights * terms.targets)
        totals = xp.cumsum(weights)
        shares = (xp.arange(_MEDIAN_SAMPLE, dtype=self.dtype) + 0.5) / _MEDIAN_SAMPLE
        return xp.median(terms.targets[xp.minimum(xp.searchsorted(totals, shares * totals[-1]), self.n - 1)])

    def _curvature_bounds(self) -> Array:
        """One for all rows. For Poisson's loss it is an estimate for each, of its rate from the start to the end."""
        terms = self.terms()
        usual = terms.usual_curvature()
        if not isinstance(self.loss, Poisson):
            return usual
        return 2 * xp.maximum(terms.targets, usual if self.intercept else xp.maximum(usual, 1))

    def _has_dual(self) -> bool:
        return defines(self.loss, "conjugate") and penalties.is_built_in(self.penalty) and self.tilt is None


class HostLinearProblem(LinearProblem, Plain):
    """Its arrays are NumPy's. Use it inside `arrays.on_host()`."""

    @property
    def terms_at_once(self) -> int:
        return 2**12


# Compiled whole, since JAX would keep a program for each of their operations, and for each shape.
@cache.jit
def objective_of(problem: LinearProblem, params: LinearParams) -> Array:
    return problem.mean_loss(params) + problem.penalty_value(params)


@cache.jit
def gap_of(problem: LinearProblem, params: LinearParams) -> Array:
    return problem.assess(params, problem.baseline()).gap


class SplitLinearProblem(LinearProblem):
    @property
    def devices(self) -> Devices:
        return self.rows.devices  # type: ignore[attr-defined]

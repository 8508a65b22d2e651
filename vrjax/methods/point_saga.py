"""Point-SAGA."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import equinox as eqx
import jax
from jax import Array

from vrjax.core import trees
from vrjax.core.arrays import xp
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.gradients.base import Smoothness
from vrjax.gradients.requirements import require_fixed_sampler, require_l2_only
from vrjax.gradients.saga import corrected
from vrjax.gradients.table import Table
from vrjax.methods.parts.average import Average
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.stochastic import StepSize, StochasticMethod, StochasticState, as_sampler
from vrjax.problems.assessment import Assessment, Baseline
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.linear_terms import LinearTerms
from vrjax.problems.losses import defines
from vrjax.samplers import Sampler


class PointSagaState(StochasticState):
    table: Table
    average: Average | None


class PointSaga(StochasticMethod[Problem, PointSagaState]):
    has_even_steps = True

    initial_table: Literal["zero", "gradient"] | None = eqx.field(static=True)
    average: bool | None = eqx.field(static=True)
    prox: Callable[[PyTree, PyTree, Array], PyTree] | None = eqx.field(static=True)

    def check(self, problem: Problem) -> None:
        if isinstance(problem, LinearProblem):
            require_prox(self, problem)
            if self.prox is not None:
                raise ValueError(
                    "prox= is only for a finite_sum. A linear problem takes its prox from the loss's prox_derivative."
                )
        elif self.prox is None:
            raise ValueError("point_saga needs the prox of each term. Pass it as prox=, or use saga.")
        if problem.shares.l2 is not None:
            raise ValueError(
                "point_saga folds one l2 into each term's prox, and cannot take one for each leaf. Use saga."
            )
        require_l2_only(self.name, problem)
        require_fixed_sampler(self.name, self.sampler)
        super().check(problem)

    def theory_step_size(self, smoothness: Smoothness) -> Array:
        problem, n, size = smoothness.problem, float(smoothness.problem.n), smoothness.of_batch()
        # The paper needs mu > 0. Without it, take the mu at which acceleration begins to pay.
        mu = xp.where(problem.strong_convexity > 0, problem.strong_convexity, size / n)
        if not problem.is_smooth:
            # Theorem 7, with R^2 = 2 F(0) / mu and the rows' norms for B.
            return xp.sqrt(2 * problem.baseline().objective / (mu * size * n))
        # Theorem 5's step, rearranged so that nothing cancels.
        return 2 / (mu * (xp.sqrt((n - 1) ** 2 + 4 * n * (size + mu) / mu) + n - 1))

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> PointSagaState:
        setup = self.start(problem, key, params)
        setup.is_warm = setup.is_warm if self.initial_table is None else self.initial_table == "gradient"
        averages = not problem.is_smooth if self.average is None else self.average
        return setup.state(
            PointSagaState, table=setup.table(), average=Average.of(setup.start.params) if averages else None
        )

    def step(self, problem: Problem, state: PointSagaState) -> tuple[PointSagaState, Info]:
        found, step_size = self.drawn(problem, state), self.step_size_at(state, state.clock)
        batch, drifted = found.batch, problem.prox_step(state.params, state.table.mean, step_size)
        old, gains = state.table.at(batch.indices), batch.weights * problem.gain(step_size)
        if isinstance(batch.terms, LinearTerms):
            derivatives = batch.terms.implicit_derivatives(drifted, old, gains, batch.weights * step_size)
        else:
            derivatives = jax.vmap(partial(self._through_prox, problem, drifted))(batch.terms.examples, old, gains)  # type: ignore[attr-defined]
        gradient, table, _ = corrected(state.table, batch, derivatives)
        params = problem.prox_step(state.params, gradient, step_size)
        state, info = self.stepped(state, found, step_size, params=params, table=table)
        average = state.average and state.average.include(params, 1 / state.clock.steps_as(problem.dtype))
        return changed(state, average=average), info

    def _through_prox(self, problem: Problem, params: PyTree, example: PyTree, old: PyTree, gain: Array) -> PyTree:
        assert self.prox is not None
        moves, gain = gain > 0, xp.where(gain > 0, gain, 1)  # a schedule's step of 0 shows no gradient
        before = trees.add_scaled(params, gain, old)
        after = problem.initial_params(self.prox(problem.model(before), example, gain))
        return trees.select(moves, trees.scale(1 / gain, trees.subtract(before, after)), old)

    def solution(self, problem: Problem, state: PointSagaState) -> PyTree:
        if state.average is None:
            return state.params
        if self.average:
            return state.average.mean
        last_is_better = problem.objective(state.params) < problem.objective(state.average.mean)
        return trees.select(last_is_better, state.params, state.average.mean)

    def assess(self, problem: Problem, state: PointSagaState, baseline: Baseline) -> Assessment:
        return problem.assess(self.solution(problem, state), baseline, state.table.entries)


def require_prox(method: StochasticMethod, problem: LinearProblem) -> None:
    if not defines(problem.loss, "prox_derivative"):
        raise ValueError(f"{method.name} needs the prox of each term, and this loss has none. Use saga.")


def point_saga(
    step_size: StepSize = None,
    sampler: Sampler | None = None,
    *,
    initial_table: Literal["zero", "gradient"] | None = None,
    average: bool | None = None,
    prox: Callable[[PyTree, PyTree, Array], PyTree] | None = None,
) -> PointSaga:
    """Point-SAGA (Defazio, 2016): SAGA with each gradient taken at the new point, through the term's prox:

        z = x + step_size * (g_i - mean(g));   x <- prox_i(z);   g_i <- (z - x) / step_size

    The L2 penalty is folded into the prox and kept out of the table, as in the author's code; the paper's proof has
    it inside the terms. Smooth, strongly convex problems take O((n + sqrt(n L / mu)) log(1/eps)) steps. On
    non-smooth ones, the mean iterate's squared error falls as 1/k.

    Paper: <https://proceedings.neurips.cc/paper/2016/file/4f6ffe13a5d75b2d6a3923922b3922e5-Paper.pdf>

    Args:
        step_size: A number or an optax schedule. The default is that of the paper's Theorem 5, or for a
            non-smooth loss Theorem 7.
        sampler: Uniform by default. With another, term i takes the step `step_size / (n p_i)`.
        initial_table: "gradient" costs a pass. The default is "zero", unless `init` is given `params`.
        average: Whether `solve` returns the mean of the iterates, or the last. By default a non-smooth problem
            gets whichever has the lower objective, and a smooth one the last.
        prox: For a `finite_sum`: `prox(params, example, step)` minimises
            `step * loss_fn(x, example) + ||x - params||^2 / 2` over x.

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.point_saga())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    if initial_table not in (None, "zero", "gradient"):
        raise ValueError(f'initial_table must be "zero" or "gradient", got {initial_table!r}.')
    return PointSaga(step_size, as_sampler(sampler), 1, initial_table, average, prox)

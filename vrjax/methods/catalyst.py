"""Catalyst."""

from dataclasses import replace
from typing import Any

import equinox as eqx
from jax import Array

from vrjax.core import checks, trees
from vrjax.core.arrays import xp
from vrjax.core.checks import Scalar
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.gradients.requirements import require_smooth
from vrjax.methods.parts.base import Info, Method, State, Traits
from vrjax.methods.saga import Saga
from vrjax.methods.sdca import Sdca
from vrjax.methods.svrg import Svrg
from vrjax.problems.assessment import Assessment, Baseline
from vrjax.problems.base import Problem


class CatalystState(State):
    rest: PyTree  # the inner method's state, without the params and the clock
    kappa: Array
    alpha: Array
    centre: PyTree
    previous: PyTree  # the outer iterate before the last
    steps_left: Array

    @property
    def inner(self) -> PyTree:
        return replace(self.rest, params=self.params, clock=self.clock)

    def with_inner(self, inner: Any, steps: Array | int) -> "CatalystState":
        rest = replace(inner, params=None, clock=None)
        return replace(self, params=inner.params, clock=inner.clock, rest=rest, steps_left=self.steps_left - steps)


class Catalyst(Method[Problem, CatalystState]):
    inner: Any
    kappa: Scalar | None = eqx.field(converter=checks.optional("kappa", positive=True))
    restart: bool = eqx.field(static=True, converter=bool)

    @property
    def name(self) -> str:
        return f"catalyst({self.inner.name})"

    @property
    def traits(self) -> Traits:
        return self.inner.traits

    def check(self, problem: Problem) -> None:
        if not isinstance(self.inner, Sdca):
            require_smooth(self.inner.name, problem)
        self.inner.check(changed(problem, l2=1.0))

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> CatalystState:
        self.check(problem)
        mu, kappa = problem.strong_convexity, self.kappa
        if kappa is None:
            smoothness = self.inner.smoothness(problem, self.inner.start_sampler(problem))
            balanced = smoothness.of_batch() / (problem.n / self.inner.batch_size + 1)
            kappa = xp.where(balanced > mu, balanced - mu, balanced)
        kappa, centre = xp.asarray(kappa, problem.dtype), problem.penalised(problem.initial_params(params))
        inner = self.inner.init(problem.anchored(kappa, centre), key, params)
        alpha = xp.where(mu > 0, xp.sqrt(mu / (mu + kappa)), 1)
        rest = replace(inner, params=None, clock=None)
        return CatalystState(
            inner.params, inner.clock, rest, kappa, alpha, centre, centre, self._length(problem, inner)
        )

    def begin_round(self, problem: Problem, state: CatalystState, due: Array) -> CatalystState:
        """Extrapolate the centre from the last two inner solutions, and start the next one there."""
        x, alpha = problem.penalised(state.params), state.alpha
        excess = problem.strong_convexity / (problem.strong_convexity + state.kappa) - alpha**2
        next_alpha = (excess + xp.sqrt(excess**2 + 4 * alpha**2)) / 2
        move, beta = trees.subtract(x, state.previous), alpha * (1 - alpha) / (alpha**2 + next_alpha)
        if self.restart:
            uphill = trees.dot(trees.subtract(state.centre, x), move) > 0
            beta, next_alpha = xp.where(uphill, 0, beta), xp.where(uphill, 1, next_alpha)
        centre = trees.add_scaled(x, beta, move)
        old = state.params, alpha, state.centre, state.previous, state.steps_left
        new = problem.with_penalised(state.params, centre), next_alpha, centre, x, self._length(problem, state.rest)
        params, alpha, centre, previous, steps_left = trees.select(due, new, old)
        return replace(state, params=params, alpha=alpha, centre=centre, previous=previous, steps_left=steps_left)

    def step(self, problem: Problem, state: CatalystState) -> tuple[CatalystState, Info]:
        state = self.begin_round(problem, state, state.steps_left == 0)
        inner, info = self.inner.step(problem.anchored(state.kappa, state.centre), state.inner)
        return state.with_inner(inner, 1), info

    def step_within_epoch(self, problem: Problem, state: CatalystState) -> tuple[CatalystState, Info]:
        inner, info = self.inner.step_within_epoch(problem.anchored(state.kappa, state.centre), state.inner)
        return state.with_inner(inner, 1), info

    def resumed(self, problem: Problem, state: CatalystState) -> CatalystState:
        return state.with_inner(self.inner.resumed(problem.anchored(state.kappa, state.centre), state.inner), 0)

    def least_evaluations(self, problem: Problem) -> int:
        return self.inner.least_evaluations(problem)

    def assess(self, problem: Problem, state: CatalystState, baseline: Baseline) -> Assessment:
        return self.inner.assess(problem, state.inner, baseline)

    def _length(self, problem: Problem, inner: Any) -> Array:
        if isinstance(self.inner, Svrg):
            return self.inner.next_epoch_length(problem, inner)
        return xp.int32(-(-problem.n // self.inner.batch_size))


def catalyst(inner: Method, kappa: Scalar | None = None, *, restart: bool = True) -> Catalyst:
    """Catalyst (Lin, Mairal and Harchaoui, 2015): Nesterov's acceleration around another method:

        x_k = one pass of `inner` (one epoch of svrg) on F(x) + kappa/2 ||x - y||^2, from y
        y = x_k + beta_k (x_k - x_{k-1})

    With inner solves that are accurate enough, it takes O((n + sqrt(n L / mu)) log(1/eps)) steps, up to a logarithm.
    One pass is the authors' practice, not their proof. It pays when L / mu is well above n, and it lets sdca solve
    problems with l2 = 0.

    Paper: <https://arxiv.org/abs/1506.02186>

    Args:
        inner: `sdca()`, `saga()` or `svrg()`, with any of their settings.
        kappa: The default is L / (m + 1) - mu for m steps a pass, or L / (m + 1) where that is not positive.
        restart: Drop the momentum whenever it points uphill (O'Donoghue and Candès, 2015).

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.catalyst(vr.saga()))
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    if not isinstance(inner, Sdca | Saga | Svrg):
        raise TypeError(
            f"catalyst's inner method must be sdca(), saga() or svrg(); got {getattr(inner, 'name', inner)}."
        )
    if getattr(inner, "average", False):
        raise ValueError("catalyst sets where each epoch starts, so svrg cannot have average=True inside it.")
    return Catalyst(inner, kappa, restart)

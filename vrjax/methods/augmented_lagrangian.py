"""The method of multipliers (Rockafellar, 1976), the default for the hinge loss where SDCA does not suit.

It rounds the hinge's corner off, and has a Newton method take steps on that smooth problem. Each time those have
nearly settled, it moves every row's margin by the row's multiplier, which undoes the rounding in the limit. So the
hinge gets all that the Newton methods can do: an intercept, L1, a box and raw columns.
"""

from jax import Array

from vrjax.core import control
from vrjax.core.arrays import xp
from vrjax.core.modules import Plain, changed
from vrjax.core.trees import PyTree
from vrjax.methods.newton import NewtonMethod, NewtonState
from vrjax.methods.parts.base import Info, Method, State, Traits
from vrjax.problems import duality
from vrjax.problems.assessment import Assessment, Baseline
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.losses import Hinge, MovedHinge

_FIRST_WIDTH, _NARROWING = 2.0, 0.3
_LEAST_WIDTH = {"float64": 1e-3, "float32": 3e-2}  # a multiplier has the rounding of a score, over the width
_FEW_STEPS = 10  # a smooth problem that takes fewer is followed by a narrower one
_SETTLED = 0.03  # a step's gain, over what the multipliers' move is worth


class AugmentedLagrangianState(State, Plain):
    rest: PyTree  # the inner method's state, without the params and the clock
    duals: Array  # the multipliers, as the rows' derivatives
    width: Array
    steps: Array  # since those last changed

    @property
    def inner(self) -> NewtonState:
        return changed(self.rest, params=self.params, clock=self.clock)

    def with_inner(self, inner: NewtonState) -> "AugmentedLagrangianState":
        return changed(self, params=inner.params, clock=inner.clock, rest=changed(inner, params=None, clock=None))


class AugmentedLagrangian(Method[LinearProblem, AugmentedLagrangianState]):
    inner: NewtonMethod  # a NewtonMethod

    @property
    def name(self) -> str:
        return f"augmented_lagrangian({self.inner.name})"

    @property
    def traits(self) -> Traits:
        inner = self.inner.traits  # whose others hold only of the smoothed problem
        return Traits(
            runs_on_host=True,
            can_stream=inner.can_stream,
            can_unroll=inner.can_unroll,
            reads_columns=inner.reads_columns,
        )

    def check(self, problem: Problem) -> None:
        if not isinstance(problem, LinearProblem) or type(problem.loss) is not Hinge:
            raise ValueError(
                "augmented_lagrangian needs a linear problem with the hinge loss. Leave out the method, and solve "
                "will choose one."
            )
        self.inner.check(changed(problem, loss=MovedHinge()))

    def least_evaluations(self, problem: Problem) -> int:
        return problem.n

    def init(self, problem: LinearProblem, key: Array, params: PyTree | None = None) -> AugmentedLagrangianState:
        self.check(problem)
        duals, width = xp.zeros(problem.n, problem.dtype), xp.full((), _FIRST_WIDTH, problem.dtype)
        inner = self.inner.init(_smoothed(problem, duals, width), key, params)
        return AugmentedLagrangianState(None, inner.clock, None, duals, width, xp.int32(0)).with_inner(inner)

    def step(self, problem: LinearProblem, state: AugmentedLagrangianState) -> tuple[AugmentedLagrangianState, Info]:
        inner, info = self.inner.step(_smoothed(problem, state.duals, state.width), state.inner)
        # Rows cross the corner at every step, so the model earns trust more slowly than on a smooth loss.
        inner = changed(inner, floor=xp.maximum(inner.floor, state.rest.floor / 4))
        before, after = (one.survey.loss + problem.penalty_value(one.params) for one in (state.inner, inner))
        move = inner.survey.derivatives - state.duals
        worth = state.width / 2 * xp.mean(move * _unweighted(problem, move))
        is_settled = before - after <= _SETTLED * worth + 8 * xp.finfo(problem.dtype).eps * after
        is_due, taken = is_settled & (info.step_size >= 1), changed(state.with_inner(inner), steps=state.steps + 1)

        def renewed() -> AugmentedLagrangianState:
            width = xp.where(state.steps < _FEW_STEPS, _NARROWING * state.width, state.width)
            width = xp.maximum(width, _LEAST_WIDTH[problem.dtype.name])
            changes = {"duals": inner.survey.derivatives, "clock": inner.clock.tick(problem.n, 0)}
            return self.resumed(problem, changed(taken, width=width, steps=xp.int32(0), **changes))

        evaluations = info.evaluations + xp.where(is_due, problem.n, 0).astype(xp.int32)
        return control.only_if(is_due, renewed, taken), info._replace(evaluations=evaluations)

    def assess(self, problem: LinearProblem, state: AugmentedLagrangianState, baseline: Baseline) -> Assessment:
        return problem.assess(state.params, baseline, state.duals)

    def resumed(self, problem: LinearProblem, state: AugmentedLagrangianState) -> AugmentedLagrangianState:
        state = changed(state, duals=duality.feasible(problem.terms(), state.duals))
        return state.with_inner(self.inner.resumed(_smoothed(problem, state.duals, state.width), state.inner))


def _unweighted(problem: LinearProblem, duals: Array) -> Array:
    weights = problem.terms().weights
    return duals if weights is None else duals / xp.where(weights > 0, weights, 1)


def _smoothed(problem: LinearProblem, duals: Array, width: Array) -> LinearProblem:
    targets = problem.targets - width * problem.stored(_unweighted(problem, duals))
    return changed(problem, targets=targets, loss=MovedHinge(width))

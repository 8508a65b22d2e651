"""Proximal Newton."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

from jax import Array

from vrjax.core import control, memory, trees
from vrjax.core.arrays import xp
from vrjax.core.clock import Clock
from vrjax.core.modules import Plain, changed
from vrjax.core.trees import PyTree
from vrjax.curvature import quadratic, sketch
from vrjax.curvature.faces import Kinks
from vrjax.curvature.flat import Flat
from vrjax.curvature.local_model import LocalModel
from vrjax.curvature.preconditioner import Preconditioner, damping_share
from vrjax.curvature.quadratic import Quadratic
from vrjax.gradients.requirements import require_smooth
from vrjax.methods.parts.base import Info, Method, State, Traits
from vrjax.problems.assessment import Assessment, Baseline
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem
from vrjax.problems.linear_terms import LinearParams, Survey
from vrjax.problems.penalties import is_box

_MOST_PRODUCTS, _FEW_ROUNDS = 100, 8


class NewtonState(State, Plain):
    survey: Survey  # at the params
    floor: Array  # the least curvature that a term is given, as a share of the loss's largest


StateT = TypeVar("StateT", bound=NewtonState)


class NewtonMethod(Method):
    """What the methods share that minimise a quadratic model, and then search along the line to its minimum."""

    @property
    def traits(self) -> Traits:
        return Traits(tunes_itself=True, runs_on_host=True)

    def least_evaluations(self, problem: Problem) -> int:
        return problem.n

    def init(self, problem: LinearProblem, key: Array, params: PyTree | None = None) -> NewtonState:
        self.check(problem)
        params = _feasible(problem, problem.initial_params(params))
        clock = Clock.start(problem.n, key).tick(problem.n, 0)
        return NewtonState(params, clock, problem.survey(params), xp.asarray(1e-2, problem.dtype))

    def assess(self, problem: LinearProblem, state: NewtonState, baseline: Baseline) -> Assessment:
        return problem.assess(state.params, baseline, known=state.survey)

    def resumed(self, problem: LinearProblem, state: NewtonState) -> NewtonState:
        params = _feasible(problem, state.params)
        return replace(state, params=params, survey=problem.survey(params))


class Newton(NewtonMethod):
    @property
    def traits(self) -> Traits:
        return super().traits._replace(forms_hessian=True, can_stream=True, factorises=True)

    def check(self, problem: Problem) -> None:
        require_smooth(self.name, problem)
        if not isinstance(problem, LinearProblem) or not can_take(problem):
            raise ValueError("newton needs a linear problem, with no penalty but L1, L2 and a box. Use saga.")
        size = problem.rows.shape[1] * problem.scores_per_term
        memory.require_room(f"The Hessian of {size:,} coefficients", 8 * size**2, 6, "Use saga.")

    def step(self, problem: LinearProblem, state: NewtonState) -> tuple[NewtonState, Info]:
        direction = Direction.of(problem, state, problem.hessian(state.survey.scores, state.floor))
        return searched(problem, state, *direction.refined(problem, state), problem.n)


class Direction(NamedTuple):
    """The minimum of the quadratic model."""

    target: Array
    promised: Array  # what the model falls by
    diagonal: Array  # of its Hessian
    is_swamped: Array  # by the damping

    @staticmethod
    def of(problem: LinearProblem, state: NewtonState, hessian: Array) -> "Direction":
        """With this Hessian of the mean loss."""
        model, damping = _model(problem, state, hessian)
        target = quadratic.minimum(problem, model)
        promised = -model.change(target)
        is_swamped = _is_swamped(problem.n, state, model, damping, target, promised)
        return Direction(target, promised, xp.diagonal(model.hessian), is_swamped)

    def refined(self, problem: LinearProblem, state: NewtonState) -> tuple[Array, Array, Array]:
        target, promised = control.when(self.is_swamped, lambda: _refined(problem, state), (self.target, self.promised))
        return target, promised, self.diagonal


def searched(
    problem: LinearProblem, state: StateT, target: Array, promised: Array, diagonal: Array, cost: Array | int
) -> tuple[StateT, Info]:
    """The step towards a model's minimum `target`, where the objective should be lower by `promised`.

    The model took `cost` evaluations.
    """
    whole = LinearParams.from_flat(target, problem.class_count)
    ahead = problem.survey(whole)
    step_size = _search(problem, state, whole, ahead, promised, diagonal)
    is_whole = step_size == 1
    params = _feasible(problem, trees.add_scaled(whole, step_size - 1, trees.subtract(whole, state.params)))
    survey = control.when(~is_whole, lambda: problem.survey(params), ahead)

    lowest = xp.clip(1e-6 * survey.loss, 1e-30, 1e-14)  # on separable data the curvature vanishes with the loss
    floor = xp.clip(xp.where(step_size < 1, state.floor / step_size, state.floor / 100), lowest, 1)
    again = xp.where(is_whole, 0, problem.n).astype(xp.int32)
    clock = state.clock.tick(cost, 0).tick(problem.n, 0).tick(again)  # apart, since 3n could overflow
    taken = changed(state, params=params, clock=clock, survey=survey, floor=floor)
    return taken, Info(step_size, cost + problem.n + again)


def can_take(problem: Problem) -> bool:
    return isinstance(problem, LinearProblem) and (problem.penalty is None or is_box(problem.penalty))


def _feasible(problem: LinearProblem, params: LinearParams) -> LinearParams:
    return params if problem.penalty is None else params._replace(coef=problem.penalty.prox(params.coef, xp.ones(())))


def _model(problem: LinearProblem, state: NewtonState, hessian: Array) -> tuple[Quadratic, Array]:
    """With its damping."""
    point = state.params.flat()
    is_penalised = xp.arange(len(point)) < state.params.coef.size
    l1, l2 = (xp.where(is_penalised, weight, 0) for weight in problem.penalty_weights)
    damping = damping_share(point.dtype) * xp.diagonal(hessian) + 1e-30
    slope, box = state.survey.gradient.flat() + l2 * point, flat_box(problem, state.params)
    return Quadratic(hessian + xp.diag(l2 + damping), slope, point, l1, box), damping


def flat_box(problem: LinearProblem, params: LinearParams) -> tuple[Array, Array] | None:
    """The lowest and the highest flat params."""
    if not is_box(problem.penalty):
        return None
    (lower, upper), free = problem.penalty.bounds_of(params.coef), xp.full_like(params.intercept, xp.inf)
    return LinearParams(lower, -free).flat(), LinearParams(upper, free).flat()


def _is_swamped(n: int, state: NewtonState, model: Quadratic, damping: Array, target: Array, promised: Array) -> Array:
    """Whether the damping, and not the curvature, has set the step, and by more than the gradient's rounding would."""
    move, eps = target - model.point, xp.finfo(target.dtype).eps
    damped = xp.sum(damping * move**2)
    noise = eps**2 / 16 + n * float(xp.finfo(xp.float64).eps) ** 2  # of its entries, and of their long sums
    is_clear = damped > noise / damping_share(target.dtype) * xp.abs(state.survey.loss)
    return ~xp.isfinite(promised) | (is_clear & (damped > 0.25 * promised))


def _refined(problem: LinearProblem, state: NewtonState) -> tuple[Array, Array]:
    """The step without damping, from a square root of the Hessian, and the gain that it promises."""
    # Adding one vector to every class changes nothing. Without a penalty, only the floor holds rounding back from it.
    is_free = ~problem.is_penalised & bool(problem.class_count)
    flat = Flat(problem, state.params, xp.maximum(state.floor, is_free * xp.asarray(problem.eps**0.5, problem.dtype)))
    point, slope = state.params.flat(), flat.slope(state.params, state.survey.gradient)
    fixed, key = control.stop_gradient(flat), state.clock.stream

    def model_from(times: Callable[[Array], Array], near: Preconditioner) -> LocalModel:
        return LocalModel(times, near, Kinks.of(fixed), *control.stop_gradient((point, slope)))

    def step(model: LocalModel, rounds: int) -> tuple[Array, Array]:
        minimum, times = model.minimise(rounds, _MOST_PRODUCTS), model.times
        target = model.following(minimum, Kinks.of(flat), lambda there: slope + times(there - point), _MOST_PRODUCTS)
        move = minimum - model.point
        return target, -xp.sum(move * (model.slope + times(move) / 2)) - model.kinks.growth(model.point, move)

    def by_whole_root(rounds: int) -> tuple[Array, Array]:
        whole = sketch.sketch(fixed, key, flat.size, problem.n)
        return step(model_from(whole.times, whole), rounds)

    if flat.size <= sketch.MOST_AT_FULL_RANK:
        return by_whole_root(4 * flat.size + 20)
    # Centring and scaling cure raw columns for far less, and better. They do nothing for correlated ones.
    near = sketch.approximate_hessian(fixed, key)
    model = model_from(fixed.hessian(near.diagonal / 100), near)
    found = step(model, _FEW_ROUNDS)
    if not sketch.may_need_whole_root(problem):
        return found

    def better() -> tuple[Array, Array]:
        other = by_whole_root(_FEW_ROUNDS)
        return trees.select(other[1] > found[1], other, found)

    # So many products cost about as much as the whole root.
    return control.only_if(~model.is_solved_within(flat.size // 3), better, found)


def _search(
    problem: LinearProblem, state: NewtonState, whole: LinearParams, ahead: Survey, promised: Array, diagonal: Array
) -> Array:
    """A power of two: below 1 if the whole step gains too little, above 1 if it gains more than the model promised."""
    inputs: PyTree = control.stop_gradient((problem, state.params, state.survey, whole, ahead, promised, diagonal))
    problem, params, here, whole, ahead, promised, diagonal = inputs
    before = here.loss + problem.penalty_value(params)
    rounding = xp.maximum(
        64 * xp.finfo(before.dtype).eps * xp.abs(before), Flat(problem, params).rounding(before, diagonal)
    )

    def gain_at(step_size: Array) -> Array:
        loss = problem.loss_at(here.scores, ahead.scores, step_size)
        return before - loss - problem.penalty_value(trees.add_scaled(params, step_size, trees.subtract(whole, params)))

    def is_enough(step_size: Array, gain: Array) -> Array:
        return gain >= 0.1 * step_size * promised - rounding

    def attempt(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step_size, gain, _ = loop
        trial = xp.where(grows, 2 * step_size, step_size / 2)
        found = gain_at(trial)
        is_taken = ~grows | (found > gain)
        goes_on = xp.where(grows, is_taken & (trial < 8), ~is_enough(trial, found) & (trial > 1e-12))
        return xp.where(is_taken, trial, step_size), found, goes_on

    one, gain = xp.ones_like(before), before - ahead.loss - problem.penalty_value(whole)
    grows = gain > 1.1 * promised + 16 * rounding
    return control.while_loop(lambda loop: loop[2], attempt, (one, gain, grows | ~is_enough(one, gain)))[0]


def newton() -> Newton:
    """Proximal Newton (see Lee, Sun and Saunders, 2014), for linear problems of up to a few thousand coefficients:

        z = argmin <grad f(x), z - x> + (z - x)' H (z - x) / 2 + penalty(z);   x <- x + t (z - x)

    H is the Hessian of the mean loss, and t comes from a line search. Near the optimum it converges quadratically,
    however the columns are scaled. A step counts as two passes, one of them for H, or as three where t is not 1.
    Where H is too ill-conditioned for the dtype, as with columns far from centred, the step is found again from a
    square root of H. That takes several times as long, and is not counted in `passes`.
    H takes O(z^2) work for a row of z entries, and O(d^2) memory; solving with it takes O(d^3). With k classes,
    d counts the coefficients of all, and a row takes O(d^2).

    Paper: <https://arxiv.org/abs/1206.1623>

    Examples:
        >>> problem = vr.linear_problem([[1.0], [2.0]], [3.0, 6.0], "squared", l2=0.5)
        >>> result = vr.solve(problem, vr.newton())
        >>> print(result.status, result.params.coef.round(1))
        converged [2.5]
    """
    return Newton()

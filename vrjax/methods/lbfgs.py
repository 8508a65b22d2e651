"""Preconditioned L-BFGS, the default for a loss of the user's own.

optax's takes no preconditioner and no penalty with kinks, and its line search is a loop of passes, which `solve`
could neither count nor interrupt. Here each step is one pass, and a line search goes on from step to step. That search
asks only for the weak Wolfe conditions, with which BFGS also finds a minimum at a kink (Lewis and Overton, 2013).
"""

from dataclasses import replace
from typing import NamedTuple

from jax import Array

from vrjax.core import control, trees
from vrjax.core.arrays import xp
from vrjax.core.trees import PyTree
from vrjax.curvature import sampling, sketch
from vrjax.curvature.faces import Face, Kinks
from vrjax.curvature.flat import Flat
from vrjax.curvature.preconditioner import Inverse, Preconditioner
from vrjax.curvature.quasi_newton import Pairs
from vrjax.methods import descent
from vrjax.methods.base import Info
from vrjax.methods.clock import Clock
from vrjax.methods.descent import DescentMethod, DescentState, Trial
from vrjax.methods.preconditioned_svrg import PreconditionedSvrg
from vrjax.problems.base import Problem
from vrjax.problems.penalties import is_built_in

_MOST_TRIES = 20  # of a line search, after which it takes any descent, or the method forgets what it has learnt
_POOR_EPOCHS = 2  # after which there are no more


class Search(NamedTuple):
    """The next step size, between the longest that fell short and the shortest that did not descend."""

    step_size: Array
    low: Array
    high: Array
    tries: Array

    @staticmethod
    def start(dtype: object) -> "Search":
        return Search(xp.ones((), dtype), xp.zeros((), dtype), xp.full((), xp.inf, dtype), xp.int32(0))

    def after(self, trial: Trial, edge: Array) -> "Search":
        """It never steps over the first edge of a penalty's face."""
        step = self.step_size
        low, high = xp.where(trial.descends, step, self.low), xp.where(trial.descends, self.high, step)
        least, parabola = xp.minimum(xp.sqrt(step), 0.1), trial.promised / (2 * (trial.promised - trial.change))
        shorter = step * xp.where(parabola > least, xp.minimum(parabola, 0.5), least)
        shorter = xp.where((step > edge) & (shorter < edge), edge, shorter)
        between = xp.where(self.tries + 1 < _MOST_TRIES, xp.sqrt(low) * xp.sqrt(high), low)
        step = xp.where(xp.isinf(high), step * xp.maximum(4, xp.sqrt(step)), xp.where(low > 0, between, shorter))
        return trees.cast_like(Search(step, low, high, self.tries + 1), self)


class QuasiNewtonState(DescentState):
    curvature: tuple[Preconditioner, Inverse]
    pairs: Pairs
    search: Search
    moves_made: Array
    renewal: Array  # the moves at which the preconditioner is next built
    poor_epochs: Array


class Lbfgs(DescentMethod):
    epochs: PreconditionedSvrg | None = None  # which propose the moves, for as long as they gain more than they cost

    @property
    def name(self) -> str:
        return "lbfgs" if self.epochs is None else f"lbfgs({self.epochs.name})"

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not is_built_in(problem.penalty):
            name = type(problem.penalty).__name__
            raise ValueError(f"lbfgs cannot handle the penalty {name}. Use preconditioned_svrg.")

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> QuasiNewtonState:
        self.check(problem)
        (params, loss, gradient), clock = descent.measured(problem, params), Clock.start(problem.n, key)
        size, dtype, zero = problem.size, problem.dtype, xp.int32(0)
        rest = sketch.blank(problem), Pairs.none(size, dtype), Search.start(dtype), zero, zero, zero
        return QuasiNewtonState(params, clock.tick(problem.n, 0), loss, gradient, *rest)

    def step(self, problem: Problem, state: QuasiNewtonState) -> tuple[QuasiNewtonState, Info]:
        flat, search, is_due = Flat(problem, state.params), state.search, state.moves_made >= state.renewal
        curvature = control.when(is_due, _curvature, control.stop_gradient((flat, state.clock.words)), state.curvature)
        start, slope = flat.ravel(state.params), flat.slope(state.params, state.gradient)
        point, edge = _on_line(flat, *curvature, state.pairs, slope, search.step_size)
        clock, is_epoch = state.clock.tick(xp.where(is_due, problem.n, 0), 0), xp.bool(False)
        if self.epochs is not None:
            is_epoch, epochs = (state.poor_epochs < _POOR_EPOCHS) & (search.tries == 0), self.epochs
            point, clock = control.only_if(
                is_epoch, lambda: epochs.epoch(flat, curvature[0], state.gradient, None, clock, 1.0)[:2], (point, clock)
            )
        trial = descent.attempt(flat, state, point, curvature[0].diagonal)

        move, new_slope = flat.ravel(trial.params) - start, flat.slope(trial.params, trial.gradient)
        change = new_slope - slope + (Kinks.of(flat).turn(start, move) if flat.has_faces else 0)
        is_last = search.tries >= _MOST_TRIES
        is_taken = trial.descends & (~trial.falls_short | (search.step_size >= edge) | is_epoch | is_last)
        is_lost = ~is_taken & ~is_epoch & (is_last | (trial.promised >= 0))
        pairs = trees.select(is_taken, state.pairs.including(*control.stop_gradient((move, change))), state.pairs)
        # A failed epoch has tried nothing on the line.
        following = trees.select(is_epoch, search._replace(tries=search.tries + 1), search.after(trial, edge))
        renewal = xp.where(is_due, _next_renewal(problem, state.moves_made), state.renewal)
        clock = clock.tick(problem.n)
        taken = replace(
            state,
            **descent.after(state, trial, is_taken),
            clock=clock,
            curvature=curvature,
            pairs=trees.select(is_lost, trees.zeros_like(pairs), pairs),
            search=trees.select(is_taken | is_lost, Search.start(problem.dtype), following),
            moves_made=state.moves_made + is_taken.astype(xp.int32),
            renewal=xp.where(is_lost, 0, renewal).astype(xp.int32),
            poor_epochs=state.poor_epochs
            + (is_epoch & _is_poor(trial, slope, new_slope, curvature[1])).astype(xp.int32),
        )
        return taken, Info(search.step_size, clock.since(state.clock))


def _curvature(inputs: tuple[Flat, Array]) -> tuple[Preconditioner, Inverse]:
    flat, key = inputs
    preconditioner = sketch.approximate_hessian(flat, key)
    return preconditioner, preconditioner.inverse(xp.ones(flat.size, bool))


def _next_renewal(problem: Problem, moves_made: Array) -> Array:
    """The curvature changes most at first. At low rank it is dearer to find, and worth less."""
    if problem.size <= sketch.MOST_AT_FULL_RANK:
        passes = problem.size * sampling.sample_size(problem, problem.size) // (10 * problem.n)  # that it costs
        return moves_made + xp.clip(moves_made // 2, max(2 * passes, 2), 2**20)
    return moves_made + xp.clip(2 * moves_made, 12, 2**20)


def _on_line(
    flat: Flat, preconditioner: Preconditioner, inverse: Inverse, pairs: Pairs, slope: Array, step_size: Array
) -> tuple[Array, Array]:
    """The point at this step size, and the step size at which the line first meets an edge of the penalty's face."""
    start = flat.ravel(flat.params)
    if not flat.has_faces:
        return start + step_size * pairs.direction(slope, inverse.times), xp.full_like(step_size, xp.inf)
    face, inverse = _next_face(*control.stop_gradient((Kinks.of(flat), start, slope, preconditioner, pairs)))
    face = face.rebuilt(Kinks.of(flat), start)
    direction = pairs.direction(face.whole_slope(slope), inverse.times, face.is_free)
    direction = xp.where(face.reach(control.stop_gradient(direction)) <= 0, 0, direction)
    return face.moved_in(preconditioner, direction, step_size)[0], control.stop_gradient(face.first_edge(direction))


def _next_face(
    kinks: Kinks, point: Array, slope: Array, preconditioner: Preconditioner, pairs: Pairs
) -> tuple[Face, Inverse]:
    """An entry leaves its kink if it would still be pulled once the free ones have moved."""

    def inverse_on(face: Face) -> Inverse:
        return preconditioner.plus(face.bend(preconditioner.diagonal)).inverse(face.is_free)

    def solve(face: Face) -> tuple[Array, Inverse]:
        inverse = inverse_on(face)
        return pairs.direction(face.whole_slope(slope), inverse.times, face.is_free), inverse

    own = kinks.face(point)
    ahead = slope - preconditioner.times(inverse_on(own).times(own.whole_slope(slope)))
    face, _, inverse = kinks.face(point, ahead).settled(solve)
    return face, inverse


def _is_poor(trial: Trial, slope: Array, new_slope: Array, inverse: Inverse) -> Array:
    """Whether an epoch has left more than a tenth of what the preconditioner says could be gained."""
    before, after = (xp.sum(vector * inverse.times(vector)) for vector in control.stop_gradient((slope, new_slope)))
    return ~(trial.descends & (after < before / 10))

"""Preconditioned L-BFGS, the default for a loss of the user's own.

optax's takes no preconditioner and no penalty with kinks, and its line search is a loop of passes, which `solve`
could neither count nor interrupt. Here a plain step is one pass, and a line search goes on from step to step. That
search asks only for the weak Wolfe conditions, with which BFGS also finds a minimum at a kink (Lewis and Overton,
2013).
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from jax import Array

from vrjax.core import control, trees
from vrjax.core.arrays import xp
from vrjax.core.clock import Clock
from vrjax.core.trees import PyTree
from vrjax.curvature import sampling, sketch
from vrjax.curvature.faces import Face, Kinks
from vrjax.curvature.flat import Flat
from vrjax.curvature.preconditioner import Inverse, Preconditioner
from vrjax.curvature.quasi_newton import Pairs
from vrjax.curvature.scaled_steps import first_step
from vrjax.methods.parts import descent
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.descent import DescentMethod, DescentState, Trial
from vrjax.methods.preconditioned_svrg import PreconditionedSvrg, next_trust
from vrjax.problems.base import Problem
from vrjax.problems.penalties import is_built_in

_MOST_TRIES = 20  # of a line search, after which it takes any descent, or the method forgets what it has learnt
_MOST_EPOCHS = 16  # beyond which they are not paying
_MOST_MISMATCH = 0.25  # of the curvature along a move, and the preconditioner's
_LONG_MOVE = 0.01  # is one that changes the loss by about this share, or more
_DAMPING = 0.03  # anything from 0.01 to 0.1 does as well
_MOST_FOR_WHOLE_HESSIAN = 2048  # parameters, at which it takes some seconds
_MOST_TRIES_ON_A_FACE = 3  # of Newton's step, each of which factorises it again
_LATEST_WHOLE_HESSIAN = 300  # moves, so that it can still pay within the default budget


def _suffices(trial: Trial) -> Array:
    """A step that gains far less than it promised has overshot, perhaps onto a plateau with no way back."""
    return trial.descends & (trial.change < 0.1 * trial.promised)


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
        low, high = xp.where(_suffices(trial), step, self.low), xp.where(_suffices(trial), self.high, step)
        least, parabola = xp.minimum(xp.sqrt(step), 0.1), trial.promised / (2 * (trial.promised - trial.change))
        shorter = step * xp.where(parabola > least, xp.minimum(parabola, 0.5), least)
        shorter = xp.minimum(
            shorter, step * xp.exp2(2 - self.tries.astype(step.dtype))
        )  # where the objective is far from a parabola
        shorter = xp.where((step > edge) & (shorter < edge), edge, shorter)
        between = xp.where(self.tries + 1 < _MOST_TRIES, xp.sqrt(low) * xp.sqrt(high), low)
        step = xp.where(xp.isinf(high), step * xp.maximum(4, xp.sqrt(step)), xp.where(low > 0, between, shorter))
        return trees.cast_like(Search(step, low, high, self.tries + 1), self)


class QuasiNewtonState(DescentState):
    curvature: tuple[Preconditioner, Inverse]
    pairs: Pairs
    search: Search
    moves_made: Array
    built: Array  # the moves at which the preconditioner was built
    renewal: Array  # and at which it next is
    next_leap: Array  # those at which a leap is next tried
    trust: Array  # in the epochs


class Lbfgs(DescentMethod):
    """Some of its steps leap, and cost more: epochs of SVRG, or stretches with the whole Hessian, while they pay."""

    epochs: PreconditionedSvrg | None = None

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
        # By then the passes have cost about as much as the whole Hessian does.
        first_leap = xp.int32(0 if self.epochs else min(size // 3, _LATEST_WHOLE_HESSIAN))
        rest = sketch.blank(problem), Pairs.none(size, dtype), Search.start(dtype)
        counts = zero, zero, zero, first_leap
        return QuasiNewtonState(params, clock.tick(problem.n, 0), loss, gradient, *rest, *counts, xp.ones((), dtype))

    def step(self, problem: Problem, state: QuasiNewtonState) -> tuple[QuasiNewtonState, Info]:
        before, is_leap = state.clock, (state.moves_made >= state.next_leap) & (state.search.tries == 0)
        if self.epochs is None and _may_need_whole_hessian(problem):
            state = control.when(is_leap, partial(_with_whole_hessian, problem, state), state)
        flat, is_epoch = Flat(problem, state.params), is_leap & (self.epochs is not None)
        state, step_size = _renewed_if_due(flat, state), state.search.step_size
        (point, edge), clock, preconditioner = _next_point(flat, state), state.clock, state.curvature[0]
        if (epochs := self.epochs) is not None:
            epoch = partial(epochs.epoch, flat, preconditioner, state.gradient, None, clock, state.trust)
            point, clock = control.only_if(is_epoch, lambda: epoch()[:2], (point, clock))
        after, trial, is_lost = _tried(flat, replace(state, clock=clock), point, edge, is_epoch)

        # The preconditioner is kept while it predicts the curvature. An epoch has no pairs to correct it otherwise.
        moves, move = state.moves_made, flat.ravel(trial.params) - flat.ravel(state.params)
        is_taken, mismatch = after.moves_made > moves, trial.bend / xp.sum(move * preconditioner.times(move)) - 1
        has_held = is_taken & (xp.abs(mismatch) < _MOST_MISMATCH)
        renewal = xp.where(has_held, xp.maximum(state.renewal, moves + 2), xp.where(is_epoch, 0, state.renewal))
        renewal = xp.where(is_taken, renewal, renewal - (renewal - moves) // 8)  # a failure shows its age
        after = replace(after, renewal=xp.where(is_lost, 0, renewal).astype(xp.int32))
        if epochs is not None:
            # An epoch overshoots once what is left lies in params that few terms touch, which its batches miss. And
            # once the preconditioner holds, a quasi-Newton step gains nearly as much for a third of the cost.
            has_paid = trial.descends & (moves < _MOST_EPOCHS) & (trial.end_slope < -trial.promised / 3) & ~has_held
            next_leap = xp.where(is_epoch & ~has_paid, 3 * moves + _MOST_EPOCHS, state.next_leap)
            trust = xp.where(is_epoch, next_trust(state.trust, trial), state.trust)
            after = replace(after, next_leap=next_leap, trust=trust)
        return after, Info(step_size, after.clock.since(before))


def _tried(
    flat: Flat, state: QuasiNewtonState, point: Array, edge: Array, is_epoch: Array
) -> tuple[QuasiNewtonState, Trial, Array]:
    """One pass: the state after a trial of this point, the trial, and whether its line search has found nothing."""
    problem, search, start = flat.problem, state.search, flat.ravel(state.params)
    trial = descent.attempt(flat, state, point, state.curvature[0].diagonal)
    move = flat.ravel(trial.params) - start
    change = flat.slope(trial.params, trial.gradient) - flat.slope(state.params, state.gradient)
    change = change + (Kinks.of(flat).turn(start, move) if flat.has_faces else 0)
    is_last, is_long_enough = search.tries >= _MOST_TRIES, ~trial.falls_short | (search.step_size >= edge)
    is_taken = (_suffices(trial) & is_long_enough) | (trial.descends & (is_epoch | is_last))
    # From an edge on the line bends, and may climb though its first part descends.
    is_lost = ~is_taken & ~is_epoch & (is_last | ((trial.promised >= 0) & (search.step_size < edge)))
    # An epoch goes so far that the curvature on its way says little of that at its end.
    pairs = control.only_if(
        is_taken & ~is_epoch, lambda: state.pairs.including(*control.stop_gradient((move, change))), state.pairs
    )
    after = replace(
        state,
        **descent.after(state, trial, is_taken),
        clock=state.clock.tick(problem.n),
        pairs=control.only_if(is_lost, lambda: trees.zeros_like(pairs), pairs),
        search=trees.select(is_taken | is_lost | is_epoch, Search.start(problem.dtype), search.after(trial, edge)),
        moves_made=state.moves_made + is_taken.astype(xp.int32),
    )
    return after, trial, is_lost


def _with_whole_hessian(problem: Problem, state: QuasiNewtonState) -> QuasiNewtonState:
    """After a stretch of steps whose preconditioner has full rank. It is too large for every run's state to hold.

    The first step is Newton's. The others follow only while no penalty holds an entry, or each would factorise anew.
    """
    flat, sample = Flat(problem, state.params), sampling.sample_size(problem, problem.size)
    whole = sketch.sketch(flat, state.clock.words, flat.size, sample, state.gradient)
    curvature, pairs = _taken_up(*control.stop_gradient((flat, state, whole)))

    def left(own: QuasiNewtonState) -> Array:
        return trees.norm(curvature[1].to_white(control.stop_gradient(_whole_slope(flat, own))))

    def tried(own: QuasiNewtonState) -> QuasiNewtonState:
        here, own = Flat(problem, own.params), replace(own, curvature=curvature)
        start, direction = here.ravel(own.params), own.pairs.direction(_whole_slope(here, own), curvature[1])
        point, edge = start + own.search.step_size * direction, xp.full((), xp.inf, start.dtype)
        if flat.has_faces:
            face = Kinks.of(here).face(start)
            point, edge = (
                face.moved(direction, own.search.step_size)[0],
                control.stop_gradient(face.first_edge(direction)),
            )
            point, edge = control.only_if(
                own.moves_made == state.moves_made, partial(_on_any_face, here, own), (point, edge)
            )
        return replace(_tried(here, own, point, edge, xp.bool(False))[0], curvature=state.curvature)

    def step(count: Array, own: QuasiNewtonState) -> QuasiNewtonState:
        goes_on = left(own) > 10 * flat.eps**0.5 * before
        if flat.has_faces:
            is_first = (own.moves_made == state.moves_made) & (count < _MOST_TRIES_ON_A_FACE)
            goes_on &= is_first | Kinks.of(flat).face(flat.ravel(own.params)).is_plain
        return control.only_if(goes_on, partial(tried, own), own)

    first, before = replace(state, clock=state.clock.tick(sample, 0), pairs=pairs), left(state)
    last = control.fori_loop(0, max(flat.size // 16, _MOST_TRIES + 4), step, first)
    # Another stretch follows at once if this one has gained a digit. A network's curvature changes too fast for that.
    next_leap = last.moves_made + xp.where(left(last) < before / 10, 0, last.moves_made // 2)
    return replace(last, search=state.search, renewal=0 * state.renewal, next_leap=next_leap.astype(xp.int32))


def _may_need_whole_hessian(problem: Problem) -> bool:
    """A low rank cannot undo many directions of little curvature, as under a weak prior or a smoothing one."""
    return sketch.MOST_AT_FULL_RANK < problem.size <= _MOST_FOR_WHOLE_HESSIAN and not problem.is_convex


def _renewed_if_due(flat: Flat, state: QuasiNewtonState) -> QuasiNewtonState:
    problem, moves, is_due = flat.problem, state.moves_made, state.moves_made >= state.renewal
    fixed, own = control.stop_gradient((flat, state))

    def renewed() -> tuple[tuple[Preconditioner, Inverse], Pairs]:
        return _taken_up(fixed, own, sketch.approximate_hessian(fixed, own.clock.words, own.gradient))

    curvature, pairs = control.when(is_due, renewed, (state.curvature, state.pairs))
    sample = sampling.sample_size(problem, sketch.default_rank(flat.size))
    clock = control.only_if(is_due, lambda: state.clock.tick(sample, 0), state.clock)
    built, renewal = trees.select(is_due, (moves, _next_renewal(problem, moves)), (state.built, state.renewal))
    return replace(state, clock=clock, curvature=curvature, pairs=pairs, built=built, renewal=renewal)


def _taken_up(flat: Flat, state: QuasiNewtonState, new: Preconditioner) -> tuple[tuple[Preconditioner, Inverse], Pairs]:
    """A new preconditioner, and the pairs since the last long move. The curvature before that would spoil it."""
    new = new.plus(xp.maximum(_least_curvature(flat, state) - new.diagonal, 0))
    return (new, new.inverse(xp.ones(flat.size, bool))), state.pairs.since_bend_of(_LONG_MOVE * xp.abs(state.loss))


def _least_curvature(flat: Flat, state: QuasiNewtonState) -> Array:
    """How far a parameter's curvature may fall. Its reach is its own size, or 1 if that is more.

    One that has overshot far down an exponential has a slope but next to no curvature, so its Newton step is kept
    within its reach. One that has neither would be carried off by the others' moves, and be in their way later. So
    moving it by its reach costs a share of the last move's bend, which vanishes near a minimum as Levenberg's damping
    does.
    """
    reach, slope = xp.maximum(xp.abs(flat.ravel(state.params)), 1), _whole_slope(flat, state)
    bend = xp.abs(xp.sum(state.pairs.moves[0] * state.pairs.changes[0]))
    return xp.minimum(state.curvature[0].diagonal, xp.maximum(xp.abs(slope), _DAMPING * bend / reach) / reach)


def _whole_slope(flat: Flat, state: QuasiNewtonState) -> Array:
    point, slope = flat.ravel(state.params), flat.slope(state.params, state.gradient)
    return Kinks.of(flat).face(point, slope).whole_slope(slope) if flat.has_faces else slope


def _next_renewal(problem: Problem, moves_made: Array) -> Array:
    """The curvature changes most at first. At low rank it is dearer to find, and worth less."""
    if problem.size <= sketch.MOST_AT_FULL_RANK:
        passes = problem.size * sampling.sample_size(problem, problem.size) // (10 * problem.n)  # that it costs
        return moves_made + xp.clip(moves_made // 2, max(2 * passes, 2), 2**20)
    return moves_made + xp.clip(3 * moves_made, 12, 2**20)


def _next_point(flat: Flat, state: QuasiNewtonState) -> tuple[Array, Array]:
    """The line search's next point, and the step size at which the line first meets an edge of the penalty's face.

    With a fresh Hessian it is the model's own minimum, which finds the right face where columns are collinear.
    """
    (preconditioner, inverse), pairs, step_size = state.curvature, state.pairs, state.search.step_size
    start, slope = flat.ravel(state.params), flat.slope(state.params, state.gradient)
    is_fresh, no_edge = state.built == state.moves_made, xp.full_like(step_size, xp.inf)
    if not flat.has_faces:
        return start + step_size * pairs.direction(slope, inverse), no_edge

    def on_one_face() -> tuple[Array, Array]:
        face, inverse = _next_face(*control.stop_gradient((Kinks.of(flat), start, slope, preconditioner, pairs)))
        face = face.rebuilt(Kinks.of(flat), start)
        direction = pairs.direction(face.whole_slope(slope), inverse, face.is_free)
        direction = xp.where(face.reach(control.stop_gradient(direction)) <= 0, 0, direction)
        return face.moved_in(preconditioner, direction, step_size)[0], control.stop_gradient(face.first_edge(direction))

    if not preconditioner.is_whole:
        return on_one_face()
    is_fresh &= (flat.problem.penalty_weights[0] > 0) | (flat.problem.penalty is not None)  # a traced l1 may be 0
    found = control.only_if(~is_fresh, on_one_face, (start, no_edge))
    return control.only_if(is_fresh, partial(_on_any_face, flat, state), found)


def _on_any_face(flat: Flat, state: QuasiNewtonState) -> tuple[Array, Array]:
    start, slope, step_size = flat.ravel(state.params), flat.slope(state.params, state.gradient), state.search.step_size
    point, kinks = first_step(flat, state.curvature[0], start, slope, step_size), Kinks.of(flat)
    meets_bound = xp.any((point != start) & ((point == kinks.lower) | (point == kinks.upper)))
    return point, xp.where(meets_bound, step_size, xp.inf).astype(step_size.dtype)  # a longer step may get no further


def _next_face(
    kinks: Kinks, point: Array, slope: Array, preconditioner: Preconditioner, pairs: Pairs
) -> tuple[Face, Inverse]:
    """An entry leaves its kink if it would still be pulled once the free ones have moved."""

    def inverse_on(face: Face) -> Inverse:
        return preconditioner.plus(face.bend(preconditioner.diagonal)).inverse(face.is_free)

    def solve(face: Face) -> tuple[Array, Inverse]:
        inverse = inverse_on(face)
        return pairs.direction(face.whole_slope(slope), inverse, face.is_free), inverse

    own = kinks.face(point)
    ahead = slope - preconditioner.times(inverse_on(own).times(own.whole_slope(slope)))
    # To the end, since a direction that is merely cut off at the remaining entries may climb.
    face, _, inverse = kinks.face(point, ahead).settled(solve, len(point) + 1)
    return face, inverse

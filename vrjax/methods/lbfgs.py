"""Preconditioned L-BFGS, the default where the terms are too few for variance reduction to pay.

optax's takes no preconditioner and no penalty with kinks, and its line search is a loop of passes, which `solve`
could neither count nor interrupt. Here each step is one pass, and a line search goes on from step to step.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import control, trees
from vrjax.core.trees import PyTree
from vrjax.methods import descent
from vrjax.methods.base import Info
from vrjax.methods.clock import Clock
from vrjax.methods.descent import DescentMethod, DescentState, Trial
from vrjax.problems import sketch
from vrjax.problems.base import Problem
from vrjax.problems.faces import Face, Kinks
from vrjax.problems.flat import Flat
from vrjax.problems.penalties import is_built_in
from vrjax.problems.preconditioner import Inverse, Preconditioner
from vrjax.samplers.bits import key_words

_PAIRS = 16
_MOST_FAILURES = 10  # in a row, before the method forgets what it has learnt


class Memory(NamedTuple):
    """The last moves, and how each changed the gradient. Unused rows are zero."""

    moves: Array
    changes: Array
    newest: Array

    def including(self, move: Array, change: Array, is_wanted: Array) -> "Memory":
        newest = (self.newest + is_wanted.astype(jnp.int32)) % _PAIRS
        row = jnp.where(is_wanted, newest, _PAIRS)
        return Memory(self.moves.at[row].set(move, mode="drop"), self.changes.at[row].set(change, mode="drop"), newest)

    def direction(self, slope: Array, inverse: Inverse, is_free: Array) -> Array:
        """The two loops of Nocedal (1980), over the free entries."""

        def pair(row: Array) -> tuple[Array, Array, Array]:
            move, change = jnp.where(is_free, self.moves[row], 0), jnp.where(is_free, self.changes[row], 0)
            terms = move * change
            is_convex = jnp.sum(terms) > 16 * jnp.finfo(terms.dtype).eps * jnp.sum(jnp.abs(terms))
            return move, change, jnp.where(is_convex, 1 / jnp.sum(terms), 0)

        def backwards(vector: Array, row: Array) -> tuple[Array, Array]:
            move, change, weight = pair(row)
            share = weight * jnp.sum(move * vector)
            return vector - share * change, share

        def forwards(vector: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
            move, change, weight = pair(inputs[0])
            return vector + (inputs[1] - weight * jnp.sum(change * vector)) * move, None

        rows = (self.newest - jnp.arange(_PAIRS, dtype=jnp.int32)) % _PAIRS
        vector, shares = lax.scan(backwards, slope, rows)
        _, change, weight = pair(self.newest)
        overshoot = weight * jnp.sum(change * inverse.times(change))
        vector = inverse.times(vector) / jnp.where(overshoot > 0, overshoot, 1)
        return -lax.scan(forwards, vector, (rows, shares), reverse=True)[0]


class LbfgsState(DescentState):
    curvature: tuple[Preconditioner, Inverse]
    memory: Memory
    trial: Array  # the next step size
    moves_made: Array
    renewal: Array  # the moves at which the preconditioner is next built
    failures: Array


class Lbfgs(DescentMethod):
    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not is_built_in(problem.penalty):
            name = type(problem.penalty).__name__
            raise ValueError(f"lbfgs cannot handle the penalty {name}. Use preconditioned_svrg.")

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> LbfgsState:
        self.check(problem)
        (params, loss, gradient), clock = descent.measured(problem, params), Clock.start(problem.n, key)
        flat, zero = Flat(problem, params), jnp.zeros((), jnp.int32)
        curvature = trees.blank(jax.eval_shape(_curvature, (flat, clock.stream)))
        pairs = jnp.zeros((_PAIRS, flat.size), problem.dtype)
        rest = curvature, Memory(pairs, pairs, zero), jnp.ones((), problem.dtype), zero, zero, zero
        return LbfgsState(params, clock.tick(problem.n, 0), loss, gradient, *rest)

    def step(self, problem: Problem, state: LbfgsState) -> tuple[LbfgsState, Info]:
        flat, is_due = Flat(problem, state.params), state.moves_made >= state.renewal
        inputs = lax.stop_gradient((flat, key_words(state.clock.key)))
        preconditioner, inverse = control.when(is_due, _curvature, inputs, state.curvature)
        start, slope, memory = flat.ravel(state.params), flat.slope(state.params, state.gradient), state.memory
        if self.expects_kinks:
            face, inverse = _next_face(*lax.stop_gradient((Kinks.of(flat), start, slope, preconditioner, memory)))
            face = face.rebuilt(Kinks.of(flat), start)
            direction = memory.direction(face.whole_slope(slope), inverse, face.is_free)
            direction = jnp.where(face.reach(lax.stop_gradient(direction)) <= 0, 0, direction)
            point = face.moved_in(preconditioner, direction, state.trial)[0]
            edge = lax.stop_gradient(face.first_edge(direction))
        else:
            point = start + state.trial * memory.direction(slope, inverse, jnp.ones(flat.size, bool))
            edge = jnp.full_like(state.trial, jnp.inf)
        trial = descent.attempt(flat, state, point, preconditioner.diagonal)

        move, change = flat.ravel(trial.params) - start, flat.slope(trial.params, trial.gradient) - slope
        change += Kinks.of(flat).turn(start, move)
        memory = memory.including(*lax.stop_gradient((move, change)), trial.descends & (trial.bend > 0))
        failures = jnp.where(trial.descends, 0, state.failures + 1)
        is_lost = (failures >= _MOST_FAILURES) & (jnp.isfinite(trial.change) | (failures >= 2 * _MOST_FAILURES))
        is_lost |= trial.promised == 0
        renewal = jnp.where(is_due, _next_renewal(flat, state.moves_made), state.renewal)
        taken = replace(
            descent.after(state, trial),
            clock=state.clock.tick(jnp.where(is_due, problem.n, 0), 0).tick(problem.n),
            curvature=(preconditioner, state.curvature[1] if self.expects_kinks else inverse),
            memory=trees.select(is_lost, trees.zeros_like(memory), memory),
            trial=jnp.where(is_lost, 1, _next_trial(state.trial, trial, edge)),
            moves_made=state.moves_made + trial.descends.astype(jnp.int32),
            renewal=jnp.where(is_lost, 0, renewal),
            failures=jnp.where(is_lost, 0, failures),
        )
        return taken, Info(state.trial, jnp.where(is_due, 2 * problem.n, problem.n).astype(jnp.int32))

    def resumed(self, problem: Problem, state: LbfgsState) -> LbfgsState:
        preconditioner = state.curvature[0]
        inverse = preconditioner.inverse(jnp.ones(preconditioner.floor.shape, bool))
        return replace(super().resumed(problem, state), curvature=(preconditioner, inverse))


def _curvature(inputs: tuple[Flat, Array]) -> tuple[Preconditioner, Inverse]:
    flat, key = inputs
    preconditioner = sketch.approximate_hessian(flat, key)
    return preconditioner, preconditioner.inverse(jnp.ones(flat.size, bool))


def _next_renewal(flat: Flat, moves_made: Array) -> Array:
    """The curvature changes most at first. At low rank it is dearer to find, and worth less."""
    if flat.size <= sketch.MOST_AT_FULL_RANK:
        passes = flat.size * sketch.sample_size(flat.problem.n, flat.size) // (10 * flat.problem.n)  # that it costs
        return moves_made + jnp.clip(moves_made // 2, max(2 * passes, 2), 2**20)
    return moves_made + jnp.clip(2 * moves_made, 12, 2**20)


def _next_face(
    kinks: Kinks, point: Array, slope: Array, preconditioner: Preconditioner, memory: Memory
) -> tuple[Face, Inverse]:
    """An entry leaves its kink if it would still be pulled once the free ones have moved."""

    def inverse_on(face: Face) -> Inverse:
        return preconditioner.plus(face.bend(preconditioner.diagonal)).inverse(face.is_free)

    def solve(face: Face) -> tuple[Array, Inverse]:
        inverse = inverse_on(face)
        return memory.direction(face.whole_slope(slope), inverse, face.is_free), inverse

    own = kinks.face(point)
    ahead = slope - preconditioner.times(inverse_on(own).times(own.whole_slope(slope)))
    face, _, inverse = kinks.face(point, ahead).settled(solve)
    return face, inverse


def _next_trial(step_size: Array, trial: Trial, edge: Array) -> Array:
    """After a failure: the minimum of a parabola, within limits, and never stepping over the face's first edge."""
    longer = jnp.where(trial.falls_short & (step_size != edge), 4 * jnp.maximum(step_size, 1), 1)
    least = jnp.minimum(jnp.sqrt(step_size), 0.1)
    share = trial.promised / (2 * (trial.promised - trial.change))
    shorter = step_size * jnp.where(share > least, jnp.minimum(share, 0.5), least)
    shorter = jnp.where((step_size > edge) & (shorter < edge), edge, shorter)
    return jnp.where(trial.descends, longer, shorter)

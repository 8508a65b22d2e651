"""The epochs that the SVRG family shares: a snapshot's full gradient corrects each drawn one."""

import abc
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.core import checks, control, trees
from vrjax.core.count import MAX_BASE
from vrjax.core.trees import PyTree
from vrjax.methods.average import Average
from vrjax.methods.base import Info, StochasticMethod, StochasticState, fields_of, require_smooth
from vrjax.problems.base import Problem, Terms
from vrjax.problems.linear import LinearProblem


class Snapshot(NamedTuple):
    params: PyTree
    gradient: PyTree
    derivatives: Array | None  # kept for a linear problem, where they take one scalar a row and halve a step's cost

    @staticmethod
    def blank(problem: Problem, params: PyTree) -> "Snapshot":
        shapes = jax.eval_shape(_snapshot_at, (problem, params))
        gradient, derivatives = trees.blank(shapes[1:])
        return Snapshot(params, gradient, None if derivatives is None else problem.stored(derivatives))

    def moved(self, due: Array, problem: Problem, params: PyTree) -> "Snapshot":
        """The snapshot at `params` if one is due, which costs a pass; else this one."""
        return control.when(due, _snapshot_at, (problem, params), self)

    @property
    def evaluations_per_term(self) -> int:
        return 2 if self.derivatives is None else 1

    def changes(self, terms: Terms, indices: Array, params: PyTree) -> PyTree:
        """The terms' derivatives at `params`, less those at the snapshot."""
        old = terms.derivatives(self.params) if self.derivatives is None else self.derivatives[indices]
        return trees.subtract(terms.derivatives(params), old)

    def estimate(self, terms: Terms, indices: Any, params: PyTree, weights: Array) -> PyTree:
        """The variance-reduced gradient at `params`."""
        if self.derivatives is None:  # two ordinary backward passes cost less than per-example gradients
            correction = trees.subtract(terms.gradient(params, weights), terms.gradient(self.params, weights))
        else:
            correction = terms.combine(self.changes(terms, indices, params), weights)
        return trees.add(correction, self.gradient)


def _snapshot_at(inputs: tuple[Problem, PyTree]) -> Snapshot:
    problem, params = inputs
    if isinstance(problem, LinearProblem):
        derivatives, gradient = problem.all_derivatives(params)
        return Snapshot(params, gradient, problem.stored(derivatives))
    return Snapshot(params, problem.mean_loss_and_gradient(params)[1], None)


class SnapshotState(StochasticState):
    snapshot: Snapshot
    average: Average | None  # of this epoch's iterates
    before_last: PyTree | None  # the iterate before the last epoch's last step
    epoch_length: Array
    steps_left: Array  # in this epoch; at 0, the next step begins with a new snapshot


class SnapshotMethod(StochasticMethod[Problem, SnapshotState]):
    """A subclass says how long an epoch is, and where its snapshot is taken."""

    @property
    @abc.abstractmethod
    def averages(self) -> bool:
        """Whether the snapshot is the mean of the last epoch's iterates, rather than the last of them."""

    @property
    def restarts(self) -> bool:
        """Whether an epoch starts from its snapshot, rather than from the last iterate."""
        return False

    @property
    def lags(self) -> bool:
        """Whether the snapshot is the iterate before the last."""
        return False

    @abc.abstractmethod
    def next_epoch_length(self, problem: Problem, state: SnapshotState) -> Array: ...

    def check(self, problem: Problem) -> None:
        require_smooth(self, problem)
        super().check(problem)

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> SnapshotState:
        start, zero = self.start(problem, key, params), jnp.zeros((), jnp.int32)
        average = Average.of(start.params) if self.averages else None
        snapshot, before_last = Snapshot.blank(problem, start.params), start.params if self.lags else None
        return SnapshotState(*fields_of(start), snapshot, average, before_last, zero, zero)

    def begin_epoch(self, problem: Problem, state: SnapshotState, due: Array) -> SnapshotState:
        point = state.average.mean if state.average else state.before_last if self.lags else state.params
        length = self.next_epoch_length(problem, state)
        return replace(
            state,
            params=trees.select(due, point, state.params) if self.restarts else state.params,
            snapshot=state.snapshot.moved(due, problem, point),
            epoch_length=jnp.where(due, length, state.epoch_length),
            steps_left=jnp.where(due, length, state.steps_left),
            clock=state.clock.tick(jnp.where(due, problem.n, 0), steps=0),
        )

    def remember(self, state: SnapshotState, steps: Array | int) -> SnapshotState:
        """The state, ready for a run of this many steps, of which only the first may be the epoch's last."""
        if not self.lags:
            return state
        is_last = (state.steps_left == 1) & (steps > 0)
        return replace(state, before_last=trees.select(is_last, state.params, state.before_last))

    def noise(self, state: SnapshotState, terms: Terms, indices: Array) -> PyTree:
        return state.snapshot.changes(terms, indices, state.params)

    def step(self, problem: Problem, state: SnapshotState) -> tuple[SnapshotState, Info]:
        due = state.steps_left == 0
        state, info = self.step_within_epoch(problem, self.begin_epoch(problem, state, due))
        return state, info._replace(evaluations=jnp.where(due, problem.n, 0).astype(jnp.int32) + info.evaluations)

    def step_within_epoch(self, problem: Problem, state: SnapshotState) -> tuple[SnapshotState, Info]:
        state = self.remember(state, 1)
        draw, terms, weights = self.draw(problem, state)
        step_size = self.step_size_at(state, state.clock)
        changes = self.noise(state, terms, draw.indices) if self.sampler.adaptive else None
        if changes is None:
            estimate = state.snapshot.estimate(terms, draw.indices, state.params, weights)
        else:
            estimate = trees.add(terms.combine(changes, weights), state.snapshot.gradient)
        params = problem.prox_step(state.params, estimate, step_size)
        taken = (state.epoch_length - state.steps_left + 1).astype(problem.dtype)
        evaluations = self.cost(draw) * state.snapshot.evaluations_per_term
        state = replace(
            state,
            params=params,
            average=state.average and state.average.include(params, 1 / taken),
            steps_left=state.steps_left - 1,
            sampler=self.learn(problem, state, draw, terms, changes),
            clock=state.clock.tick(evaluations),
        )
        return state, Info(step_size, evaluations, draw)


def steps_in_epoch(method: Any, problem: Problem, passes: int) -> Array:
    """The method's `epoch_length`, or by default the steps that draw this many passes."""
    default = min(-(-passes * problem.n // method.batch_size), MAX_BASE)
    return jnp.asarray(default if method.epoch_length is None else method.epoch_length).astype(jnp.int32)


def as_epoch_length(steps: int | Array | None) -> int | Array | None:
    return steps if steps is None or checks.is_traced(steps) else checks.whole_number("epoch_length", steps)

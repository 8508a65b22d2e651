"""The epochs that the SVRG family shares: a snapshot's full gradient corrects each drawn one."""

import abc
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from vrjax import gradients
from vrjax.core import control, trees
from vrjax.core.trees import PyTree
from vrjax.gradients.requirements import require_smooth
from vrjax.gradients.snapshot import Snapshot
from vrjax.methods.parts.average import Average
from vrjax.methods.parts.base import Info
from vrjax.methods.parts.epochs import EpochMethod
from vrjax.methods.parts.stochastic import StochasticState
from vrjax.problems.base import Problem

SVRG = gradients.svrg()


class SnapshotState(StochasticState):
    snapshot: Snapshot
    average: Average | None  # of this epoch's iterates
    before_last: PyTree | None  # the iterate before the last epoch's last step
    epoch_length: Array
    steps_left: Array  # in this epoch; at 0, the next step begins with a new snapshot


class SnapshotMethod(EpochMethod[SnapshotState]):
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

    def check(self, problem: Problem) -> None:
        require_smooth(self.name, problem)
        super().check(problem)

    def init(self, problem: Problem, key: Array, params: PyTree | None = None) -> SnapshotState:
        setup, zero = self.start(problem, key, params), jnp.zeros((), jnp.int32)
        params = setup.start.params
        own = {"average": Average.of(params) if self.averages else None, "before_last": params if self.lags else None}
        return setup.state(SnapshotState, snapshot=setup.snapshot(), epoch_length=zero, steps_left=zero, **own)

    def renewed(self, problem: Problem, state: SnapshotState, due: Array) -> dict[str, PyTree]:
        point = state.average.mean if state.average else state.before_last if self.lags else state.params
        return {
            "params": trees.select(due, point, state.params) if self.restarts else state.params,
            "snapshot": control.when(due, lambda: Snapshot.at(problem, point), state.snapshot),
            "epoch_length": jnp.where(due, self.next_epoch_length(problem, state), state.epoch_length),
        }

    def remember(self, state: SnapshotState, steps: Array | int) -> SnapshotState:
        """The state, ready for a run of this many steps, of which only the first may be the epoch's last."""
        if not self.lags:
            return state
        is_last = (state.steps_left == 1) & (steps > 0)
        return replace(state, before_last=trees.select(is_last, state.params, state.before_last))

    def step_within_epoch(self, problem: Problem, state: SnapshotState) -> tuple[SnapshotState, Info]:
        state, step_size = self.remember(state, 1), self.step_size_at(state, state.clock)
        found = self.estimate(problem, state, SVRG, state.snapshot, state.params)
        params = problem.prox_step(state.params, found.gradient, step_size)
        taken = (state.epoch_length - state.steps_left + 1).astype(problem.dtype)
        average = state.average and state.average.include(params, 1 / taken)
        return self.stepped(state, found, step_size, params=params, average=average)

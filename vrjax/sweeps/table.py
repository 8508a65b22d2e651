"""What a sweep keeps of each run, and the table in which it gathers them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.core import trees
from vrjax.core.modules import changed, recast
from vrjax.core.trees import PyTree
from vrjax.driver.job import Carry, Job
from vrjax.driver.result import Outcome, Result, trace_of
from vrjax.problems.base import Problem
from vrjax.problems.training import state_of


class Kept(Outcome):
    """A checkpoint stores it by its fields' names. Those that a sweep does not need are None."""

    model_state: list[PyTree] | None = None
    state: PyTree = None
    paused: Carry | None = None


def kept_of(job: Job, result: Result, carry: PyTree, keeps_state: bool) -> Kept:
    paused = None if job.pause is None else carry._replace(state=None) if job.may_be_batched else carry
    model_state = state_of(result.untrained) if job.method.traits.has_own_loss and result.untrained else None
    return recast(result, Kept, model_state=model_state, state=result.state if keeps_state else None, paused=paused)


def stacked(parts: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *each: jnp.stack(each) if trees.is_key(each[0]) else np.stack(each), *parts)


def at(tree: PyTree, index: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


class Table:
    """Its arrays have the axes (cells, folds, seeds). Methods may differ in what they record, and in their states."""

    def __init__(self, shape: tuple[int, int, int], problem: Problem) -> None:
        self.shape, self.first_model_state = shape, state_of(problem.untrained) if problem.untrained else []
        self.common: PyTree = None
        self.recorded: dict[str, PyTree] = {}
        self.model_state: list[np.ndarray] | None = None
        self.states: np.ndarray | None = None
        self.held_out = np.full(shape, np.nan)

    def put(self, places: tuple[np.ndarray, int, np.ndarray], kept: Kept) -> None:
        """`kept` has one first axis, with an entry for each of these places."""
        own, trace = recast(kept, Outcome), kept.trace
        if trace is not None:
            own = changed(own, trace=trace_of(trace.passes, trace.objective, trace.gap, trace.metric, {}))
            for name, column in trace.recorded.items():
                self.recorded.setdefault(name, self._filled(np.full_like(column[0], np.nan)))[places] = column
        self.common = self.common or jax.tree.map(lambda leaf: np.empty(self.shape + leaf.shape[1:], leaf.dtype), own)
        pairs = list(zip(jax.tree.leaves(self.common), jax.tree.leaves(own), strict=True))
        if kept.model_state is not None:
            self.model_state = self.model_state or list(map(self._filled, self.first_model_state))
            pairs += zip(self.model_state, kept.model_state, strict=True)
        for target, found in pairs:
            target[places] = found
        if kept.state is not None:
            self.states = np.full(self.shape, None) if self.states is None else self.states
            for number, (cell, seed) in enumerate(zip(places[0], places[2], strict=True)):
                self.states[cell, places[1], seed] = at(kept.state, number)

    @property
    def outcome(self) -> Outcome:
        """Without the end of the trace that no run has used."""
        if (trace := self.common.trace) is None:
            return self.common
        trace = trace_of(trace.passes, trace.objective, trace.gap, trace.metric, self.recorded)
        return replace(self.common, trace=at(trace, (..., slice(np.sum(~np.isnan(trace.passes), axis=-1).max()))))

    def _filled(self, value: PyTree) -> np.ndarray:
        return np.broadcast_to(np.asarray(value), self.shape + value.shape).copy()


def last_entries(trace: PyTree, columns: PyTree) -> PyTree:
    """Each run's last of these columns of a trace."""
    last = np.sum(~np.isnan(trace.passes), axis=-1, keepdims=True) - 1
    return jax.tree.map(lambda column: np.take_along_axis(column, last, axis=-1)[..., 0], columns)

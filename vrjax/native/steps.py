"""Hands a run of one method's steps to the kernel, and puts the outcome back into the method's state."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.core import trees
from vrjax.core.count import Count
from vrjax.methods.average import Average
from vrjax.methods.base import Schedule
from vrjax.methods.point_saga import PointSaga
from vrjax.methods.saga import Saga
from vrjax.methods.svrg import Svrg
from vrjax.methods.svrg_plus_plus import SvrgPlusPlus
from vrjax.native import draws, library
from vrjax.native.products import row_arrays
from vrjax.problems import losses
from vrjax.problems.linear import LinearParams, LinearProblem

LOSSES = {kind: name for name, kind in losses.BY_NAME.items()}


class Leg(NamedTuple):
    """The stretch that one kernel call covers."""

    problem: LinearProblem
    method: Any
    target: Count  # of evaluations, at most one pass away
    running: Array  # a run that has stopped only keeps its counters going, in step with the others

    def steps_to_target(self, state: Any) -> Array:
        done = state.clock.evaluations
        to_go = jnp.clip(self.target.laps - done.laps, -1, 1) * self.problem.n + self.target.rest - done.rest
        return -(-jnp.maximum(to_go, 0) // self.method.batch_size)


def _flat(params: LinearParams) -> Array:
    return jnp.append(params.coef, params.intercept)


def _unflat(vector: Array) -> LinearParams:
    return LinearParams(vector[:-1], vector[-1])


def _step_sizes(leg: Leg, state: Any) -> Array:
    if not isinstance(leg.method.step_size, Schedule):
        return leg.method.step_size_at(state, state.clock)[None]
    ahead = jnp.arange(-(-leg.problem.n // leg.method.batch_size), dtype=jnp.int32)
    return jax.vmap(lambda steps: leg.method.step_size_at(state, state.clock.tick(0, steps)))(ahead)


def _run(
    leg: Leg, rule: str, state: Any, count: Array, drift: LinearParams, table: Array, *, writes_table: bool
) -> tuple[Any, dict[str, Array]]:
    """Take `count` steps. The state comes back with its params, clock and sampler moved on."""
    problem, method = leg.problem, leg.method
    sampler, sampler_arrays = draws.describe(method.sampler, state.sampler, state.clock, problem.dtype)
    params = _flat(state.params)
    inputs = row_arrays(problem.rows) | sampler_arrays
    inputs |= {
        "count": jnp.where(leg.running, count, 0),
        "targets": problem.targets,
        "weights": problem.weights,
        "squared_norms": problem.squared_norms,
        "l1": jnp.asarray(problem.l1, problem.dtype),
        "l2": jnp.asarray(problem.l2, problem.dtype),
        "step_sizes": _step_sizes(leg, state),
        "params": params,
        "drift": _flat(drift),
        "table": table,
    }
    outputs = {
        "params": params,
        "drift": params,
        "table": table if writes_table else None,
        "mean": None if getattr(state, "average", None) is None else params,
    }
    results = library.call(
        "steps",
        inputs,
        outputs,
        rule=rule,
        loss=LOSSES[type(problem.loss)],
        sampler=sampler,
        n=problem.n,
        d=problem.rows.shape[1],
        batch_size=method.batch_size,
        intercept=problem.intercept,
    )
    drawn = count * method.batch_size
    state = replace(
        state,
        params=_unflat(results["params"]),
        clock=state.clock.tick(drawn, count),
        sampler=draws.after(method.sampler, state.sampler, sampler_arrays, drawn),
    )
    return state, results


def _averaged(average: Average | None, results: dict[str, Array], count: Array, total: Array) -> Average | None:
    """`average` with the kernel's `count` iterates in it, which make `total` in all."""
    if average is None:
        return None
    dtype = results["mean"].dtype
    included = average.include(_unflat(results["mean"]), count.astype(dtype) / jnp.maximum(total, 1).astype(dtype))
    return trees.select(count > 0, included, average)


def _table_steps(leg: Leg, state: Any) -> Any:
    count, table = leg.steps_to_target(state), state.table
    rule = leg.method.name
    state, results = _run(leg, rule, state, count, table.mean, table.slots, writes_table=True)
    state = replace(state, table=replace(table, slots=results["table"], mean=_unflat(results["drift"])))
    if "mean" in results:
        state = replace(state, average=_averaged(state.average, results, count, state.clock.taken(leg.problem.dtype)))
    return state


def _snapshot_steps(leg: Leg, state: Any) -> Any:
    due = (leg.steps_to_target(state) > 0) & (state.steps_left == 0)
    state = leg.method.begin_epoch(leg.problem, state, due)
    # A snapshot is part of a step, which is finished even if the snapshot alone has passed the target.
    count = jnp.clip(leg.steps_to_target(state), due.astype(jnp.int32), state.steps_left)
    snapshot = state.snapshot
    state, results = _run(leg, "snapshot", state, count, snapshot.gradient, snapshot.derivatives, writes_table=False)
    steps_left = state.steps_left - count
    average = _averaged(state.average, results, count, state.epoch_length - steps_left)
    return replace(state, steps_left=steps_left, average=average)


# By exact type: a subclass may have changed `step`.
LOOPS: dict[type, Callable[[Leg, Any], Any]] = {
    Saga: _table_steps,
    PointSaga: _table_steps,
    Svrg: _snapshot_steps,
    SvrgPlusPlus: _snapshot_steps,
}

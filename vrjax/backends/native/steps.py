"""Hands a run of one method's steps to the kernel, and puts the outcome back into the method's state."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
from jax import Array

from vrjax.backends.native import draws
from vrjax.backends.native.products import call_on
from vrjax.core import trees
from vrjax.core.arrays import xp
from vrjax.core.count import MAX_BASE, Count
from vrjax.core.schedule import Schedule
from vrjax.core.trees import PyTree
from vrjax.methods.catalyst import Catalyst
from vrjax.methods.loopless_svrg import LooplessSvrg
from vrjax.methods.pegasos import Pegasos
from vrjax.methods.point_saga import PointSaga
from vrjax.methods.sag import Sag
from vrjax.methods.saga import Saga
from vrjax.methods.sdca import Sdca, dual_step_size
from vrjax.methods.sgd import Sgd
from vrjax.methods.svrg import Svrg
from vrjax.methods.svrg_plus_plus import SvrgPlusPlus
from vrjax.problems.linear import LinearProblem
from vrjax.problems.linear_terms import LinearParams


class Leg(NamedTuple):
    """The stretch that one kernel call covers."""

    problem: LinearProblem
    method: Any
    target: Count  # of evaluations, at most one pass away
    running: Array  # a run that has stopped only keeps its counters going, in step with the others
    most_steps: Array | int = MAX_BASE

    def evaluations_to_target(self, state: PyTree) -> Array:
        done = state.clock.evaluations
        to_go = xp.clip(self.target.laps - done.laps, -1, 1) * self.problem.n + self.target.rest - done.rest
        return xp.maximum(to_go, 0)

    def steps_to_target(self, state: PyTree) -> Array:
        size = self.method.batch_size
        most = xp.minimum(self.most_steps, draws.steps_allowed(self.method.sampler, state.sampler, size))
        return xp.minimum(-(-self.evaluations_to_target(state) // size), most)


def _step_sizes(leg: Leg, state: PyTree) -> Array:
    method = leg.method
    if isinstance(method, Sdca):
        return dual_step_size(leg.problem)[None]
    if not isinstance(method.step_size, Schedule) and not isinstance(method, Pegasos):
        return method.step_size_at(state, state.clock)[None]
    ahead = xp.arange(-(-leg.problem.n // method.batch_size), dtype=xp.int32)
    return jax.vmap(lambda steps: method.step_size_at(state, state.clock.tick(0, steps)))(ahead)


def _run(
    leg: Leg, rule: str, state: PyTree, count: Array, read: dict[str, PyTree], written: dict[str, PyTree]
) -> tuple[PyTree, dict[str, Array], Array]:
    """Take up to `count` steps. The state comes back with its params, clock and sampler moved on by those taken."""
    problem, method = leg.problem, leg.method
    sampler = draws.describe(method.sampler, state.sampler, state.clock, method.batch_size, problem.dtype)
    written = written | sampler.written | {"params": state.params.flat()}
    needs_norms = method.sampler.adaptive or rule in ("point_saga", "sdca") or getattr(method, "line_search", False)
    l1, l2 = problem.penalty_weights
    settings = {
        "count": xp.where(leg.running, count, 0).astype(xp.int32),
        "l1": l1,
        "l2": l2,
        "tilt": problem.tilt,
        "step_sizes": _step_sizes(leg, state),
        "squared_norms": problem.squared_norms if needs_norms else None,
    }
    if "shares" in sampler.read:  # second gradients count towards the target too
        settings["allowance"], written["made"] = leg.evaluations_to_target(state), xp.stack([count, 0 * count])
    outputs = written | {"mean": None if getattr(state, "average", None) is None else written["params"]}
    inputs = settings | sampler.read | read | written
    results = call_on(problem, "steps", inputs, outputs, rule=rule, batch_size=method.batch_size, **sampler.options)
    for name in results.keys() & {"params", "drift", "mean"}:
        results[name] = LinearParams.from_flat(results[name], problem.class_count)
    count, probes = results.get("made", (count, 0))
    state = replace(
        state,
        params=results["params"],
        clock=state.clock.tick(count * method.batch_size + probes, count),
        sampler=draws.after(method.sampler, state.sampler, sampler.read | results, count, method.batch_size),
    )
    return state, results, count


def _averaged(state: PyTree, results: dict[str, Array], count: Array, total: Array | None = None) -> PyTree:
    """The state with the kernel's `count` iterates in its average, which make `total`, or all steps, in all."""
    if "mean" not in results:
        return state
    dtype = state.params.coef.dtype
    total = state.clock.steps_as(dtype) if total is None else total.astype(dtype)
    included = state.average.include(results["mean"], count.astype(dtype) / xp.maximum(total, 1))
    return replace(state, average=trees.select(count > 0, included, state.average))


def _plain_steps(leg: Leg, state: PyTree) -> tuple[PyTree, Array]:
    rule = "pegasos" if isinstance(leg.method, Pegasos) else "sgd"
    state, results, count = _run(leg, rule, state, leg.steps_to_target(state), {}, {})
    return _averaged(state, results, count), count


def _table_steps(leg: Leg, state: PyTree) -> tuple[PyTree, Array]:
    extras = ("visited", "seen", "log_curvature") if isinstance(leg.method, Sag) else ()
    written = {"table": state.table.slots, "drift": state.table.mean.flat()} | {e: getattr(state, e) for e in extras}
    state, results, count = _run(leg, leg.method.name, state, leg.steps_to_target(state), {}, written)
    table = replace(state.table, slots=results["table"], mean=results["drift"])
    state = replace(state, table=table, **{name: results.get(name) for name in extras})
    return _averaged(state, results, count), count


def _snapshot_steps(leg: Leg, state: PyTree) -> tuple[PyTree, Array]:
    due = (leg.steps_to_target(state) > 0) & (state.steps_left == 0)
    state = leg.method.begin_epoch(leg.problem, state, due)
    room = xp.where(leg.method.lags & (state.steps_left > 1), state.steps_left - 1, state.steps_left)
    # A snapshot is part of a step, which is finished even if the snapshot alone has passed the target.
    count = xp.clip(leg.steps_to_target(state), due.astype(xp.int32), room)
    state = leg.method.remember(state, count)
    read, written = {"table": state.snapshot.derivatives}, {"drift": state.snapshot.gradient.flat()}
    state, results, count = _run(leg, "sgd", state, count, read, written)
    state = replace(state, steps_left=state.steps_left - count)
    return _averaged(state, results, count, state.epoch_length - state.steps_left), count


def _catalyst_steps(leg: Leg, state: PyTree) -> tuple[PyTree, Array]:
    state = leg.method.begin_round(leg.problem, state, (leg.evaluations_to_target(state) > 0) & (state.steps_left == 0))
    problem, inner = leg.problem.anchored(state.kappa, state.centre), leg.method.inner
    inner_state, count = LOOPS[type(inner)](Leg(problem, inner, leg.target, leg.running, state.steps_left), state.inner)
    return state.with_inner(inner_state, count), count


# By exact type: a subclass may have changed `step`. Each loop returns the state, and the steps that it took.
LOOPS: dict[type, Callable[[Leg, PyTree], tuple[PyTree, Array]]] = {
    **dict.fromkeys((Sgd, Pegasos), _plain_steps),
    **dict.fromkeys((Sag, Saga, PointSaga, Sdca), _table_steps),
    **dict.fromkeys((Svrg, SvrgPlusPlus, LooplessSvrg), _snapshot_steps),
    Catalyst: _catalyst_steps,
}

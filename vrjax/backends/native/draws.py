"""Describes a sampler to the kernel, which makes the same draws itself."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.typing import DTypeLike

from vrjax.backends.native import library
from vrjax.backends.runtime.cpu_programs import by_platform
from vrjax.core.arrays import xp
from vrjax.core.clock import Clock
from vrjax.core.count import MAX_BASE
from vrjax.core.modules import recast
from vrjax.core.schedule import Schedule
from vrjax.core.trees import PyTree
from vrjax.samplers.alias import AliasTable, alias_table, match_slots
from vrjax.samplers.cyclic import Cyclic
from vrjax.samplers.fixed import AliasSampler, Fixed
from vrjax.samplers.lipschitz import Lipschitz
from vrjax.samplers.mabs import Mabs
from vrjax.samplers.shuffled import Shuffled
from vrjax.samplers.srg import Srg, SrgPlus
from vrjax.samplers.sum_tree import SumTree
from vrjax.samplers.uniform import Uniform
from vrjax.samplers.vrb import Vrb

KINDS: dict[type, str] = {
    Srg: "srg",
    SrgPlus: "srg",
    Vrb: "vrb",
    Mabs: "mabs",
    Uniform: "uniform",
    Cyclic: "cyclic",
    Shuffled: "shuffled",
    Fixed: "alias",
    Lipschitz: "alias",
}


def _match_slots(heavy: Array, whole: Array, fraction: Array) -> tuple[Array, Array]:
    def in_kernel(heavy: Array, whole: Array, fraction: Array) -> tuple[Array, Array]:
        outputs = {"keep": fraction, "alias": library.Like(heavy.shape, xp.int32)}
        found = library.call("match", {"heavy": heavy, "whole": whole, "fraction": fraction}, outputs)
        return found["keep"], found["alias"]

    return by_platform(heavy, whole, fraction, cpu=in_kernel, default=match_slots)


class _KernelTable(AliasSampler):
    def table(self, sizes: Array) -> AliasTable:
        return alias_table(sizes, _match_slots)


class _KernelFixed(_KernelTable, Fixed):
    pass


class _KernelLipschitz(_KernelTable, Lipschitz):
    pass


def accelerate_samplers(method: PyTree) -> PyTree:
    """The same method, with its alias table built in the kernel, which compiles and runs sooner."""
    faster = {Fixed: _KernelFixed, Lipschitz: _KernelLipschitz}
    return jax.tree.map(
        lambda node: recast(node, faster[type(node)]) if type(node) in faster else node,
        method,
        is_leaf=lambda node: type(node) in faster,
    )


class Description(NamedTuple):
    options: dict[str, str]
    read: dict[str, PyTree]
    written: dict[str, PyTree]


def describe(sampler: Any, state: PyTree, clock: Clock, batch_size: int, dtype: DTypeLike) -> Description:
    kind = KINDS[type(sampler)]
    arrays = {"stream": clock.stream, "steps": xp.stack(clock.steps)}
    if sampler.adaptive:
        return _describe_learner(sampler, state, arrays, -(-clock.n // batch_size))
    if kind == "uniform" and not sampler.replace:
        kind = "subset"
    if kind in ("cyclic", "shuffled"):
        arrays["drawn"] = xp.stack(state.drawn)
    if kind == "shuffled":
        arrays["order_key"] = state.order_key(clock.words)
    if kind == "alias":
        arrays |= {"keep": state.keep, "alias": state.alias, "alias_weights": state.weights.astype(dtype)}
    return Description({"sampler": kind}, arrays, {})


def _describe_learner(sampler: Any, state: PyTree, read: dict[str, PyTree], most_steps: int) -> Description:
    kind, written = KINDS[type(sampler)], {"leaves": state.tree.leaves}
    read["thetas"] = sampler.exploration(state)
    if isinstance(sampler, Srg):
        kind += "_always" * sampler.always_refresh
        if isinstance(sampler.theta, Schedule):
            ahead = xp.arange(most_steps, dtype=xp.int32)
            read["thetas"] = jax.vmap(lambda steps: sampler.exploration(state.after(steps)))(ahead)
    else:
        read["prior_or_rate"], written["totals"] = state.prior if kind == "vrb" else state.rate, state.totals
    if isinstance(sampler, SrgPlus):
        read |= {"shares": state.shares, "keep": state.excess.keep, "alias": state.excess.alias}
    return Description({"sampler": "uniform", "learner": kind}, read, written)


def steps_allowed(sampler: Any, state: PyTree, batch_size: int) -> Array | int:
    """VRB's phases begin between calls, so a call stops at the end of a lap."""
    return -(-(state.tree.n - state.drawn.rest) // batch_size) if isinstance(sampler, Vrb) else MAX_BASE


def after(sampler: Any, state: PyTree, arrays: dict[str, Array], steps: Array, batch_size: int) -> PyTree:
    """The sampler's state once the kernel has taken these steps. `arrays` are those that it read and wrote."""
    if "order_key" in arrays:
        state = replace(state, first_key=xp.where(steps > 0, arrays["order_key"], state.first_key))
    if "drawn" in arrays:
        state = replace(state, drawn=state.drawn.plus(steps * batch_size, state.n))
    if "leaves" in arrays:
        state = replace(state, tree=SumTree.of(arrays["leaves"]))
    if "totals" in arrays:
        state = replace(state, totals=arrays["totals"])
    if isinstance(sampler, Vrb):
        return sampler.after(state, steps * batch_size)
    return state.after(steps) if isinstance(sampler, Srg) else state

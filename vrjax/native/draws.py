"""Describes a sampler to the kernel, which makes the same draws itself."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.methods.clock import Clock
from vrjax.native import library
from vrjax.samplers.alias import AliasTable, alias_table, match_slots
from vrjax.samplers.cyclic import Cyclic
from vrjax.samplers.fixed import AliasSampler, Fixed
from vrjax.samplers.lipschitz import Lipschitz
from vrjax.samplers.shuffled import Shuffled
from vrjax.samplers.uniform import Uniform

KINDS = {Uniform: "uniform", Cyclic: "cyclic", Shuffled: "shuffled", Fixed: "alias", Lipschitz: "alias"}


def _match_slots(heavy: Array, whole: Array, fraction: Array) -> tuple[Array, Array]:
    def in_kernel(heavy: Array, whole: Array, fraction: Array) -> tuple[Array, ...]:
        outputs = {"keep": fraction, "alias": jax.ShapeDtypeStruct(heavy.shape, jnp.int32)}
        return tuple(library.call("match", {"heavy": heavy, "whole": whole, "fraction": fraction}, outputs).values())

    return lax.platform_dependent(heavy, whole, fraction, cpu=in_kernel, default=match_slots)


class _KernelTable(AliasSampler):
    def table(self, sizes: Array) -> AliasTable:
        return alias_table(sizes, _match_slots)


class _KernelFixed(_KernelTable, Fixed):
    pass


class _KernelLipschitz(_KernelTable, Lipschitz):
    pass


def accelerate_samplers(method: Any) -> Any:
    """The same method, with its alias table built in the kernel, which compiles and runs sooner."""
    faster = {Fixed: _KernelFixed, Lipschitz: _KernelLipschitz}
    return jax.tree.map(
        lambda node: library.recast(node, faster[type(node)]) if type(node) in faster else node,
        method,
        is_leaf=lambda node: type(node) in faster,
    )


def describe(sampler: Any, state: Any, clock: Clock, dtype: Any) -> tuple[str, dict[str, Array]]:
    kind = KINDS[type(sampler)]
    arrays = {"stream": clock.stream, "steps": jnp.stack(clock.steps)}
    if kind == "uniform" and not sampler.replace:
        kind = "subset"
    if kind in ("cyclic", "shuffled"):
        arrays["drawn"] = jnp.stack(state.drawn)
    if kind == "shuffled":
        arrays["order_key"] = state.order_key(clock.key)
    if kind == "alias":
        arrays |= {"keep": state.keep, "alias": state.alias, "alias_weights": state.weights.astype(dtype)}
    return kind, arrays


def after(sampler: Any, state: Any, arrays: dict[str, Array], draws: Array) -> Any:
    """The sampler's state once the kernel has made this many draws."""
    if "order_key" in arrays:
        state = replace(state, first_key=jnp.where(draws > 0, arrays["order_key"], state.first_key))
    if "drawn" in arrays:
        state = replace(state, drawn=state.drawn.plus(draws, state.n))
    return state

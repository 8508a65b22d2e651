"""Describes a sampler to the kernel, which makes the same draws itself."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from vrjax.methods.clock import Clock
from vrjax.samplers.cyclic import Cyclic
from vrjax.samplers.fixed import Fixed
from vrjax.samplers.lipschitz import Lipschitz
from vrjax.samplers.shuffled import Shuffled
from vrjax.samplers.uniform import Uniform

KINDS = {Uniform: "uniform", Cyclic: "cyclic", Shuffled: "shuffled", Fixed: "alias", Lipschitz: "alias"}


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

"""Lets a state say which sampler it belongs to, so that `draw` can make new batches from the state alone.

Stored states fix the leaves and the structure, so there is no room for the sampler itself. Its kind rides in the
clock's static `n`. Its theta, the one setting that a built-in sampler draws with, rides in the clock's `overdraft`,
which only `solve` uses. States with different thetas thus have one structure, and can share a compiled function.
"""

import pickle
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from vrjax.core import checks, trees
from vrjax.core.modules import with_field
from vrjax.methods.clock import Clock
from vrjax.samplers import Sampler
from vrjax.samplers.aw_sgd import AwSgd
from vrjax.samplers.mabs import Mabs
from vrjax.samplers.srg import Srg, SrgPlus

_DRAW_WITH_THETA = Srg, SrgPlus, Mabs, AwSgd


class SignedSize(int):
    """It equals a plain `n`, as in a state that was pickled without a sampler."""

    sampler: Sampler | None = None

    def __eq__(self, other: Any) -> bool:
        is_same, theirs = int.__eq__(self, other) is True, getattr(other, "sampler", None)
        return is_same and (self.sampler is None or theirs is None or _draw_alike(self.sampler, theirs))

    def __hash__(self) -> int:
        return hash(int(self))

    def __reduce__(self) -> Any:
        try:
            pickle.dumps(self.sampler)
        except (pickle.PicklingError, AttributeError, TypeError):  # as a closure is refused
            return int, (int(self),)
        return SignedSize, (int(self),), {"sampler": self.sampler}


def signed(clock: Clock, sampler: Sampler, state: Any, before: int | None = None) -> Clock:
    """`before` is the last state's `n`. A loop's state must keep its structure, even if its sampler is changed."""
    if type(sampler) in _DRAW_WITH_THETA:
        theta = sampler.exploration(state) if isinstance(sampler, Srg) else sampler.theta  # type: ignore[attr-defined]
        bits = lax.bitcast_convert_type(lax.stop_gradient(jnp.asarray(theta, jnp.float32)), jnp.int32)
        clock, sampler = replace(clock, overdraft=bits), with_field(sampler, ("theta",), None)
    n = SignedSize(clock.n)
    n.sampler = jax.tree.map(lambda _: None, sampler) if _is_built_in(sampler) else sampler
    if checks.is_traced(n.sampler):
        n.sampler = None
    return replace(clock, n=n if before is None or n == before else before)


def sampler_of(clock: Clock) -> Sampler:
    """One that draws as the state's own does."""
    sampler = getattr(clock.n, "sampler", None)
    if sampler is None:
        raise ValueError(
            "This state does not know its sampler, so it cannot draw with a key. Update it once with its optimiser. "
            "The settings of a sampler of your own must be plain numbers, not traced ones."
        )
    if type(sampler) not in _DRAW_WITH_THETA:
        return sampler
    theta = lax.bitcast_convert_type(jnp.asarray(clock.overdraft), jnp.float32)
    return with_field(sampler, ("theta",), jnp.where(theta > 0, theta, 1))  # a checkpoint may have none: be uniform


def _is_built_in(sampler: Sampler) -> bool:
    return type(sampler).__module__.startswith("vrjax.")


def _draw_alike(first: Sampler, second: Sampler) -> bool:
    if first is second or type(first) is not type(second):
        return first is second
    if _is_built_in(first):
        return getattr(first, "replace", None) == getattr(second, "replace", None)
    return trees.are_equal(first, second)

"""The state of `importance_sampling`. It knows its sampler, so that `draw` can make new batches from it alone."""

import pickle
from typing import NamedTuple

import equinox as eqx

from vrjax._compat.optimiser_states import theta_of, with_theta
from vrjax.core import checks, trees
from vrjax.core.clock import Clock
from vrjax.core.modules import changed
from vrjax.core.trees import PyTree
from vrjax.samplers import Draw, Sampler
from vrjax.samplers.aw_sgd import AwSgd
from vrjax.samplers.mabs import Mabs
from vrjax.samplers.srg import Srg, SrgPlus

_DRAW_WITH_THETA = Srg, SrgPlus, Mabs, AwSgd  # no other setting of a built-in sampler enters a draw


class SamplerKind:
    """What a state's structure says of its sampler. States that differ only in theta can share a compiled function."""

    def __init__(self, sampler: Sampler | None) -> None:
        if type(sampler).__module__.startswith("vrjax."):  # of whose settings only `replace` is kept
            sampler = changed(sampler, **{name: None for name in vars(sampler) if name != "replace"})
        self.sampler = None if checks.is_traced(sampler) else sampler

    def __eq__(self, other: object) -> bool:
        """One that is not known equals any, so that a loop can learn it without changing its state's structure."""
        if not isinstance(other, SamplerKind):
            return False
        is_open = self.sampler is None or other.sampler is None or self.sampler is other.sampler
        return is_open or trees.are_equal(self.sampler, other.sampler)

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> tuple[type, tuple[Sampler | None]]:
        try:
            pickle.dumps(self.sampler)
        except (pickle.PicklingError, AttributeError, TypeError):  # as a closure is refused
            return SamplerKind, (None,)
        return SamplerKind, (self.sampler,)


class SamplingClock(Clock):
    kind: SamplerKind = eqx.field(static=True)

    def of_sampler(self, sampler: Sampler, state: PyTree) -> "SamplingClock":
        """A loop's state must keep its structure, so a kind that is known stays, even if the sampler is changed."""
        clock = changed(self, kind=SamplerKind(sampler)) if self.kind.sampler is None else self
        if not isinstance(sampler, _DRAW_WITH_THETA):
            return clock
        return with_theta(clock, sampler.exploration(state) if isinstance(sampler, Srg) else sampler.theta)

    @property
    def sampler(self) -> Sampler:
        """One that draws as the state's own does."""
        if (sampler := self.kind.sampler) is None:
            raise ValueError(
                "This state does not know its sampler, so it cannot draw with a key. Update it once with its "
                "optimiser. The settings of a sampler of your own must be plain numbers, not traced ones."
            )
        return changed(sampler, theta=theta_of(self)) if type(sampler) in _DRAW_WITH_THETA else sampler


class SamplingState(NamedTuple):
    sampler: PyTree
    clock: SamplingClock
    next_draw: Draw

    @staticmethod
    def of(sampler: PyTree, clock: Clock, next_draw: Draw) -> "SamplingState":
        """From a plain clock. One in a pickle of a300ab9 has the sampler in its `n`."""
        kind = SamplerKind(getattr(clock.n, "sampler", None))
        return SamplingState(sampler, changed(clock, SamplingClock, n=int(clock.n), kind=kind), next_draw)

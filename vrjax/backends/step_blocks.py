"""Steps in blocks of known length, with the iterates of single steps.

A loop of unknown length makes a GPU send its condition to the host at every turn, and each scalar of a step's
bookkeeping is a kernel of its own. A block's counters, and its draws if the sampler does not learn, are made at once.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import control, platform
from vrjax.core.count import Count
from vrjax.core.modules import recast, with_field
from vrjax.methods.snapshot import SnapshotMethod
from vrjax.methods.table import Firsts, first_occurrences
from vrjax.problems.base import Problem
from vrjax.samplers.base import Draw, Sampler
from vrjax.samplers.cyclic import Cyclic
from vrjax.samplers.fixed import Fixed
from vrjax.samplers.lipschitz import Lipschitz
from vrjax.samplers.mabs import Mabs
from vrjax.samplers.shuffled import Shuffled
from vrjax.samplers.srg import Srg
from vrjax.samplers.uniform import Uniform
from vrjax.samplers.vrb import Vrb, VrbWithinPhase

_INDEPENDENT, _ORDERS, _LEARNING = (Uniform, Fixed, Lipschitz), (Shuffled, Cyclic), (Srg, Vrb, Mabs)
_MOST_STEPS, _MOST_DRAWS, _FEWEST_STEPS = 256, 2**16, 4
_FEWEST_TERMS_ON_A_CPU = 2**14  # with fewer, compiling the step a second time costs more than blocks save


class Blocks(NamedTuple):
    problem: Problem
    method: Any
    length: int

    @staticmethod
    def of(problem: Problem, method: Any) -> "Blocks | None":
        if not method.traits.has_even_steps or type(method.sampler) not in _INDEPENDENT + _ORDERS + _LEARNING:
            return None
        if problem.n < _FEWEST_TERMS_ON_A_CPU and platform.name() == "cpu":
            return None
        if type(method.sampler) in _LEARNING and platform.name() != "gpu":  # only the known length is gained
            return None
        length = min(problem.n // method.batch_size // 16, _MOST_DRAWS // method.batch_size, _MOST_STEPS)
        return Blocks(problem, method, length) if length >= _FEWEST_STEPS else None

    def fit(self, state: Any, target: Count, has_no_target: Array) -> Array:
        """Whether, in every run, no step of a block but the last reaches the target, an epoch's end or a phase's."""
        before_last = state.clock.evaluations.plus((self.length - 1) * self._cost(state), self.problem.n)
        fits = has_no_target | ~before_last.reached(target)
        if isinstance(self.method, SnapshotMethod):
            fits &= state.steps_left >= self.length
        if isinstance(self.method.sampler, Vrb):
            fits &= self.method.sampler.stays_in_phase(state.sampler, self.length * self.method.batch_size)
        return ~control.any_run(~fits)

    def take(self, state: Any) -> Any:
        cost, numbers = self._cost(state), jnp.arange(self.length, dtype=jnp.int32)
        clocks = jax.vmap(lambda number: state.clock.tick(number * cost, number))(numbers)
        each: dict[str, Any] = {"clock": clocks}
        after: dict[str, Any] = {"clock": state.clock.tick(self.length * cost, self.length)}
        sampler = self.method.sampler
        if type(sampler) in _LEARNING:
            sampler = recast(sampler, VrbWithinPhase) if isinstance(sampler, Vrb) else sampler
        else:
            (each["sampler"], after["sampler"]), sampler = self._draws(state, clocks), _Drawn()
        method = with_field(self.method, ("sampler",), sampler)
        if isinstance(method, SnapshotMethod):
            each["steps_left"], after["steps_left"] = state.steps_left - numbers, state.steps_left - self.length
        step = method.step_within_epoch if isinstance(method, SnapshotMethod) else method.step
        unset = dict.fromkeys(each)

        def one(state: Any, own: dict[str, Any]) -> tuple[Any, None]:
            return replace(step(self.problem, replace(state, **own))[0], **unset), None

        with jax.named_scope("block_of_steps"):
            state = replace(lax.scan(one, replace(state, **unset), each)[0], **after)
        if not isinstance(sampler, Vrb):
            return state
        drawn = state.sampler.drawn.plus(self.length * method.batch_size, self.problem.n)
        return replace(state, sampler=replace(state.sampler, drawn=drawn))

    def _cost(self, state: Any) -> int:
        each = state.snapshot.evaluations_per_term if isinstance(self.method, SnapshotMethod) else 1
        return each * self.method.batch_size

    def _draws(self, state: Any, clocks: Any) -> tuple[Draw, Any]:
        """With the sampler's state after them."""
        sampler, size, after = self.method.sampler, self.method.batch_size, state.sampler
        if type(sampler) in _ORDERS:
            whole = sampler.sample(state.sampler, state.clock.key, self.length * size)
            indices, weights = (part.reshape(self.length, size) for part in whole[:2])
            after = sampler.update(state.sampler, whole)
        else:
            indices, weights, *_ = jax.vmap(lambda clock: sampler.sample(state.sampler, clock.key, size))(clocks)
        return Draw(indices, weights, Firsts(jax.vmap(first_occurrences)(indices))), after


class _Drawn(Sampler):
    """Its state is the step's draw."""

    def init(self, n: int, smoothness: Array | None = None) -> Any:
        raise TypeError("A block gives each step its draw.")

    def sample(self, state: Draw, key: Array, batch_size: int = 1) -> Draw:
        return state

    def probabilities(self, state: Draw) -> Array:
        raise TypeError("A block's steps know only their draws.")

"""Steps in blocks of known length, with the iterates of single steps.

A loop of unknown length makes a GPU send its condition to the host at every turn, and each scalar of a step's
bookkeeping is a kernel of its own. A block's counters, and its draws if the sampler does not learn, are made at once.
"""

import numbers
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import control, platform, trees
from vrjax.core.count import Count
from vrjax.core.modules import Path, at_path, changed, recast, with_field, with_fields
from vrjax.core.trees import PyTree
from vrjax.gradients.table import Firsts
from vrjax.methods.parts.base import Method, State, batch_size_of, innermost, sampler_of
from vrjax.problems.base import Problem
from vrjax.samplers.base import Draw, Sampler
from vrjax.samplers.duplicates import first_occurrences
from vrjax.samplers.vrb import Vrb, VrbWithinPhase

_MOST_STEPS, _MOST_DRAWS, _FEWEST_STEPS = 256, 2**16, 4
_FEWEST_TERMS_ON_A_CPU = 2**14  # with fewer, compiling the step a second time costs more than blocks save


class Blocks(NamedTuple):
    problem: Problem
    method: Method
    length: int
    cost: int  # the evaluations of a step
    batch_size: int
    sampler: Sampler | None  # if the state holds its state

    @staticmethod
    def of(problem: Problem, method: Method, state: State) -> "Blocks | None":
        """Where they pay."""
        size, chip = batch_size_of(method) or 1, platform.name()
        length = min(problem.n // size // 16, _MOST_DRAWS // size, _MOST_STEPS)
        if length < _FEWEST_STEPS or (problem.n < _FEWEST_TERMS_ON_A_CPU and chip == "cpu"):
            return None
        gains_only_length = method.traits.ends_epochs_early or (sampler_of(method) and not _can_draw_ahead(method))
        if gains_only_length and chip != "gpu":
            return None
        return Blocks.of_length(problem, method, state, length)

    @staticmethod
    def of_length(problem: Problem, method: Method, state: State, length: int) -> "Blocks | None":
        if not method.traits.has_even_steps:
            return None
        size = batch_size_of(method)
        sampler = sampler_of(method) if size and any(_paths(state, "sampler")) else None
        costs: list[PyTree] = []  # a cost that is known while tracing is the same at every step
        jax.eval_shape(lambda state: costs.append(method.step_within_epoch(problem, state)[1].evaluations), state)
        is_even = isinstance(costs[0], numbers.Integral) and 0 < int(costs[0]) * length < 2**30
        return Blocks(problem, method, length, int(costs[0]), size or 1, sampler) if is_even else None

    def fit(self, state: State, target: Count, has_no_target: Array) -> Array:
        """Whether, in every run, no step of a block but the last reaches the target, an epoch's end or a phase's."""
        before_last = state.clock.evaluations.plus((self.length - 1) * self.cost, self.problem.n)
        fits = has_no_target | ~before_last.reached(target)
        for path in _paths(state, "steps_left"):
            fits &= at_path(state, path) >= self.length
        if type(self.sampler) is Vrb:
            fits &= self.sampler.stays_in_phase(
                at_path(state, *_paths(state, "sampler")), self.length * self.batch_size
            )
        return ~control.any_run(~fits)

    def take(self, state: State) -> State:
        numbers, may_end = jnp.arange(self.length, dtype=jnp.int32), self.method.traits.ends_epochs_early
        # What each step is handed in place of the last one's output, and what those fields are after the block.
        each: dict[Path, PyTree] = {("clock",): jax.vmap(lambda k: state.clock.tick(k * self.cost, k))(numbers)}
        after: dict[Path, PyTree] = {}
        for path in () if may_end else _paths(state, "steps_left"):
            each[path], after[path] = at_path(state, path) - numbers, at_path(state, path) - self.length
        method, sampler, place = self.method, self.sampler, next(_paths(state, "sampler"), ())
        if sampler is not None and _can_draw_ahead(method):
            each[place], after[place] = self._draws(sampler, at_path(state, place), each[("clock",)])
            method = _with_sampler(method, _Drawn(sampler, at_path(state, place)))
        elif type(sampler) is Vrb:
            method = _with_sampler(method, recast(sampler, VrbWithinPhase))
            after[(*place, "drawn")] = at_path(state, place).drawn.plus(self.length * self.batch_size, self.problem.n)
        unset = dict.fromkeys(each)

        def one(before: State, own: dict[Path, PyTree]) -> tuple[State, Array | None]:
            stepped = with_fields(method.step_within_epoch(self.problem, with_fields(before, own))[0], unset)
            if not may_end:
                return stepped, None
            goes_on = ~control.any_run(at_path(before, ("steps_left",)) == 0)  # so that all runs keep one count
            return trees.select(goes_on, stepped, before), goes_on

        with jax.named_scope("block_of_steps"):
            last, were_taken = lax.scan(one, with_fields(state, unset), each)
        taken = self.length if were_taken is None else jnp.sum(were_taken, dtype=jnp.int32)
        return changed(with_fields(last, after), clock=state.clock.tick(taken * self.cost, taken))

    def _draws(self, sampler: Sampler, state: PyTree, clocks: PyTree) -> tuple[Draw, PyTree]:
        """With the sampler's state after them."""
        if sampler.is_order:
            whole = sampler.sample(state, jax.tree.map(lambda x: x[0], clocks).key, self.length * self.batch_size)
            indices, weights = (part.reshape(self.length, -1) for part in whole[:2])
            state = sampler.update(state, whole)
        else:
            indices, weights, *_ = jax.vmap(lambda clock: sampler.sample(state, clock.key, self.batch_size))(clocks)
        return Draw(indices, weights, Firsts(jax.vmap(first_occurrences)(indices))), state


def _can_draw_ahead(method: Method) -> bool:
    sampler = sampler_of(method)
    return sampler is not None and (sampler.is_fixed or (sampler.is_order and not method.traits.ends_epochs_early))


def _paths(state: State, name: str) -> Iterator[Path]:
    """To the fields of this name, in a state and in those of the methods that it wraps."""
    for field, value in vars(state).items():
        if field == name and value is not None:
            yield (field,)
        elif isinstance(value, State):
            yield from ((field, *path) for path in _paths(value, name))


def _with_sampler(method: Method, sampler: Sampler) -> Method:
    return with_field(method, ("sampler",) if innermost(method) is method else ("inner", "sampler"), sampler)


class _Drawn(Sampler[Draw]):
    """Its state is the step's draw."""

    sampler: Sampler
    own_state: PyTree

    def init(self, n: int, smoothness: Array | None = None) -> Draw:
        raise TypeError("A block gives each step its draw.")

    def sample(self, state: Draw, key: Array, batch_size: int = 1) -> Draw:
        return state

    def probabilities(self, state: Draw) -> Array:
        return self.sampler.probabilities(self.own_state)

"""The table of past derivatives, updated in place."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.backends.runtime.cpu_programs import by_platform
from vrjax.backends.runtime.devices import Devices
from vrjax.core import memory, trees
from vrjax.core.arrays import is_on_host, xp
from vrjax.core.trees import PyTree
from vrjax.gradients.batch import Batch
from vrjax.problems.base import Problem
from vrjax.samplers.duplicates import agreeing, first_occurrences


class Firsts(NamedTuple):
    """A draw's memo, if its `first_occurrences` were found beforehand."""

    flags: Array


class Table(eqx.Module):
    """The latest derivative of each term, and the mean of the corresponding gradients.

    Attributes:
        mean: That mean, shaped like the params.
    """

    slots: PyTree  # n entries, then one spare slot for each index of a batch
    mean: PyTree
    n: int = eqx.field(static=True)

    @staticmethod
    def zeros(problem: Problem, params: PyTree, batch_size: int) -> "Table":
        def first() -> PyTree:
            return problem.terms(xp.zeros(1, xp.int32)).derivatives(params)

        one = first() if is_on_host() else jax.eval_shape(first)
        table = Table.like(one, params, problem.n, 0, problem.devices)
        return Table(jax.tree.map(lambda slots: problem.stored(slots, batch_size), table.slots), table.mean, problem.n)

    @staticmethod
    def like(one: PyTree, params: PyTree, n: int, batch_size: int, over: Devices | None = None) -> "Table":
        """An empty table of n entries, each shaped as the one in `one`."""
        Table.require_room(n, one, over)
        slots = jax.tree.map(lambda leaf: xp.zeros((n + batch_size, *leaf.shape[1:]), leaf.dtype), one)
        return Table(slots, trees.zeros_like(params), n)

    @staticmethod
    def require_room(n: int, entry: PyTree, over: Devices | None) -> None:
        size = n * memory.size_in_bytes(entry)
        memory.require_room(f"A table of {n} gradients", size, 3, "Use svrg, which needs no table.", over)

    @staticmethod
    def start(problem: Problem, params: PyTree, batch_size: int, fill: bool) -> "Table":
        """To fill it costs a pass. The noise of an empty one would spoil a warm start."""
        table = Table.zeros(problem, params, batch_size)
        return table.filled(problem, params) if fill else table

    def filled(self, problem: Problem, params: PyTree) -> "Table":
        """The table of the derivatives at `params`: one pass."""

        def filled(old: Array, new: Array) -> Array:
            return xp.concatenate([new, old[self.n :]]) if is_on_host() else old.at[: self.n].set(new)

        derivatives, mean = problem.all_derivatives(params)
        return Table(jax.tree.map(filled, self.slots, derivatives), mean, self.n)

    @property
    def entries(self) -> PyTree:
        return jax.tree.map(lambda slots: slots[: self.n], self.slots)

    def at(self, indices: Array) -> PyTree:
        """These terms' entries."""
        return jax.tree.map(lambda slots: slots[indices], self.slots)

    def updated(self, batch: Batch, derivatives: PyTree) -> tuple["Table", PyTree]:
        """The table with new entries for the batch's terms, and how much each has changed.

        It writes in place. Take an old entry as `derivatives - changes`: to read it with `at` as well would make XLA
        copy the whole table at each step.
        """
        indices, memo = batch.indices, batch.memo
        if batch.terms.is_random:
            derivatives = jax.tree.map(partial(agreeing, indices), derivatives)
        if all(len(slots) >= self.n + len(indices) for slots in jax.tree.leaves(self.slots)):
            slots, changes = exchange(self.slots, indices, derivatives)
        else:  # split over devices, where fetching the old entries is a step of its own
            slots = jax.tree.map(lambda slots, new: slots.at[indices].set(new), self.slots, derivatives)
            changes = trees.subtract(derivatives, self.at(indices))
        shares = (memo.flags if isinstance(memo, Firsts) else first_occurrences(indices)) / self.n
        return Table(slots, trees.add(self.mean, batch.terms.combine(changes, shares)), self.n), changes


def exchange(slots: PyTree, indices: Array, new: PyTree) -> tuple[PyTree, PyTree]:
    """Write `new` at `indices`, and return the new slots and `new - old`.

    XLA fuses a read of the old array into its later users, and then has to copy the whole array to keep it
    alive past the write. So the old entries are parked in the spare slots at the end, and both they and the new
    ones are read back from the written array. An accelerator's compiler heeds a barrier, which saves it a kernel.
    """
    size = len(indices)

    def write(array: Array, values: Array) -> Array:
        array = array.at[-size:].set(array[indices])
        return array.at[indices].set(values)

    def parked() -> tuple[PyTree, PyTree]:
        written = jax.tree.map(write, slots, new)
        return written, jax.tree.map(lambda array: array[indices] - array[-size:], written)

    def read_first() -> tuple[PyTree, PyTree]:
        old, kept = lax.optimization_barrier((jax.tree.map(lambda array: array[indices], slots), slots))
        written = jax.tree.map(lambda array, values: array.at[indices].set(values), kept, new)
        return written, jax.tree.map(lambda array, before: array[indices] - before, written, old)

    return by_platform(cpu=parked, default=read_first)


def count_first_visits(visited: Array, indices: Array) -> tuple[Array, Array]:
    """The flags with `indices` set, and how many of those were not."""
    visited, is_new = exchange(visited, indices, jnp.ones(len(indices), jnp.int8))
    return visited, jnp.sum(is_new * first_occurrences(indices).astype(jnp.int8), dtype=jnp.int32)

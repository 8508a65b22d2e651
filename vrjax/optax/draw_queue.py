"""The draws that a loader may ask for. Each is made a fixed number of steps before its use, whenever it is fetched."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.backends.runtime import cache, modes
from vrjax.core import notices, trees
from vrjax.core.trees import PyTree
from vrjax.optax.importance import draw_ahead
from vrjax.optax.sampling_state import SamplingState
from vrjax.samplers import Draw
from vrjax.samplers.bits import key_words

_TERMS_COPIED_A_STEP = 2**16
_MOST_WATCHED = 2**12  # items beyond the next step's

_copies = cache.jit(lambda leaves: [jnp.copy(leaf) for leaf in leaves])


class DrawQueue:
    """Item i is the run's batch number `first + i`. Those from `taken` to `taken + lag` are ready."""

    @modes.lenient()
    def __init__(self, state: SamplingState, key: Array | None, lag: int, may_freeze: bool) -> None:
        clock, self.batch_size = state.clock, len(state.next_draw.indices)
        self.latest, self.lag, self.may_freeze = _copied(state), lag, may_freeze
        self.key = jax.random.wrap_key_data(jnp.copy(clock.stream), impl="threefry2x32") if key is None else key
        laps, rest = map(int, jax.device_get(clock.evaluations))
        self.first, self.taken = (laps * clock.n + rest) // self.batch_size, 0
        self.ready = {item: self._draw(self.latest, item) for item in range(lag + 1)}
        self.fetched: dict[int, int] = {}  # for each item, how many steps before its use
        self.has_warned, self._lock = False, threading.Lock()

    def fetch(self, item: int) -> Draw:
        """One that is not ready comes from the latest distribution. To wait for it could hang the loader."""
        with self._lock:
            drawn = self.ready.get(item)
            if item - self.taken <= self.lag + _MOST_WATCHED:
                self.fetched[item] = item - self.taken
        return jax.device_get(self._draw(self.latest, item) if drawn is None else drawn)

    def advance(self, state: SamplingState) -> None:
        if self.taken % -(-state.clock.n // _TERMS_COPIED_A_STEP) == 0:
            self.latest = _copied(state)
        drawn = self._draw(state, self.taken + 1 + self.lag)
        with self._lock:
            fault = self._fault()
            self.has_warned |= bool(fault)
            del self.ready[self.taken]
            self.fetched = {item: lead for item, lead in self.fetched.items() if item > self.taken}
            self.taken += 1
            self.ready[self.taken + self.lag] = drawn
        if fault:
            notices.warn(fault)

    def get_state(self) -> dict[str, PyTree]:
        draws = jax.device_get([jax.tree.leaves(self.ready[item]) for item in sorted(self.ready)])
        stacked = {str(place): np.stack(leaves) for place, leaves in enumerate(zip(*draws, strict=True))}
        place = {"first": np.asarray(self.first), "taken": np.asarray(self.taken)}
        return place | {"key": np.asarray(key_words(self.key)), "draws": stacked}

    def set_state(self, state: dict[str, PyTree]) -> None:
        if not trees.have_same_shapes(state, own := self.get_state()):
            raise ValueError(
                "This is not the state of Batches with the same sampler, batch size and lag: it has the shapes "
                f"{trees.shapes(state)}, against {trees.shapes(own)}."
            )
        stacked = [np.asarray(state["draws"][place], like.dtype) for place, like in own["draws"].items()]
        structure = jax.tree.structure(self.ready[self.taken])
        with self._lock:
            if not np.array_equal(state["key"], own["key"]):  # else it keeps its kind of generator
                self.key = jax.random.wrap_key_data(jnp.asarray(state["key"], np.uint32), impl="threefry2x32")
            self.first, self.taken, self.fetched = int(state["first"]), int(state["taken"]), {}
            draws = (jax.tree.unflatten(structure, leaves) for leaves in zip(*stacked, strict=True))
            self.ready = dict(enumerate(draws, self.taken))

    def __getstate__(self) -> dict[str, PyTree]:
        with self._lock:
            return vars(self) | {"_lock": None, "fetched": {}}

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _draw(self, state: SamplingState, item: int) -> Draw:
        return draw_ahead(state, self.key, self.first + item, self.may_freeze)

    def _fault(self) -> str | None:
        if self.has_warned or not self.fetched:
            return None
        if self.taken not in self.fetched:
            return (
                f"Batches.follow was called for item {self.taken}, but the loader is at item {min(self.fetched)}. Read "
                "the items in order, and call follow once for each. If you restore the loader's position, restore "
                "the source's too, with set_state. A second loop over the same Batches repeats its batches, so make "
                "a new one for each epoch, or give it the steps of them all."
            )
        if self.taken + self.lag + 1 in self.fetched:
            return (
                f"The loader reads {max(self.fetched.values())} or more batches ahead, but Batches has lag={self.lag}. "
                "Shorten its buffer, or raise lag. The batches are still unbiased, but the run cannot be reproduced."
            )
        return None


def _copied(state: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(state)
    return jax.tree.unflatten(structure, _copies(leaves))

"""Feeds a loader that prefetches from a sampler that is still learning."""

import operator
import pickle
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from jax import Array

from vrjax.core import checks, notices
from vrjax.core.trees import PyTree
from vrjax.optax import wrappers
from vrjax.optax.draw_link import Link
from vrjax.optax.draw_queue import DrawQueue
from vrjax.optax.importance import sampling_state
from vrjax.samplers import Draw

_MOST_STEPS, _MOST_LAG = 2**31 - 1, 2**14


class Batches:
    """A sequence of `(load(indices), draw)`, for Grain, another loader, or a plain `for`.

    Item i is drawn from the distribution as it was `lag` steps before its use, and its `draw` has the weights of that
    distribution. So the gradient is unbiased, and the run does not depend on how long loading takes. With
    `samplers.systematic` the items go through its passes in order, and are unbiased as a reshuffled pass is.

    The items begin where the optimiser stands, so a resumed run keeps its place in the pass. To resume bit for bit,
    save `get_state()` with the optimiser's state.

    Args:
        load: From a NumPy array of indices to those examples. It runs in the loader's threads or processes.
        opt_state: That of an optimiser with `importance_sampling` in it.
        steps: The number of items; practically unlimited by default.
        key: By default it comes from the state.
        lag: How many steps ahead the batches are drawn. It must exceed the number of batches that the loader reads
            ahead. If it is not, the loader gets draws from the latest distribution, and `follow` warns that the run
            cannot be reproduced.

    Examples:
        >>> opt = vr.optax.importance_sampling(vr.samplers.cyclic(), n=10, batch_size=3)
        >>> opt_state = opt.init(jnp.zeros(()))
        >>> batches = vr.optax.Batches(lambda indices: 10 * indices, opt_state, steps=5)
        >>> examples, draw = batches[0]
        >>> len(batches), examples.shape
        (5, (3,))
    """

    _resumed_at = 0

    def __init__(
        self,
        load: Callable[[np.ndarray], PyTree],
        opt_state: PyTree,
        steps: int | None = None,
        *,
        key: Array | None = None,
        lag: int = 32,
    ) -> None:
        if not callable(load):
            raise TypeError(f"load must be a function from indices to their examples, got {type(load).__name__}.")
        state, lag = sampling_state(opt_state), checks.whole_number("lag", lag, at_least=0, at_most=_MOST_LAG)
        self._load, self._queue = load, DrawQueue(state, key, lag, wrappers.may_freeze(opt_state))
        self._steps = _MOST_STEPS if steps is None else checks.whole_number("steps", steps, at_most=_MOST_STEPS)
        self._name = f"Batches(n={state.clock.n}, batch_size={self._queue.batch_size}, steps={steps}, lag={lag})"
        self._original: Link | None = None  # in a copy

    def follow(self, opt_state: PyTree) -> None:
        """Call it once after each item's step. Without it the distribution never changes. The state may be donated."""
        state = sampling_state(opt_state)
        if checks.is_traced(state):
            raise TypeError("Batches.follow runs on the host. Call it outside the jitted step.")
        self._original = None
        self._queue.advance(state)

    def get_state(self) -> dict[str, PyTree]:
        """The position, the key and the draws that are made but not yet used, as NumPy arrays for a checkpoint."""
        return self._queue.get_state()

    def set_state(self, state: dict[str, PyTree]) -> int:
        """Resume from `get_state()`, and return the index of the next item.

        The items keep their old indices. The next plain `for` starts at that item, but a loader must be told to.
        """
        self._original = None
        self._queue.set_state(state)
        self._resumed_at = self._queue.taken
        return self._resumed_at

    def __iter__(self) -> Iterator[tuple[PyTree, Draw]]:
        first, self._resumed_at = self._resumed_at, 0
        return (self[item] for item in range(first, self._steps))

    def __len__(self) -> int:
        return self._steps

    def __getitem__(self, step: int) -> tuple[PyTree, Draw]:
        item, link = range(self._steps)[operator.index(step)], self._original
        drawn = link.fetch(item) if link else None
        if link and drawn is None:
            self._original = None
            notices.warn(
                "This copy of Batches cannot reach the one that it was made from, so it cannot follow the sampler: "
                "its batches are unbiased, but never adapt."
            )
        drawn = self._queue.fetch(item) if drawn is None else drawn
        return self._load(np.asarray(drawn.indices)), drawn

    def __repr__(self) -> str:
        """Grain compares it when a checkpoint is restored."""
        return self._name

    def __getstate__(self) -> dict[str, PyTree]:
        """The queue stays packed until a copy needs it, since its arrays would start a back end."""
        own = {name: vars(self)[name] for name in ("_load", "_steps", "_name")} | {"_resumed_at": self._resumed_at}
        if self._original:
            return own | {"_original": self._original, "_packed": vars(self)["_packed"]}
        return own | {"_original": self._link, "_packed": pickle.dumps(self._queue)}

    @cached_property
    def _queue(self) -> DrawQueue:
        return pickle.loads(vars(self)["_packed"])

    @cached_property
    def _link(self) -> Link:
        return Link.to(self._queue)

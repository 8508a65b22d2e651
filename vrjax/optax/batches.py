"""Feeds a loader that prefetches from a sampler that is still learning."""

import operator
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.backends.runtime import cache
from vrjax.core import checks
from vrjax.core.trees import PyTree
from vrjax.optax.importance import draw_ahead, sampling_state
from vrjax.samplers import Draw

_MOST_STEPS = 2**31 - 1
_TERMS_COPIED_A_STEP = 2**16

_copies = cache.jit(lambda leaves: [jnp.copy(leaf) for leaf in leaves])


class Batches:
    """A sequence of `(load(indices), draw)`, for Grain's `MapDataset.source`, another loader, or a plain `for`.

    Each item is drawn when it is asked for, from the distribution that `follow` last saw, and its `draw` has the
    weights of that distribution. So the gradient is unbiased however far ahead the loader runs. With
    `samplers.systematic` the items go through its passes in order, and are unbiased as a reshuffled pass is.

    Args:
        load: From a NumPy array of indices to those examples. It runs in the loader's threads.
        opt_state: That of an optimiser with `importance_sampling` in it.
        steps: The length; by default it is as good as endless.
        key: By default it comes from the state, so a run that is resumed gets new batches.

    Examples:
        >>> opt = vr.optax.importance_sampling(vr.samplers.cyclic(), n=10, batch_size=3)
        >>> opt_state = opt.init(jnp.zeros(()))
        >>> batches = vr.optax.Batches(lambda indices: 10 * indices, opt_state, steps=5)
        >>> examples, draw = batches[0]
        >>> len(batches), examples.shape
        (5, (3,))
    """

    def __init__(
        self,
        load: Callable[[np.ndarray], PyTree],
        opt_state: PyTree,
        steps: int | None = None,
        *,
        key: Array | None = None,
    ) -> None:
        if not callable(load):
            raise TypeError(f"load must be a function from indices to their examples, got {type(load).__name__}.")
        self._load, self._state, self._calls = load, _copied(sampling_state(opt_state)), 0
        self._steps = _MOST_STEPS if steps is None else checks.whole_number("steps", steps, at_most=_MOST_STEPS)
        self._key = self._state.clock.key if key is None else key
        self._draw(0)  # a mistake shows here, not in another thread

    def follow(self, opt_state: PyTree) -> None:
        """Draw from this state from now on. Call it after each step; without it the distribution never changes.

        The state is copied, so it may be donated. Beyond 65,536 examples, only one call in n / 65,536 makes the copy.
        """
        if self._calls % -(-self._state.clock.n // _TERMS_COPIED_A_STEP) == 0:
            state = sampling_state(opt_state)
            if checks.is_traced(state):
                raise TypeError("Batches.follow runs on the host. Call it outside the jitted step.")
            self._state = _copied(state)
        self._calls += 1

    def __len__(self) -> int:
        return self._steps

    def __getitem__(self, step: int) -> tuple[PyTree, Draw]:
        drawn = self._draw(range(self._steps)[operator.index(step)])
        return self._load(np.asarray(drawn.indices)), drawn

    def __getstate__(self) -> dict[str, PyTree]:
        warnings.warn(
            "A copy of Batches in another process cannot follow the sampler: its batches are unbiased, but never "
            "adapt. Prefetch with threads.",
            stacklevel=2,
        )
        return vars(self)

    def _draw(self, step: int) -> Draw:
        return jax.device_get(draw_ahead(self._state, self._key, step))


def _copied(state: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(state)
    return jax.tree.unflatten(structure, _copies(leaves))

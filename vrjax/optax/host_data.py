"""Reads blocks of examples from the host, from inside a compiled program."""

from collections.abc import Callable, Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core import checks
from vrjax.core.trees import PyTree


def fetch(load: Callable[[np.ndarray], PyTree], indices: Array, like: PyTree) -> PyTree:
    """`load(indices)`, in the structure and dtypes of the batch `like`."""
    leaves, structure = jax.tree.flatten(like)
    wanted = [jax.ShapeDtypeStruct((len(indices), *leaf.shape[1:]), jnp.result_type(leaf)) for leaf in leaves]

    def on_host(indices: Array) -> list[np.ndarray]:
        found = [np.asarray(leaf) for leaf in jax.tree.leaves(load(np.asarray(indices)))]
        if (shapes := [leaf.shape for leaf in found]) != [leaf.shape for leaf in wanted]:
            raise ValueError(
                f"data= gave arrays of shapes {shapes}, but for {len(indices)} examples like the batch's they "
                f"must be {[leaf.shape for leaf in wanted]}."
            )
        return [leaf.astype(like.dtype, copy=False) for leaf, like in zip(found, wanted, strict=True)]

    return jax.tree.unflatten(structure, jax.pure_callback(on_host, wanted, indices, vmap_method="sequential"))


class Listed:
    """A list of batches as a loader. As a list it would pass for a pytree of whole arrays."""

    def __init__(self, batches: list[PyTree]) -> None:
        if checks.is_traced(batches):
            raise TypeError("data= is a list of batches, so the jitted step must close over it.")
        self.batches = jax.device_get(batches)

    def __iter__(self) -> Iterator[PyTree]:
        return iter(self.batches)


class InOrder:
    """A loader of batches, as a function of rising runs of indices. Index 0 begins a new pass."""

    def __init__(self, loader: Iterable[PyTree], n: int) -> None:
        self.loader, self.n = loader, n

    def __call__(self, indices: np.ndarray) -> list[np.ndarray]:
        first, end = int(indices[0]), int(indices[-1]) + 1
        if first == 0:
            self.batches, self.first, self.read = iter(self.loader), 0, 0
            self.held: list[list[np.ndarray]] = []
        while self.read < end + (end == self.n) and (batch := next(self.batches, None)) is not None:
            self.held.append([np.asarray(leaf) for leaf in jax.tree.leaves(batch)])
            self.read += len(self.held[-1][0])
        if self.read < end or self.read > self.n:
            found = self.read if self.read < end else "more"
            raise ValueError(f"data= must give each of the {self.n} examples once, but gave {found}.")
        rows = [np.concatenate(parts)[first - self.first :] for parts in zip(*self.held, strict=True)]
        self.held, self.first = [rows], first
        return [part[: end - first] for part in rows]

"""The gradient over all the data, a block at a time, for a snapshot."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.backends.runtime import meshes
from vrjax.backends.runtime.randomness import shares_random_numbers
from vrjax.core import memory, notices, trees
from vrjax.core.trees import PyTree
from vrjax.optax import host_data
from vrjax.optax.batch_terms import BatchTerms
from vrjax.optax.feedback import Feedback
from vrjax.optax.origin import Origin
from vrjax.samplers.bits import threefry
from vrjax.samplers.permutation import permute

_EXAMPLES_AT_ONCE, _HOST_BYTES_AT_ONCE = 2**14, 2**23


class _Source(NamedTuple):
    n: int
    take: Callable[[Array, bool], PyTree]  # of indices, and whether they are consecutive
    is_on_host: bool
    has_any_order: bool = True


def full_gradient(terms: BatchTerms, feedback: Feedback, data: PyTree) -> PyTree:
    """Each example has random numbers of its own. A batched loss sees random batches of the step's size.

    So does a scaled one, with the step's weights, since its scale was found for those.
    """
    params, source, is_scaled = feedback.params, _source(feedback, data), terms.scale is not None
    n, most = source.n, terms.size if terms.batched or is_scaled else _EXAMPLES_AT_ONCE
    weight = 1 / terms.size if is_scaled else 1
    if source.is_on_host and not terms.batched:
        most = max(min(most, _HOST_BYTES_AT_ONCE * terms.size // memory.size_in_bytes(terms.examples)), 1)
    blocks = -(-n // most)
    size = min(most, n) if terms.batched else -(-n // blocks)
    is_shuffled = terms.batched and source.has_any_order
    order = threefry(jnp.asarray(feedback.draw.indices)[np.array([0, -1])].astype(jnp.uint32), 0)

    def add_block(block: Array, total: PyTree) -> PyTree:
        places = jnp.minimum(block * size, n - size) + jnp.arange(size, dtype=jnp.int32)  # the last block overlaps
        examples = source.take(permute(places, n, order) if is_shuffled else places, not is_shuffled)
        _check(terms, params, examples)
        gradient = terms.apart(block, examples).gradient(params, weight * (places >= block * size).astype(float))
        return trees.add(total, trees.widened(gradient))

    total = lax.fori_loop(jnp.int32(0), blocks, add_block, trees.zeros_like(trees.widened(params)))
    return trees.scale(1 / (n * weight), total)


def _source(feedback: Feedback, data: PyTree) -> _Source:
    if isinstance(data, Iterator):
        raise TypeError(
            "data= is read at each snapshot, so it must be a loader that can be iterated again, not an iterator."
        )
    like = feedback.parts.terms.examples
    if not hasattr(data, "shape") and jax.tree_util.all_leaves([data]):
        if not (callable(data) or isinstance(data, Iterable)):
            raise TypeError(f"data= must be arrays, a function of indices or a loader; got {data!r}.")
        if not isinstance(feedback.draw.memo, Origin):
            raise ValueError(
                "It is not known how many examples data= has. Draw the batches with vrjax.optax.draw, from "
                "importance_sampling(vrjax.samplers.uniform(), n, batch_size) or another sampler."
            )
        n = feedback.draw.memo.n
        load = data if callable(data) else host_data.InOrder(data, n)
        return _Source(n, lambda indices, _: host_data.fetch(load, indices, like), True, callable(data))
    leaves = jax.tree.leaves(data)
    n = getattr(feedback.draw.memo, "n", -1)
    if isinstance(data, list) and leaves and sum(len(jax.tree.leaves(part)[0]) for part in data) == n != len(leaves[0]):
        return _source(feedback, host_data.Listed(data))
    if len(lengths := {len(leaf) for leaf in leaves}) != 1:
        raise ValueError(f"The arrays in data= must have one length, but have {lengths}.")
    feedback.require_examples("data=", len(leaves[0]))

    def rows_of(leaf: PyTree, indices: Array, are_consecutive: bool) -> Array:
        if isinstance(leaf, np.memmap):
            one = jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
            return host_data.fetch(leaf.__getitem__, indices, one)
        leaf = jnp.asarray(leaf)
        are_consecutive &= meshes.mesh_of(leaf) is None  # to slice split rows, XLA would gather them all
        return lax.dynamic_slice_in_dim(leaf, indices[0], len(indices)) if are_consecutive else leaf[indices]

    is_on_host = any(isinstance(leaf, np.memmap) for leaf in leaves)
    return _Source(len(leaves[0]), lambda *which: jax.tree.map(lambda leaf: rows_of(leaf, *which), data), is_on_host)


def _check(terms: BatchTerms, params: PyTree, examples: PyTree) -> None:
    def values(own: tuple[Array, PyTree]) -> Array:
        return terms.apart(*own).values(params)

    try:
        is_shared = shares_random_numbers(values, (jnp.int32(0), examples))
    except Exception as error:
        found, wanted = (len(jax.tree.leaves(tree)) for tree in (examples, terms.examples))
        if found >= wanted:
            raise
        raise ValueError(
            f"The batch has {wanted} arrays, but data= has {found}. If the batch holds random keys, take them "
            "out, and call weighted_grad(..., key=key) with a loss_fn(params, example, key)."
        ) from error
    if is_shared:
        notices.warn(
            "loss_fn draws the same random numbers for every example, so the full gradient would have one dropout "
            "mask, and be biased. Write it as loss_fn(params, example, key), and call weighted_grad(..., key=key)."
        )

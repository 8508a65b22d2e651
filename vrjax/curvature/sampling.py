"""What a sample of the terms shows of a problem's curvature."""

from collections.abc import Callable
from functools import partial, singledispatch

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from vrjax.core import arrays, control
from vrjax.core.arrays import xp
from vrjax.core.trees import PyTree
from vrjax.curvature.flat import Flat
from vrjax.problems.base import Problem
from vrjax.problems.terms import Terms

_MOST_IN_A_PART = 2**12  # terms


def sample_size(problem: Problem, rank: int) -> int:
    """As many terms as cost about a pass; but enough to see the rank, and each parameter that few terms touch."""
    n, for_each_parameter = problem.n, 128 * problem.size // max(problem.numbers_per_term, 1)
    return min(problem.terms_at_hand, max(2048, 24 * rank, min(4 * n // rank, n // 16), for_each_parameter))


def _bits(key: Array, counters: Array, stream: Array | int) -> Array:
    """MurmurHash3's mixing, twice over. A sample needs no better, and Threefry takes long to compile."""
    word = xp.asarray(counters).astype(xp.uint32)
    for added in (key[0] + xp.asarray(stream).astype(xp.uint32) * np.uint32(0x9E3779B9), key[1]):
        word = word ^ added
        word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
        word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def signs(key: Array, counters: Array, stream: Array | int, dtype: DTypeLike) -> Array:
    return xp.where(_bits(key, counters, 1 + stream) >> 31 == 0, 1, -1).astype(dtype)


def _uneven_signs(key: Array, counters: Array, dtype: DTypeLike) -> Array:
    """From 0.5 to 1.5 in size. Signs alone often cancel exactly, if two parameters or two terms are alike."""
    bits = _bits(key, counters, 1)
    sizes = 0.5 + (bits & 0xFFFF).astype(xp.float32) / 2**16
    return xp.where(bits >> 31 == 0, sizes, -sizes).astype(dtype)


def generic_direction(key: Array, size: int, dtype: DTypeLike) -> Array:
    """One that is orthogonal to no eigenvector."""
    return _uneven_signs(key, xp.arange(size), dtype)


def stratified(problem: Problem, key: Array, count: int, slots: Array | None = None) -> tuple[Terms, Array]:
    """One term from each of `count` equal stretches of the data, or from those in `slots`, and its weight in a mean."""
    slots, (stride, rest) = xp.arange(count, dtype=xp.int32) if slots is None else slots, divmod(problem.n, count)
    starts, ends = (k * stride + (k.astype(xp.float32) * (rest / count)).astype(xp.int32) for k in (slots, slots + 1))
    offsets = (_bits(key, slots, 0) >> 1).astype(xp.int32) % xp.maximum(ends - starts, 1)
    weights = xp.where(slots < count, (ends - starts).astype(problem.dtype) / problem.n, 0)
    return problem.terms(xp.clip(starts + offsets, 0, problem.n - 1)), weights.astype(problem.dtype)


def hessian(flat: Flat, key: Array, count: int) -> Callable[[Array], Array]:
    """Products of the mean loss's Hessian, as `count` terms show it, with each row of a matrix."""
    blocks = -(-count // flat.problem.terms_at_once)
    size = -(-count // blocks)

    def of_block(block: PyTree) -> Callable[[PyTree], PyTree]:
        terms, weights = stratified(flat.problem, key, count, block * size + xp.arange(size, dtype=xp.int32))
        return terms.hessian_products(flat.params, weights, flat.floor)

    only = of_block(0) if blocks == 1 else None

    def times(vectors: Array) -> Array:
        def add_block(block: Array, total: Array) -> Array:
            return total + flat.ravel((only or of_block(block))(flat.unravel(vectors)))

        products = control.fori_loop(xp.int32(0), blocks, add_block, xp.zeros_like(vectors))
        return xp.where(xp.isfinite(products), products, 0)

    return times


@singledispatch
def exact_products(problem: Problem, flat: Flat, vectors: Array) -> Array:
    """Of the mean loss's Hessian with each row of a matrix. A row of zeros costs nothing."""
    product = problem.hessian_product(flat.params, flat.floor)

    def of_one(vector: Array) -> Array:
        return control.only_if(xp.any(vector != 0), lambda: flat.ravel(product(flat.unravel(vector))), 0 * vector)

    return control.each(of_one, vectors)


def fisher_root(flat: Flat, key: Array, rows: int) -> Array:
    """A matrix R such that R'R is roughly the mean of g_i g_i', from sums with random signs. It takes one pass."""
    weights = partial(_uneven_signs, key, dtype=flat.problem.dtype)
    return gradients_of_parts(flat.problem, flat, weights, rows) * flat.problem.n**-0.5


@singledispatch
def gradients_of_parts(problem: Problem, flat: Flat, weights_of: Callable[[Array], Array], rows: int) -> Array:
    """Weighted sums of the terms' gradients. Neighbours go to different rows, since rare terms are often alike."""
    size = min(-(-problem.n // rows), problem.terms_at_once, _MOST_IN_A_PART)
    parts = max(-(-problem.n // size), rows)

    def add_part(part: Array, root: Array) -> Array:
        indices, row = part + parts * xp.arange(size, dtype=xp.int32), part % rows
        weights = xp.where(indices < problem.n, weights_of(indices), 0)
        gradient = flat.ravel(problem.terms(xp.minimum(indices, problem.n - 1)).gradient(flat.params, weights))
        return arrays.with_entry(root, row, root[row] + gradient)

    start = xp.zeros((rows, flat.size), problem.dtype)
    return control.fori_loop(xp.int32(0), parts, add_part, start)

"""Preconditioners for any problem, from products with the Hessian H of a sample of its terms.

One is H's own columns for some of the params, which is a partial Cholesky factorisation, plus a diagonal for what
those leave over. With few params it has all the columns, and is H. It does not depend on the params' units.

It cannot blow up, since it only ever shares out what was measured. A parameter's `size` is that of its row of H, once
H is scaled to rows of equal size (Ruiz, 2001). Both parts are clipped to it, so no diagonal entry is above twice that.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from vrjax.core import control
from vrjax.core.arrays import matmul, xp
from vrjax.curvature import sampling
from vrjax.curvature.flat import Flat
from vrjax.curvature.preconditioner import Inverse, Preconditioner
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem

MOST_AT_FULL_RANK = 256  # parameters
LOW_RANK, _PROBES, _MOST_SCALINGS = 32, 8, 8
SHARE = 1.0

Products = Callable[[Array], Array]  # with each row of a matrix


def default_rank(size: int, low: int = LOW_RANK) -> int:
    return size if size <= MOST_AT_FULL_RANK else low


def approximate_hessian(flat: Flat, key: Array) -> Preconditioner:
    """Of the smooth part. `key` is two random words."""
    if _is_wide_and_linear(flat.problem):
        return _centred(lax.stop_gradient(flat)).plus(flat.l2)
    rank = default_rank(flat.size)
    return sketch(flat, key, rank, sampling.sample_size(flat.problem, rank))


def blank(problem: Problem) -> tuple[Preconditioner, Inverse]:
    """Zeros in the shapes of `approximate_hessian` and its inverse."""
    is_whole, is_centred = problem.size <= MOST_AT_FULL_RANK, _is_wide_and_linear(problem)
    blocks, rank = (problem.scores_per_term, 1) if is_centred else (1, default_rank(problem.size))
    factor, core = (xp.zeros((blocks, rows, rank), problem.dtype) for rows in (problem.size // blocks, rank))
    return Preconditioner(factor[..., 0].ravel(), factor), Inverse(factor[..., 0], None if is_whole else factor, core)


def _is_wide_and_linear(problem: Problem) -> bool:
    return problem.size > MOST_AT_FULL_RANK and isinstance(problem, LinearProblem)


def sketch(flat: Flat, key: Array, rank: int, terms: int) -> Preconditioner:
    """At this rank, from this many terms, with negative curvature made positive."""
    flat = control.stop_gradient(flat)
    times = sampling.hessian(flat, key, terms)
    if rank >= flat.size:
        root, _, floor, sizes = _factorised(times, xp.eye(flat.size, dtype=flat.problem.dtype), flat)
    else:
        root, floor, sizes = _partly_factorised(times, flat, key, rank)
    floor = xp.where(sizes > 0, floor, _guessed(flat, key, sizes))
    return Preconditioner(_positive(floor, flat), root.T[None]).plus(flat.l2)


def _factorised(times: Products, units: Array, flat: Flat) -> tuple[Array, Array, Array, Array]:
    """For the params of these unit vectors: a root R of H's columns, the basis B with R = B H, a floor, and sizes.

    Where the first products are too coarse for the smallest eigenvalues, they are taken again in the whitened basis.
    """
    rank, eps = len(units), flat.eps
    is_whole = rank == flat.size

    def own(matrix: Array) -> Array:
        return matrix if is_whole else matmul(matrix, units.T)

    def refine(loop: Any) -> Any:
        basis, root, _, sizes, negative, rounds, _ = loop
        is_first, products = rounds == 0, times(basis)
        core = matmul(basis, products.T)
        sizes = xp.where(is_first, _balanced_diagonal(core), sizes)
        is_seen = sizes > 0
        scale = xp.where(is_first & is_seen, sizes**-0.5, 1)
        core = scale[:, None] * core * scale[None, :] + xp.diag(is_first & ~is_seen)
        values, vectors = xp.linalg.eigh(xp.nan_to_num((core + core.T) / 2, posinf=0, neginf=0))
        noise = 2 * eps * (xp.max(xp.abs(values)) + xp.where(is_first, 2 * rank**0.5, 1))
        negative = xp.where(is_first & (values[0] < -64 * noise), -values[0], negative)
        covered = xp.min(xp.where(is_seen, own(flat.l2) / sizes, xp.inf)) + negative
        is_coarse = is_first & (xp.min(xp.abs(values)) + covered < 64 * noise)
        # A direction that is still flat is so in truth. It is given some curvature, or rounding would drive it far.
        lengths = xp.sqrt(xp.where(xp.abs(values) > noise, xp.abs(values), xp.where(is_first, noise, 1 / rank)))
        turn = (vectors / lengths[None, :] * (scale * (is_seen | ~is_first))[:, None]).T.astype(units.dtype)
        root = matmul((vectors * lengths[None, :]).T, root / scale[:, None] * is_seen[None, :]).astype(units.dtype)
        return matmul(turn, basis), root, matmul(turn, products), sizes, negative, rounds + 1, is_coarse

    none = xp.zeros(rank, units.dtype)
    start = units, xp.eye(rank, dtype=units.dtype), units, none, none[0], xp.int32(0), xp.bool(True)
    basis, root, products, sizes, negative, _, _ = control.while_loop(lambda loop: loop[6], refine, start)
    floor = (64 * eps**2 + negative) * sizes
    if is_whole:
        return root, basis, floor, sizes
    root = xp.where(xp.any(units != 0, axis=0)[None, :], matmul(root, units), products)
    return root, basis, matmul(floor, units), matmul(sizes, units)


def _partly_factorised(times: Products, flat: Flat, key: Array, rank: int) -> tuple[Array, Array, Array]:
    """On the params that are most coupled to others, as an intercept and columns far from centred are."""
    dtype, places = flat.problem.dtype, xp.arange(flat.size)
    probes = sampling.signs(key, places[None, :], 2 + xp.arange(_PROBES)[:, None], dtype)
    sizes, own_share = _row_sizes(times, probes, xp.ones(flat.size, dtype))
    units = (xp.argsort(own_share)[:rank, None] == places[None, :]).astype(dtype)
    root, basis, floor, own_sizes = _factorised(times, units, flat)
    is_chosen, sizes = own_sizes > 0, xp.maximum(sizes, own_sizes)
    squares = xp.sum(root**2, axis=0)
    root = root * xp.where(squares > sizes, xp.sqrt(sizes / squares), 1)[None, :]  # only if H is indefinite

    def times_rest(vectors: Array) -> Array:
        products = times(vectors - matmul(matmul(vectors, root.T), basis))
        return xp.where(is_chosen[None, :], 0, products - matmul(matmul(products, basis.T), root))

    rest = _row_sizes(times_rest, xp.where(is_chosen[None, :], 0, probes), sizes)[0]
    return root, xp.where(is_chosen, floor, xp.clip(SHARE * rest, flat.eps / 128 * sizes, sizes)), sizes


def _row_sizes(times: Products, probes: Array, sizes: Array) -> tuple[Array, Array]:
    """Improved from a first guess until they hold within a factor of 2; and the diagonal entry's share of each."""

    def rescale(loop: Any) -> Any:
        roots = xp.sqrt(loop[0])
        products = times(probes * xp.where(roots > 0, 1 / roots, 0)[None, :])
        lengths = xp.mean(xp.abs(products), axis=0)
        found, own_share = roots * lengths, xp.abs(xp.mean(probes * products, axis=0)) / lengths
        has_changed = xp.any((found > 2 * loop[0]) | (found < loop[0] / 2))
        return found, xp.where(found > 0, own_share, 2), has_changed, loop[3] + 1

    start = sizes, sizes, xp.bool(True), xp.int32(0)
    return control.while_loop(lambda loop: loop[2] & (loop[3] < _MOST_SCALINGS), rescale, start)[:2]


def _balanced_diagonal(matrix: Array) -> Array:
    """The diagonal, raised where an indefinite matrix has entries too large for it."""
    diagonal = xp.abs(xp.diagonal(matrix))
    scale = xp.where(diagonal > 0, diagonal**-0.5, 0)
    largest = xp.max(xp.abs(scale[:, None] * matrix * scale[None, :]), axis=1)
    return diagonal * xp.maximum(largest, 1)


def _guessed(flat: Flat, key: Array, sizes: Array) -> Array:
    """Where the sample shows no curvature, as for a rare group or a loss like `abs`: Fisher's information."""
    return control.only_if(
        xp.any((sizes == 0) & flat.is_movable), lambda: sampling.squared_gradients(flat, key), xp.zeros_like(sizes)
    )


def _positive(floor: Array, flat: Flat) -> Array:
    """An entry of which nothing is known, and that L2 does not hold either, takes the others' largest value."""
    floor = xp.where(xp.isfinite(floor), floor, 0).astype(flat.problem.dtype)
    return xp.where(floor + flat.l2 > 0, floor, xp.where(xp.any(floor > 0), xp.max(floor), 1))


def _centred(flat: Any) -> Preconditioner:
    """A linear problem's Hessian, were its columns uncorrelated: each one's variance, and the product of the means."""
    problem, terms = flat.problem, flat.problem.terms()
    scores = terms.scores(flat.params)
    bend = terms.curvatures(scores, jnp.maximum(flat.floor, 1e-9))

    def of_class(unit: Array) -> tuple[Array, Array]:
        units = jnp.broadcast_to(unit, (problem.n, len(unit)))
        weights = jnp.sum(units * bend(units.reshape(scores.shape)).reshape(units.shape), axis=1) / problem.n
        total = jnp.sum(weights)
        centre = problem.rows.transpose_times(weights) / total
        root = jnp.sqrt(total) * jnp.append(centre, int(problem.intercept))
        return jnp.append(problem.rows.scatter(weights, centre), 0) + flat.eps / 128 * root**2, root

    variances, roots = lax.map(of_class, jnp.eye(problem.scores_per_term, dtype=problem.dtype))
    return Preconditioner(_positive(variances.T.ravel(), flat), roots[..., None])

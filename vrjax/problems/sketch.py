"""Preconditioners for any problem, from Hessian-vector products on a sample of its terms.

They do not depend on the units of the params, and they are as good as exact for any origin of a model's inputs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core import control, memory, trees
from vrjax.core.threefry import scale_to, threefry
from vrjax.problems.base import Problem, Terms
from vrjax.problems.flat import Flat
from vrjax.problems.linear import LinearProblem
from vrjax.problems.preconditioner import Preconditioner, product

MOST_AT_FULL_RANK = 256  # parameters
_LOW_RANK, _PROBES = 20, 32
# The L2 penalty gives many directions one curvature, which scaling by the whole diagonal would spread out.
_DIAGONAL_SHARE = 0.03
_SAMPLE_STREAM = 2**16  # clear of the samplers' streams
_TERMS_AT_ONCE, _PROBED_BYTES_AT_ONCE = 256, 2**18


def default_rank(size: int, low: int) -> int:
    return size if size <= MOST_AT_FULL_RANK else low


def approximate_hessian(flat: Flat, key: Array) -> Preconditioner:
    """Of the smooth part: whole if there are few params, and otherwise little more than their scales and origins."""
    problem = flat.problem
    if flat.size > MOST_AT_FULL_RANK and isinstance(problem, LinearProblem):
        return _centred(lax.stop_gradient(flat)).plus(flat.l2)
    rank = default_rank(flat.size, _LOW_RANK)
    return sketch(flat, key, rank, sample_size(problem.n, rank))


def sample_size(n: int, rank: int) -> int:
    """As many terms as cost about a pass, but enough to see the rank."""
    return min(n, max(24 * rank, 2048, min(4 * n // rank, n // 16)))


def sketch(flat: Flat, key: Array, rank: int, terms: int) -> Preconditioner:
    """The smooth part's Hessian at this rank, with negative curvature made positive. `key` is two random words."""
    flat = lax.stop_gradient(flat)
    times = _sampled_hessian(flat, key, terms)
    if rank >= flat.size:
        return _whole(flat, key, times).plus(flat.l2)
    return _low_rank(flat, key, times, rank).plus(flat.l2)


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


def stratified_terms(problem: Problem, key: Array, count: int, slots: Array | None = None) -> tuple[Terms, Array]:
    """One term from each of `count` equal stretches of the data, or from those in `slots`, and its weight in a mean."""
    slots, stride = jnp.arange(count, dtype=jnp.int32) if slots is None else slots, problem.n // count
    starts = slots * stride + (slots.astype(jnp.float32) * (problem.n % count / count)).astype(jnp.int32)
    indices = jnp.minimum(starts + scale_to(stride, *threefry(key, slots, _SAMPLE_STREAM))[0], problem.n - 1)
    return problem.terms(indices), jnp.where(slots < count, 1 / count, 0).astype(problem.dtype)


def _sampled_hessian(flat: Flat, key: Array, count: int) -> Callable[[Array], Array]:
    """Products with each row of a matrix."""
    blocks = -(-count // _TERMS_AT_ONCE)
    size = -(-count // blocks)

    def times(vectors: Array) -> Array:
        def add_block(block: Array, total: Array) -> Array:
            terms, weights = stratified_terms(
                flat.problem, key, count, block * size + jnp.arange(size, dtype=jnp.int32)
            )
            hessian = terms.hessian_product(flat.params, weights, flat.floor)
            return total + jax.vmap(lambda vector: flat.ravel(hessian(flat.unravel(vector))))(vectors)

        return lax.fori_loop(jnp.int32(0), blocks, add_block, jnp.zeros_like(vectors))

    return times


def _probes(flat: Flat, key: Array) -> Array:
    """Sums of gradients with random signs, for one pass. Their squares add up to the terms' mean squared gradient."""
    problem = flat.problem
    count = min(_PROBES, problem.n)
    term_bytes = memory.size_in_bytes(jax.eval_shape(lambda: problem.terms(jnp.zeros(1024, jnp.int32)))) / 1024
    at_once = int(np.clip(max(_PROBED_BYTES_AT_ONCE, 8 * flat.size) / term_bytes, 16, 2**14))
    blocks = count * -(-problem.n // (count * at_once))

    def add_block(block: Array, probes: Array) -> Array:
        indices = block + blocks * jnp.arange(-(-problem.n // blocks), dtype=jnp.int32)
        terms = problem.terms(jnp.minimum(indices, problem.n - 1))
        losses = jnp.abs(terms.values(flat.params)).astype(problem.dtype)
        losses += jnp.mean(losses) / 100
        weights = signs(key, indices, 1, problem.dtype) * lax.rsqrt(float(problem.n) * losses)
        gradient = terms.gradient(flat.params, jnp.where((indices < problem.n) & (losses > 0), weights, 0))
        return probes.at[block % count].add(flat.ravel(gradient))

    return lax.fori_loop(jnp.int32(0), blocks, add_block, jnp.zeros((count, flat.size), problem.dtype))


def signs(key: Array, counters: Array, stream: Any, dtype: Any) -> Array:
    return jnp.where(threefry(key, counters, _SAMPLE_STREAM + 1 + stream)[0] >> 31 == 0, 1, -1).astype(dtype)


def _whole(flat: Flat, key: Array, times: Callable[[Array], Array]) -> Preconditioner:
    """The products are taken again in the basis that the first ones whiten, if those were too coarse."""
    size, dtype = flat.size, flat.problem.dtype
    eps, identity = flat.eps, jnp.eye(size, dtype=dtype)

    def refine(loop: Any) -> Any:
        basis, root, diagonal, negative, rounds, _ = loop
        is_first = rounds == 0
        core = product("ks,ls->kl", basis, times(basis))
        core = jnp.where(jnp.isfinite(core), core, 0)
        diagonal = jnp.where(is_first, _balanced_diagonal(core), diagonal)
        is_seen = diagonal > 0
        scale = jnp.where(is_first & is_seen, lax.rsqrt(diagonal), 1)
        core = scale[:, None] * core * scale[None, :] + jnp.diag(is_first & ~is_seen)
        values, vectors = jnp.linalg.eigh(core)
        floor = 2 * eps * (jnp.max(jnp.abs(values)) + jnp.where(is_first, 2 * size**0.5, 1))
        negative = jnp.where(is_first & (values[0] < -64 * floor), -values[0], negative)
        covered = jnp.min(jnp.where(is_seen, flat.l2 / diagonal, jnp.inf)) + negative
        is_coarse = is_first & (jnp.min(jnp.abs(values)) + covered < 64 * floor)
        # A direction that is still flat is so in truth. It is given some curvature, or rounding would drive it far.
        sizes = jnp.sqrt(jnp.where(jnp.abs(values) > floor, jnp.abs(values), jnp.where(is_first, floor, 1 / size)))
        basis = product("kl,ks->ls", vectors / sizes[None, :], scale[:, None] * basis * is_seen[None, :])
        root = product("kl,ks->ls", vectors * sizes[None, :], root / scale[:, None] * is_seen[None, :])
        return basis, root, diagonal, negative, rounds + 1, is_coarse

    start = identity, identity, jnp.zeros(size, dtype), jnp.zeros((), dtype), jnp.int32(0), jnp.bool(True)
    _, root, diagonal, negative, _, _ = lax.while_loop(lambda loop: loop[5], refine, start)
    is_unseen = (diagonal == 0) & flat.is_movable
    guess = control.only_if(jnp.any(is_unseen), lambda: _guessed_diagonal(flat, key, diagonal), diagonal)
    floor = jnp.where(diagonal > 0, (64 * eps**2 + negative) * diagonal, guess)
    return Preconditioner(_positive(floor, flat), root.T[None])


def _balanced_diagonal(matrix: Array) -> Array:
    """The diagonal, raised where an indefinite matrix has entries too large for it."""
    diagonal = jnp.abs(jnp.diagonal(matrix))
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
    largest = jnp.max(jnp.abs(scale[:, None] * matrix * scale[None, :]), axis=1)
    return diagonal * jnp.maximum(largest, 1)


def _guessed_diagonal(flat: Flat, key: Array, diagonal: Array) -> Array:
    """For entries that the sample gave no curvature: mean squared gradients, in the proportion that the others show."""
    squares = jnp.sum(_probes(flat, key) ** 2, axis=0)
    is_known = (diagonal > 0) & (squares > 0)
    logs = jnp.log(jnp.where(is_known, diagonal / squares, 1))
    return squares * jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(is_known), 1).astype(logs.dtype))


def _positive(floor: Array, flat: Flat) -> Array:
    """An entry of which nothing is known, and that L2 does not hold either, takes the others' largest value."""
    floor = jnp.where(jnp.isfinite(floor), floor, 0)
    return jnp.where(floor + flat.l2 > 0, floor, jnp.where(jnp.any(floor > 0), jnp.max(floor), 1))


def _low_rank(flat: Flat, key: Array, times: Callable[[Array], Array], rank: int) -> Preconditioner:
    """Nyström's approximation (Frangella, Tropp and Udell, 2023), of the Hessian scaled by the gradients' spread."""
    dtype, probes = flat.problem.dtype, _probes(flat, key)
    squares = jnp.sum(probes**2, axis=0)
    tests = signs(key, jnp.arange(flat.size)[None, :], 2 + jnp.arange(rank)[:, None], dtype)
    # The ratio of the traces turns the probes' squares into curvatures.
    ratio = jnp.mean(jnp.abs(jnp.sum(tests[:4] * times(tests[:4]), axis=1))) / jnp.sum(squares)
    own = jnp.where(ratio > 0, ratio, 1) * _own_squares(probes, flat.eps)
    spread = _positive(_DIAGONAL_SHARE * own, flat) + flat.l2
    scale = lax.rsqrt(spread)
    basis = jnp.linalg.qr((scale[None, :] * times(scale[None, :] * tests)).T)[0].T * scale[None, :]

    def refine(loop: Any) -> Any:
        basis, _, negative, rounds, _ = loop
        products = times(basis)
        values, vectors = jnp.linalg.eigh(product("ks,ls->kl", basis, products))
        floor = 8 * flat.eps * jnp.maximum(jnp.max(jnp.abs(values)), 1)
        negative = jnp.where((rounds == 0) & (values[0] < -8 * floor), -values[0], negative)
        turn = vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), floor) + jnp.where(rounds == 0, negative, 0))[None, :]
        is_coarse = (rounds == 0) & (negative == 0) & (values[0] < 8 * floor)
        return product("kl,ks->ls", turn, basis), product("kl,ks->ls", turn, products), negative, rounds + 1, is_coarse

    start = basis, basis, jnp.zeros((), dtype), jnp.int32(0), jnp.bool(True)
    basis, root, _, _, _ = lax.while_loop(lambda loop: loop[4], refine, start)
    # What the rank leaves out is given the least curvature that it found.
    lengths = basis / scale[None, :]
    least = 1 / jnp.linalg.eigvalsh(product("ks,ls->kl", lengths, lengths))[-1]
    found = Preconditioner(jnp.maximum(least, 1) * spread - flat.l2, root.T[None])
    return trees.select(trees.all_finite(found), found, Preconditioner(spread, jnp.zeros_like(found.factor)))


def _own_squares(probes: Array, eps: float) -> Array:
    """Each entry's squares, less the factors that many share where a model's inputs are far from centred."""
    squares, is_dense = jnp.sum(probes**2, axis=0), jnp.all(probes != 0, axis=0)  # a sparse one may match by chance

    def without(probes: Array, factor: Array) -> tuple[Array, Array]:
        rest = probes - factor[:, None] * product("ks,k->s", probes, factor)[None, :]
        return rest, jnp.sum(rest**2, axis=0) + eps / 8 * squares

    def take_one(loop: Any) -> Any:
        probes, before, taken, _ = loop

        def improve(_: int, found: tuple[Array, Array]) -> tuple[Array, Array]:
            factor = product("ks,s->k", probes, jnp.where(is_dense, product("ks,k->s", probes, found[0]) / found[1], 0))
            factor /= jnp.maximum(jnp.linalg.norm(factor), jnp.finfo(factor.dtype).tiny)
            return factor, without(probes, factor)[1]

        rest, own = without(probes, lax.fori_loop(0, 12, improve, (jnp.ones(len(probes), probes.dtype), before))[0])
        is_shared = jnp.sum(is_dense & (own < before / 20)) > 2
        return rest, jnp.where(is_shared & is_dense, own, before), taken + 1, is_shared

    start = probes, squares, jnp.int32(0), jnp.bool(True)
    return lax.while_loop(lambda loop: loop[3] & (loop[2] < len(probes) // 2), take_one, start)[1]

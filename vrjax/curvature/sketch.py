"""Preconditioners for any problem, from products with the Hessian H of a sample of its terms.

With few params, one is H itself. With more, it is H on a few directions (Nystrom's approximation), plus a diagonal for
what those leave over. Neither depends on the params' units.

It cannot blow up, since it only shares out what was measured. A parameter's `size` is that of its row of H, once H is
scaled to rows of equal size (Ruiz, 2001), and both parts of the preconditioner are clipped to it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from vrjax.core import control, trees
from vrjax.core.arrays import matmul, xp
from vrjax.core.trees import PyTree
from vrjax.curvature import sampling
from vrjax.curvature.flat import Flat
from vrjax.curvature.preconditioner import Inverse, Preconditioner
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearProblem

MOST_AT_FULL_RANK = 256  # parameters
_MOST_FOR_WHOLE_ROOT = 2048  # coefficients of a linear problem, at which it takes some ten seconds
LOW_RANK, _PROBES, _MOST_SCALINGS = 48, 8, 8
_MOST_MISSED = 8  # parameters whose Hessian is worth a pass
_MOST_FOR_WHOLE_FISHER = 64  # parameters, each of which costs two gradients of a block
# L2 gives many directions one curvature, which a diagonal that followed small differences in the loss's would spread.
_L2_EVENS_OUT = 30
_SURELY_FLAT = 1e-12  # once whitened: float64's rounding can pass its usual bound, and no coefficient could use less

Products = Callable[[Array], Array]  # with each row of a matrix


def default_rank(size: int, low: int = LOW_RANK) -> int:
    return size if size <= MOST_AT_FULL_RANK else low


def approximate_hessian(flat: Flat, key: Array, gradient: PyTree = None, is_damped: bool = True) -> Preconditioner:
    """Of the smooth part. `key` is two random words. The mean loss's `gradient`, if it is at hand, may save a pass."""
    if is_only_centred(flat.problem):
        return _centred(control.stop_gradient(flat)).plus(flat.l2)
    rank = default_rank(flat.size)
    return sketch(flat, key, rank, sampling.sample_size(flat.problem, rank), gradient, is_damped)


def blank(problem: Problem) -> tuple[Preconditioner, Inverse]:
    """Zeros in the shapes of `approximate_hessian` and its inverse."""
    is_whole, is_centred = problem.size <= MOST_AT_FULL_RANK, is_only_centred(problem)
    rank = problem.size if is_whole else LOW_RANK + _MOST_MISSED
    blocks, rank = (problem.scores_per_term, 1) if is_centred else (1, rank)
    factor, core = (xp.zeros((blocks, rows, rank), problem.dtype) for rows in (problem.size // blocks, rank))
    return Preconditioner(factor[..., 0].ravel(), factor), Inverse(factor[..., 0], None if is_whole else factor, core)


def may_need_whole_root(problem: Problem) -> bool:
    """Whether a full rank may do far better than `approximate_hessian`, and can be afforded."""
    return is_only_centred(problem) and problem.size <= _MOST_FOR_WHOLE_ROOT


def is_only_centred(problem: Problem) -> bool:
    """Whether `approximate_hessian` ignores the columns' correlations."""
    return problem.size > MOST_AT_FULL_RANK and isinstance(problem, LinearProblem)


def _room_for_missed(problem: Problem, rank: int, terms: int) -> int:
    """How many params that the sample has missed can get their Hessian. Each adds to a low rank, which stays low."""
    if rank < problem.size:
        return min(_MOST_MISSED, problem.size - 1 - rank)
    return _MOST_MISSED * (4 * terms <= problem.n)  # a larger sample seldom misses any, which spares the compiling


class _Parts(NamedTuple):
    """H is about `root' root + diag(floor)`."""

    root: Array
    floor: Array
    damping: Array  # a diagonal as large as its most negative eigenvalue
    is_seen: Array  # for each parameter, whether it has shown any curvature

    def plus(self, other: "_Parts") -> "_Parts":
        root = xp.concatenate([self.root, other.root])
        root = xp.linalg.qr(root, mode="r") if len(root) > root.shape[1] else root
        return _Parts(root, self.floor + other.floor, self.damping + other.damping, self.is_seen | other.is_seen)


def sketch(
    flat: Flat, key: Array, rank: int, terms: int, gradient: PyTree = None, is_damped: bool = True
) -> Preconditioner:
    """At this rank, from this many terms, with negative curvature made positive.

    Damping keeps a step short where there is any such curvature, but hides the directions that have the least.
    """
    flat, gradient = control.stop_gradient((flat, gradient))
    times = sampling.hessian(flat, key, terms)
    parts = _whole(times, flat) if rank >= flat.size else _low_rank(times, flat, key, rank)
    matters = flat.is_movable if gradient is None else flat.ravel(gradient) != 0
    if gradient is not None and (room := _room_for_missed(flat.problem, rank, terms)):
        parts = parts.plus(_of_missed(flat, matters & ~parts.is_seen, room, terms, flat.ravel(gradient)))
    is_unseen = matters & ~parts.is_seen
    root, floor, damping, _ = control.only_if(
        xp.any(is_unseen), lambda: _with_fisher(flat, key, parts, is_unseen), parts
    )
    return Preconditioner(_positive(floor + damping if is_damped else floor, flat), root.T[None]).plus(flat.l2)


class _Factors(NamedTuple):
    """Of H on the span of some directions."""

    basis: Array  # in which H is the identity, but for signs
    products: Array  # H times that
    root: Array  # of H, in the directions' own coordinates
    sizes: Array  # of H along each direction
    negative: Array  # its most negative eigenvalue, over those


def _factorised(
    times: Products, directions: Array, eps: float, added: Array | float, is_idle: Array | bool = False
) -> _Factors:
    """Where the first products are too coarse for the least eigenvalues, they are taken again in the whitened basis.

    `added` is the curvature that L2 will add along each direction. `is_idle` says that nothing is to be gained along
    a flat one.
    """
    rank, dtype = len(directions), directions.dtype

    def refine(loop: PyTree) -> PyTree:
        (basis, _, root, sizes, negative), rounds, _ = loop
        is_first, products = rounds == 0, times(basis)
        core = matmul(basis, products.T)
        core = xp.where(is_first & (xp.abs(core) > 4 * xp.abs(core.T)), core.T, core)  # the greater twin is rounding
        sizes = xp.where(is_first, _balanced_diagonal(core), sizes)
        is_seen = sizes > 0
        scale = xp.where(is_first & is_seen, sizes**-0.5, 1)
        core = scale[:, None] * core * scale[None, :] + xp.diag(is_first & ~is_seen)
        values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(core + core.T), (core + core.T) / 2, 0))
        noise = 2 * eps * (xp.max(xp.abs(values)) + xp.where(is_first, 2 * rank**0.5, 1))
        negative = xp.where(is_first & (values[0] < -64 * noise), -values[0], negative)
        covered = xp.min(xp.where(is_seen, added / sizes, xp.inf))
        is_coarse = is_first & (xp.min(xp.abs(values)) + covered < 64 * noise)
        # A direction that is still flat is so in truth. It is given some curvature, or rounding would drive it far.
        is_flat = xp.abs(values) <= xp.where(is_first, noise, xp.maximum(xp.where(is_idle, 4, 1) * noise, _SURELY_FLAT))
        given = xp.where(is_first, noise, xp.where(is_idle, 1 / eps, 1 / rank)).astype(dtype)
        lengths = xp.sqrt(xp.where(is_flat, given, xp.abs(values)))
        turn = (vectors / lengths[None, :] * (scale * (is_seen | ~is_first))[:, None]).T.astype(dtype)
        root = matmul((vectors * lengths[None, :]).T.astype(dtype), root / scale[:, None] * is_seen[None, :])
        found = _Factors(matmul(turn, basis), matmul(turn, products), root, sizes, negative)
        # Whitening can magnify the products' rounding without limit. The first round's result is bounded by `sizes`.
        is_sound = is_first | xp.all(xp.sum(root**2, axis=0) <= 16 * rank * sizes)
        return trees.select(is_sound, found, loop[0]), rounds + 1, is_coarse

    start = _Factors(directions, directions, xp.eye(rank, dtype=dtype), xp.zeros(rank, dtype), xp.zeros((), dtype))
    return control.while_loop(lambda loop: loop[2], refine, (start, xp.int32(0), xp.bool(True)))[0]


def _whole(times: Products, flat: Flat) -> _Parts:
    # Where every term has some curvature, a flat direction changes no score, and so at most the penalty.
    is_idle = ~flat.problem.is_penalised & (flat.floor > 0)
    return _on_params(times, xp.eye(flat.size, dtype=flat.problem.dtype), flat.eps, flat.l2, is_idle)


def _on_params(times: Products, units: Array, eps: float, added: Array | float, is_idle: Array | bool) -> _Parts:
    """H's block for the params that these unit vectors pick."""
    found = _factorised(times, units, eps, added, is_idle)
    sizes = matmul(found.sizes, units)
    return _Parts(matmul(found.root, units), 64 * eps**2 * sizes, found.negative * sizes, sizes != 0)


def _low_rank(times: Products, flat: Flat, key: Array, rank: int) -> _Parts:
    """Two thirds of its directions are the params most coupled to others, as an intercept and raw columns are.

    If many more are coupled, the rest are those along which the scaled H is largest.
    """
    dtype, places, single, even = flat.problem.dtype, xp.arange(flat.size), 2 * rank // 3, _L2_EVENS_OUT * flat.l2
    probes = sampling.signs(key, places[None, :], 2 + xp.arange(max(_PROBES, rank - single))[:, None], dtype)
    sizes, own_share = _row_sizes(times, probes[:_PROBES], xp.ones(flat.size, dtype))
    units = (xp.argsort(own_share)[:single, None] == places[None, :]).astype(dtype)
    is_other = xp.all(units == 0, axis=0) & (sizes > 0)
    scale = xp.where(is_other, (sizes + even) ** -0.5, 0)[None, :]

    def largest() -> Array:
        return control.fori_loop(
            0, 2, lambda _, x: xp.linalg.qr((scale * times(scale * x)).T)[0].T, probes[: rank - single]
        )

    large = control.only_if(xp.sum(is_other & (own_share < 0.5)) > flat.size // 4, largest, 0 * probes[: rank - single])
    directions = xp.concatenate([units, scale * large])
    basis, root, _, own_sizes, negative = _factorised(times, directions, flat.eps, 0)
    sizes, squares = xp.maximum(sizes, matmul(own_sizes[:single], units)), xp.sum(root**2, axis=0)
    root = root * xp.where(squares > 2 * sizes, xp.sqrt(2 * sizes / squares), 1)[None, :]  # as if H is indefinite

    def times_rest(vectors: Array) -> Array:
        products = times(vectors - matmul(matmul(vectors, root.T), basis))
        return products - matmul(matmul(products, basis.T), root)

    rest = _row_sizes(times_rest, probes[:_PROBES], xp.where(is_other, sizes, 0))[0]
    rest = xp.clip(rest, flat.eps / 128 * sizes, sizes)
    return _Parts(root, rest + even, xp.clip(negative * sizes, rest, sizes) - rest, sizes != 0)


def _row_sizes(times: Products, probes: Array, sizes: Array) -> tuple[Array, Array]:
    """Improved from a first guess until they hold within a factor of 4; and the diagonal entry's share of each."""

    def rescale(loop: PyTree) -> PyTree:
        roots = xp.sqrt(loop[0])
        products = times(probes * xp.where(roots > 0, 1 / roots, 0)[None, :])
        lengths = xp.mean(xp.abs(products), axis=0)  # their squares could overflow
        found, shares = roots * lengths, products / lengths[None, :]
        own_share = xp.abs(xp.mean(probes * shares, axis=0)) * xp.mean(shares**2, axis=0) ** -0.5
        has_changed = xp.any((found > 4 * loop[0]) | (found < loop[0] / 4))
        return found, xp.where(found > 0, own_share, 2), has_changed, loop[3] + 1

    start = sizes, sizes, xp.bool(True), xp.int32(0)
    return control.while_loop(lambda loop: loop[2] & (loop[3] < _MOST_SCALINGS), rescale, start)[:2]


def _balanced_diagonal(matrix: Array) -> Array:
    """The diagonal, raised where an indefinite matrix has entries too large for it."""
    diagonal = xp.abs(xp.diagonal(matrix))
    scale = xp.where(diagonal > 0, diagonal**-0.5, 0)
    largest = xp.max(xp.abs(scale[:, None] * matrix * scale[None, :]), axis=1)
    return diagonal * xp.maximum(largest, 1)


def _of_missed(flat: Flat, is_missed: Array, room: int, terms: int, gradient: Array) -> _Parts:
    """The block of the params that a sample of so many terms has missed, from all the terms, if there is room."""
    ranks, zeros = xp.cumsum(is_missed) * is_missed, xp.zeros_like(gradient)
    units = (ranks[None, :] == 1 + xp.arange(room)[:, None]).astype(gradient.dtype)
    nothing = _Parts(0 * units, zeros, zeros, xp.zeros_like(is_missed))

    def times(vectors: Array) -> Array:
        products = sampling.exact_products(flat.problem, flat, vectors)
        return xp.where(is_missed[None, :] & xp.isfinite(products), products, 0)

    def measured() -> _Parts:
        found = _on_params(times, units, flat.eps, 0, False)
        # Fisher's information is at least about this, which holds back a step from where the loss is straight.
        least = terms * gradient**2
        short = xp.where(found.is_seen, xp.maximum(least - xp.sum(found.root**2, axis=0), 0), 0)
        return found._replace(floor=found.floor + short)

    is_few = xp.any(is_missed) & (xp.sum(is_missed) <= room)
    return control.only_if(is_few, measured, nothing) if terms < flat.problem.n else nothing


def _with_fisher(flat: Flat, key: Array, parts: _Parts, is_unseen: Array) -> _Parts:
    """Where no curvature is seen, as for many rare groups or a loss like `abs`, Fisher's information stands in."""
    is_whole = len(parts.root) == flat.size <= _MOST_FOR_WHOLE_FISHER
    fisher = xp.where(is_unseen[None, :], sampling.fisher_root(flat, key, _PROBES + 2 * flat.size * is_whole), 0)
    fisher = xp.where(xp.isfinite(fisher), fisher, 0)
    squares = xp.sum(fisher**2, axis=0)
    root, floor = (fisher, flat.eps * squares) if is_whole else (fisher[:0], squares)
    return parts.plus(_Parts(root, floor, xp.zeros_like(floor), is_unseen))


def _positive(floor: Array, flat: Flat) -> Array:
    """An entry of which nothing is known, and that L2 does not hold either, takes the others' largest value."""
    floor = xp.where(xp.isfinite(floor), floor, 0).astype(flat.problem.dtype)
    return xp.where(floor + flat.l2 > 0, floor, xp.where(xp.any(floor > 0), xp.max(floor), 1))


def _centred(flat: Any) -> Preconditioner:
    """A linear problem's Hessian, were its columns uncorrelated: each one's variance, and the product of the means."""
    problem, terms = flat.problem, flat.problem.terms()
    scores = terms.scores(flat.params)
    bend = terms.curvatures(scores, xp.maximum(flat.floor, 1e-9))

    def of_class(unit: Array) -> tuple[Array, Array]:
        units = xp.broadcast_to(unit, (problem.n, len(unit)))
        weights = xp.sum(units * bend(units.reshape(scores.shape)).reshape(units.shape), axis=1) / problem.n
        total = xp.sum(weights)
        centre = problem.rows.transpose_times(weights) / total
        root = xp.sqrt(total) * xp.pad(centre, (0, 1), constant_values=int(problem.intercept))
        return xp.pad(problem.rows.scatter(weights, centre), (0, 1)) + flat.eps / 128 * root**2, root

    variances, roots = control.each(of_class, xp.eye(problem.scores_per_term, dtype=problem.dtype))
    return Preconditioner(_positive(variances.T.ravel(), flat), roots[..., None])

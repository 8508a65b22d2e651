"""L-BFGS's memory of the curvature, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

from typing import NamedTuple

from jax import Array
from jax.typing import DTypeLike

from vrjax.core.arrays import matmul, solve_upper, xp
from vrjax.curvature.preconditioner import Inverse

_FEWEST_PAIRS, _MOST_PAIRS, _NUMBERS = 16, 64, 2**16


class Pairs(NamedTuple):
    """The last moves, the newest first, and how each changed the gradient. Unused rows are zero."""

    moves: Array
    changes: Array

    @staticmethod
    def none(size: int, dtype: DTypeLike) -> "Pairs":
        """A long memory where it is cheap: at a kink, it is all that is known of the curvature."""
        rows = xp.zeros((min(max(_NUMBERS // size, _FEWEST_PAIRS), _MOST_PAIRS, 8 * size), size), dtype)
        return Pairs(rows, rows)

    def including(self, move: Array, change: Array) -> "Pairs":
        return Pairs(*(xp.concatenate([new[None], old[:-1]]) for new, old in zip((move, change), self, strict=True)))

    def since_bend_of(self, most: Array) -> "Pairs":
        """Those that are newer than any whose move times its change is above this."""
        is_kept = xp.cumsum(xp.sum(self.moves * self.changes, axis=1) > most) == 0
        return Pairs(*(xp.where(is_kept[:, None], part, 0) for part in self))

    def direction(self, slope: Array, inverse: Inverse, is_free: Array | None = None) -> Array:
        """The quasi-Newton move of the free entries. Pairs that show no clear, positive curvature are left out."""
        moves, changes = self if is_free is None else (xp.where(is_free[None, :], part, 0) for part in self)
        products = matmul(changes, moves.T)
        bends = xp.diagonal(products)
        is_used = bends > 16 * xp.finfo(bends.dtype).eps * xp.sum(xp.abs(moves * changes), axis=1)
        triangle = xp.where(is_used[:, None] & is_used[None, :], xp.triu(products), xp.eye(len(bends), dtype=bool))
        first = solve_upper(triangle.T[::-1, ::-1], xp.where(is_used, matmul(moves, slope), 0)[::-1])[::-1]
        scale = xp.where(is_used[0], bends[0] / xp.sum(inverse.to_white(changes[0]) ** 2), 1)
        move = xp.where(xp.isfinite(scale), scale, 1) * inverse.times(slope - matmul(first, changes))
        second = solve_upper(triangle, xp.where(is_used, bends * first - matmul(changes, move), 0))
        return -(move + matmul(second, moves))

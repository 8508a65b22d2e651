"""A keyed permutation of 0..n-1, evaluated at any position in O(1).

It is Black and Rogaway's cipher for arbitrary domains (2002): a Feistel network on a grid a little larger than n,
applied again whenever it lands outside. The round function is MurmurHash3's finaliser.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

ROUNDS = 12


def grid_shape(n: int) -> tuple[int, int]:
    """The height is even, or only even permutations would occur. Below 4 a side, the rounds mix slowly."""
    height = max(2 * (math.isqrt(n) // 2), 4)
    return height, max(-(-n // height), 4)


def permute(positions: Array, n: int, key: tuple[Array, Array]) -> Array:
    """Where the permutation sends `positions`. `key` is two random words, or two a position."""
    height, width = (np.uint32(side) for side in grid_shape(n))

    def shifted(value: Array, by: Array, round_: int, modulus: np.uint32) -> Array:
        noise = _mix((by ^ key[0]) + np.uint32(round_) * (key[1] | 1))
        total = value + (((noise >> 16) * modulus) >> 16)
        return jnp.where(total >= modulus, total - modulus, total)

    def walk(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cells, moving = carry
        row, column = lax.div(cells, width), lax.rem(cells, width)
        for round_ in range(0, ROUNDS, 2):
            row = shifted(row, column, round_, height)
            column = shifted(column, row, round_ + 1, width)
        cells = jnp.where(moving, row * width + column, cells)
        return cells, cells >= n

    start = (positions.astype(jnp.uint32), jnp.ones(positions.shape, bool))
    return lax.while_loop(lambda carry: jnp.any(carry[1]), walk, start)[0].astype(jnp.int32)


def _mix(word: Array) -> Array:
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)

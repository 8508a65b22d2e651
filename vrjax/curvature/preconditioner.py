"""A stand-in for the Hessian that is cheap to invert: a diagonal plus a matrix of low rank.

Columns whose means are 3000 times their spread give a Hessian a condition number beyond float32. So the matrix is
only ever held and inverted through square roots, whose condition number is the root of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.typing import DTypeLike

from vrjax.core.arrays import matmul, solve_upper, squared_norms, xp


def _times(matrices: Array, vectors: Array) -> Array:
    """Block by block."""
    return matmul(matrices, vectors[..., None])[..., 0]


class Inverse(NamedTuple):
    """`T T'`, where `T = diag(scale) (I + basis (core - I) basis')`. At full rank the basis is left out."""

    scale: Array  # (blocks, size)
    basis: Array | None  # (blocks, size, rank)
    core: Array  # (blocks, rank, rank)

    def times(self, vector: Array) -> Array:
        return self.from_white(self.to_white(vector))

    def to_white(self, gradient: Array) -> Array:
        """`T' gradient`."""
        return self._root(self.scale * _in_blocks(gradient, len(self.core)), self.core.mT).T.ravel()

    def from_white(self, move: Array) -> Array:
        """`T move`."""
        return (self.scale * self._root(_in_blocks(move, len(self.core)), self.core)).T.ravel()

    def _root(self, vector: Array, core: Array) -> Array:
        if self.basis is None:
            return _times(core, vector)
        inside = _times(self.basis.mT, vector)
        return vector + _times(self.basis, _times(core, inside) - inside)


class Preconditioner(NamedTuple):
    """`diag(floor) + factor factor'`, on flat vectors. With several blocks, entry j is in block `j % blocks`."""

    floor: Array  # (blocks * size,), positive
    factor: Array  # (blocks, size, rank)

    @property
    def diagonal(self) -> Array:
        return self.floor + squared_norms(self.factor).T.ravel()

    @property
    def is_whole(self) -> bool:
        """Whether its rank is full."""
        return self.factor.shape[1] == self.factor.shape[2]

    def plus(self, diagonal: Array) -> "Preconditioner":
        return self._replace(floor=self.floor + diagonal)

    def times(self, vector: Array) -> Array:
        inside = _times(self.factor.mT, _in_blocks(vector, len(self.factor)))
        return self.floor * vector + _times(self.factor, inside).T.ravel()

    def inverse(self, is_free: Array) -> Inverse:
        """Of the free entries' part of the matrix. It gives 0 for the others."""
        blocks, _, rank = self.factor.shape
        scale = _in_blocks(xp.where(is_free, self.floor**-0.5, 0), blocks)
        root, basis = scale[..., None] * self.factor, None
        if not self.is_whole:
            basis, root = xp.linalg.qr(root)
        identity = xp.broadcast_to(xp.eye(rank, dtype=root.dtype), root.shape)
        triangle = xp.linalg.qr(xp.concatenate([root.mT, identity], axis=1), mode="r")
        return Inverse(scale, basis, solve_upper(triangle, identity))


def damping_share(dtype: DTypeLike) -> float:
    """Collinear columns leave the Hessian singular, and rounding may make it indefinite."""
    return 1e-11 if dtype == "float64" else 1e-5


class DenseInverse(NamedTuple):
    triangle: Array
    is_free: Array

    def times(self, vector: Array) -> Array:
        return jnp.where(self.is_free, cho_solve((self.triangle, True), vector), 0)


class Dense(NamedTuple):
    """A damped Hessian that is held whole, for a problem so narrow that this is quicker than a sketch."""

    matrix: Array

    @property
    def diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)

    def plus(self, diagonal: Array) -> "Dense":
        return Dense(self.matrix + jnp.diag(diagonal))

    def inverse(self, is_free: Array) -> DenseInverse:
        inside = jnp.where(is_free[:, None] & is_free[None, :], self.matrix, jnp.eye(len(is_free), dtype=bool))
        return DenseInverse(jnp.linalg.cholesky(inside), is_free)


def _in_blocks(vector: Array, blocks: int) -> Array:
    return vector.reshape(-1, blocks).T

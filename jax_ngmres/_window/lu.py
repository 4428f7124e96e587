"""A small linear solve that every platform can make."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve


def solve(matrix: Array, target: Array) -> tuple[Array, Array]:
    """The solution, and whether the determinant is positive."""

    def in_float32(matrix: Array, target: Array) -> tuple[Array, Array]:
        """A TPU has no other LU. The matrices are equilibrated, and the answers only trials."""
        size = jnp.max(abs(target)) + jnp.finfo(target.dtype).tiny
        x, is_positive = _solve(matrix.astype(jnp.float32), (target / size).astype(jnp.float32))
        return size * x, is_positive

    if matrix.dtype == jnp.float32:
        return _solve(matrix, target)
    return lax.platform_dependent(matrix, target, tpu=in_float32, default=_solve)


def _solve(matrix: Array, target: Array) -> tuple[Array, Array]:
    lu, pivots = lu_factor(matrix)
    flips = (pivots != jnp.arange(len(lu), dtype=pivots.dtype)) ^ (jnp.diagonal(lu) < 0)
    return lu_solve((lu, pivots), target), flips.sum() % 2 == 0

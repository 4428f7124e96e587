"""A small linear solve that every platform can make."""

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._runtime.batches import without_batched_lapack
from jax_ngmres._runtime.loops import rare_loop


def solve(matrix: Array, target: Array) -> tuple[Array, Array]:
    """The solution, and whether the determinant is positive."""

    def in_float32(matrix: Array, target: Array) -> tuple[Array, Array]:
        """A TPU has no other LU. The matrices are equilibrated, and the answers only trials."""
        size = jnp.max(abs(target)) + jnp.finfo(target.dtype).tiny
        x, is_positive = _by_lu(matrix.astype(jnp.float32), (target / size).astype(jnp.float32))
        return size * x, is_positive

    solver = without_batched_lapack(_by_lu, by_elimination)
    if matrix.dtype == jnp.float32:
        return solver(matrix, target)
    return lax.platform_dependent(matrix, target, tpu=in_float32, default=solver)


def _by_lu(matrix: Array, target: Array) -> tuple[Array, Array]:
    """The target is factored as one more column, which saves permuting it and one substitution."""
    size = len(target)
    bordered = jnp.pad(jnp.column_stack([matrix, target]), [(0, 1), (0, 0)])
    lu, pivots, _ = lax.linalg.lu(bordered)
    upper, index = lu[:size, :size], jnp.arange(size, dtype=pivots.dtype)
    x = lax.linalg.triangular_solve(upper, lu[:size, size:], left_side=True)
    flips = (pivots[:size] != index) ^ (diagonal(upper) < 0)
    return x[:, 0], flips.sum() % 2 == 0


def by_elimination(matrix: Array, target: Array) -> tuple[Array, Array]:
    """Gauss-Jordan with partial pivoting, in plain JAX."""
    index = jnp.arange(len(target), dtype=jnp.int32)

    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, rows, is_positive = carry
        column = jnp.where(index == k, rows[:, :-1], 0).sum(axis=1, keepdims=True)
        chosen = lax.argmax(jnp.where(index >= k, abs(column[:, 0]), -1), 0, jnp.int32)
        is_chosen, is_kth = index[:, None] == chosen, index[:, None] == k
        both = jnp.hstack([rows, column])
        pivot, kth = (jnp.where(marked, both, 0).sum(axis=0) for marked in (is_chosen, is_kth))
        is_positive ^= (chosen != k) ^ (pivot[-1] < 0)
        both, pivot = jnp.where(is_chosen, kth, both), pivot[:-1] / pivot[-1]
        rows = jnp.where(is_kth, pivot, both[:, :-1] - both[:, -1:] * pivot)
        return k + 1, rows, is_positive

    start = jnp.int32(0), jnp.column_stack([matrix, target]), jnp.ones_like(target[0], bool)
    _, rows, is_positive = rare_loop(lambda carry: carry[0] < len(target), eliminate, start)
    return rows[:, -1], is_positive


def diagonal(matrix: Array) -> Array:
    """As a strided slice, which fuses where `jnp.diagonal` would gather."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])

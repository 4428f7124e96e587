"""The Cholesky factor of a shifted matrix, and its inverse."""

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._runtime.batches import without_batched_lapack
from jax_ngmres._runtime.loops import plain_loop


def cholesky(matrix: Array, shift: Array) -> Array:
    """The lower factor of `matrix` + `shift`·I, or NaN."""
    factor = without_batched_lapack(
        lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False), lambda m: jnp.nan * m
    )
    return factor(matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype))


def inverse_root(lower: Array, shift: Array) -> Array:
    """T, where TTᵀ is the inverse of a matrix + `shift`·I; or NaN. It reads the `lower` half."""

    def library(lower: Array) -> Array:
        factor = lax.linalg.cholesky(lower, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, identity, lower=True, transpose_a=True)

    def plain(lower: Array) -> Array:
        return inverse_roots(jnp.tril(lower) + jnp.tril(lower, -1).T, 0)

    identity = jnp.eye(len(lower), dtype=lower.dtype)
    return without_batched_lapack(library, plain)(lower + shift * identity)


def inverse_roots(matrices: Array, share: float) -> Array:
    """The same for a stack of small ones, each with that `share` added to its diagonal.

    Plain elimination keeps their sharding. LAPACK would gather them.
    """
    index = jnp.arange(matrices.shape[-1])
    identity = (index[:, None] == index).astype(matrices.dtype)
    added = share * identity * matrices

    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, left, root = carry
        is_kth = index == k
        row = jnp.sum(left * is_kth[:, None], -2, keepdims=True)
        least = jnp.sum(added * is_kth, (-2, -1), keepdims=True)
        pivot = jnp.maximum(jnp.sum(row * is_kth, -1, keepdims=True), least)
        shares, column = (
            jnp.where(index > k, row / pivot, 0),
            jnp.sum(root * is_kth, -1, keepdims=True),
        )
        root = jnp.where(is_kth, column * lax.rsqrt(pivot), root - column * shares)
        return k + 1, left - row.mT * shares, root

    start = jnp.int32(0), matrices + added, identity + jnp.zeros_like(matrices)
    return plain_loop(lambda carry: carry[0] < len(index), eliminate, start)[2]

"""The Cholesky factor of a shifted matrix."""

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._runtime.batches import without_batched_lapack


def cholesky(matrix: Array, shift: Array) -> Array:
    """The lower factor of `matrix` + `shift`·I, or NaN."""
    factor = without_batched_lapack(
        lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False), lambda m: jnp.nan * m
    )
    return factor(matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype))

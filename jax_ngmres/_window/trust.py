"""Which of the newest secant pairs look like samples of one convex quadratic.

On such a quadratic A = SYᵀ is symmetric positive definite. We keep the whitener L⁻¹, where LLᵀ
is the symmetric part of the trusted block with its newest pair first. Its rows are by
age, and zero past the block; its columns are by slot.
It is updated in closed form: a library Cholesky returns nothing but NaN when one pivot fails,
and we need the rows before that one.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._trees.vector import matmul


def extend(whitener: Array, cross: Array, slot: Array, tolerance: float) -> Array:
    """Takes in the pair just written to `slot`, and drops the older ones that it contradicts.

    The block ends before the first pair that makes it indefinite, or that makes the whitened
    skew part of the new pair's row and column exceed `tolerance` in Frobenius norm.
    """
    row, column = cross[slot], cross[:, slot]
    z = matmul(whitener, (row + column) / 2)
    skew = matmul(whitener, (row - column) / 2)

    up_to = jnp.tri(len(cross), dtype=cross.dtype)
    pivots = 1 - matmul(up_to, z * z)
    least = float(jnp.finfo(cross.dtype).eps) ** 0.625
    trusted = (pivots > least) & (2 * matmul(up_to, skew * skew) <= tolerance**2 * pivots)

    # Eliminating the new pair leaves L(I − zzᵀ)Lᵀ, and I − zzᵀ has a known inverse factor.
    root = lax.rsqrt(jnp.where(trusted, pivots * (pivots + z * z), jnp.inf))
    sums = _running_sums(z[:, None] * whitener)
    at_slot = (jnp.arange(len(cross), dtype=slot.dtype) == slot)[None, :]
    rows = pivots[:, None] * whitener + z[:, None] * sums
    rows = root[:, None] * jnp.where(at_slot, -z[:, None], rows)
    aged = jnp.concatenate([at_slot.astype(cross.dtype), rows[:-1]])
    return jnp.where(row[slot] > 0, aged, 0)


def solve(whitener: Array, target: Array) -> Array:
    """Solves LLᵀα = target on the trusted block; α is zero outside it."""
    return matmul(matmul(whitener, target), whitener)


def _running_sums(rows: Array) -> Array:
    """`cumsum` down the rows, in blocks: XLA's own takes up to 16 additions an entry."""
    count, size = len(rows), math.isqrt(len(rows))
    if count % size:
        rows = jnp.concatenate([rows, jnp.zeros((-count % size, count), rows.dtype)])
    within = jnp.cumsum(rows.reshape(-1, size, count), axis=1)
    totals = jnp.concatenate([jnp.zeros((1, count), rows.dtype), within[:-1, -1]])
    return (within + jnp.cumsum(totals, axis=0)[:, None]).reshape(-1, count)[:count]

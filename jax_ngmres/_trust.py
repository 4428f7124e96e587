"""Which of the newest secant pairs look like samples of one convex quadratic.

On such a quadratic A = SYᵀ is symmetric positive definite. We keep the whitener L⁻¹, where LLᵀ
is the symmetric part of the trusted block with its newest pair first. Its rows are by
age, and zero past the block; its columns are by slot.
It is updated in closed form: a library Cholesky returns nothing but NaN when one pivot fails,
and we need the rows before that one.
"""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._vector import matmul


def extend(whitener: Array, cross: Array, slot: Array, tolerance: float) -> Array:
    """Takes in the pair just written to `slot`, and drops the older ones that it contradicts.

    The block ends before the first pair that makes it indefinite, or that makes the whitened
    skew part of the new pair's row and column exceed `tolerance` in Frobenius norm.
    """
    row, column = cross[slot], cross[:, slot]
    z = matmul(whitener, (row + column) / 2)
    skew = matmul(whitener, (row - column) / 2)

    pivots = 1 - jnp.cumsum(z * z)
    least = float(jnp.finfo(cross.dtype).eps) ** 0.625
    trusted = (pivots > least) & (2 * jnp.cumsum(skew * skew) <= tolerance**2 * pivots)

    # Eliminating the new pair leaves L(I − zzᵀ)Lᵀ, and I − zzᵀ has a known inverse factor.
    root = jnp.where(trusted, pivots * (pivots + z * z), jnp.inf) ** -0.5
    sums = jnp.cumsum(z[:, None] * whitener, axis=0)
    at_slot = (jnp.arange(len(cross), dtype=slot.dtype) == slot)[None, :]
    rows = pivots[:, None] * whitener + z[:, None] * sums
    rows = root[:, None] * jnp.where(at_slot, -z[:, None], rows)
    aged = jnp.concatenate([at_slot.astype(cross.dtype), rows[:-1]])
    return jnp.where(row[slot] > 0, aged, 0)


def solve(whitener: Array, target: Array) -> Array:
    """Solves LLᵀα = target on the trusted block; α is zero outside it."""
    return matmul(matmul(whitener, target), whitener)

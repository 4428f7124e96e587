"""Which of the newest secant pairs look like samples of one convex quadratic.

On such a quadratic A = SYᵀ is symmetric positive definite. We keep the whitener L⁻¹, where LLᵀ
is the symmetric part of the trusted block with its newest pair first; all other rows are zero.
It is updated in closed form: a library Cholesky returns nothing but NaN when one pivot fails,
and we need the rows before that one.
"""

import jax.numpy as jnp
from jax import Array

from jax_ngmres import _ring as ring
from jax_ngmres._vector import matmul


def extend(whitener: Array, cross: Array, slot: Array, tolerance: float) -> Array:
    """Takes in the pair just written to `slot`, and drops the older ones that it contradicts.

    The block ends before the first pair that makes it indefinite, or that makes the whitened
    skew part of the new pair's row and column exceed `tolerance` in Frobenius norm.
    """
    row, column = cross[slot], cross[:, slot]
    z = matmul(whitener, (row + column) / 2)
    skew = matmul(whitener, (row - column) / 2)

    ages = ring.ages(slot, len(cross))
    # Until it is replaced below, the whitener's row `slot` is that of the oldest pair.
    up_to = ((ages[None, :] <= ages[:, None]) & (ages[None, :] > 0)).astype(cross.dtype)
    pivots = 1 - matmul(up_to, z * z)
    least = float(jnp.finfo(cross.dtype).eps) ** 0.625
    trusted = (pivots > least) & (2 * matmul(up_to, skew * skew) <= tolerance**2 * pivots)

    # Eliminating the new pair leaves L(I − zzᵀ)Lᵀ, and I − zzᵀ has a known inverse factor.
    root = jnp.where(trusted, pivots * (pivots + z * z), jnp.inf) ** -0.5
    sums = matmul(up_to * z[None, :], whitener)
    rows = root[:, None] * (pivots[:, None] * whitener + z[:, None] * sums)
    updated = ring.with_cross(rows, slot, (ages == 0).astype(cross.dtype), -root * z)
    return jnp.where(row[slot] > 0, updated, 0)


def solve(whitener: Array, target: Array) -> Array:
    """Solves LLᵀα = target on the trusted block; α is zero outside it."""
    return matmul(matmul(whitener, target), whitener)

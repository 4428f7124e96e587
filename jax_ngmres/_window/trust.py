"""Which of the newest secant pairs look like samples of one convex quadratic.

On such a quadratic A = SYᵀ is symmetric positive definite. We keep the whitener L⁻¹, where LLᵀ is
the Cholesky factorisation of the symmetric part of the trusted block, oldest pair first. Its rows
and columns are by slot, and zero outside the block. A new pair adds one row.
"""

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._runtime.loops import computed_once
from jax_ngmres._trees.reductions import sums_of
from jax_ngmres._trees.vector import matmul


def extend(
    whitener: Array, row: Array, column: Array, ages: Array, window: Array | int, tolerance: float
) -> Array:
    """Takes in the pair that has this `row` and `column` of A. Its age is 0.

    It fits if the block stays positive definite, and if the whitened skew part of its row and
    column is within `tolerance` in Frobenius norm. If it does not, or if the block has lost its
    oldest pair, the block starts again from the last two pairs, or from this one alone.
    """
    mean, skew = (row + column) / 2, (row - column) / 2
    z, twist = matmul(whitener, mean), matmul(whitener, skew)
    trusted, stays = whitener.ravel()[:: len(ages) + 1] != 0, (ages > 0) & (ages < window)
    new, last, has_left = ages == 0, trusted & stays & (ages == 1), trusted & ~stays

    def fits(overlap: Array, twist: Array) -> Array:
        least = float(jnp.finfo(z.dtype).eps) ** 0.625
        return (1 - overlap > least) & (2 * twist <= tolerance**2 * (1 - overlap))

    lines = z, twist, jnp.where(last, mean, 0), jnp.where(last, skew, 0), has_left.astype(z.dtype)
    with_all, twist_all, with_last, twist_last, losses = sums_of([v * v for v in lines])
    keeps_all, keeps_last = fits(with_all, twist_all) & (losses == 0), fits(with_last, twist_last)
    scale = lax.rsqrt(1 - jnp.where(keeps_all, with_all, jnp.where(keeps_last, with_last, 0)))
    keeps_all, keeps_last, scale = computed_once((keeps_all, keeps_last, scale))

    last &= keeps_last
    added = scale * (
        new.astype(z.dtype) - jnp.where(keeps_all, matmul(z, whitener), jnp.where(last, mean, 0))
    )
    kept = jnp.where(keeps_all, whitener, (last[:, None] & last[None]).astype(z.dtype))
    return jnp.where(new[:, None], added[None], kept)


def solve(whitener: Array, target: Array) -> Array:
    """Solves LLᵀα = target on the trusted block; α is zero outside it."""
    return matmul(matmul(whitener, target), whitener)

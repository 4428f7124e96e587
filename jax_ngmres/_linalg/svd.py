"""The singular value decomposition. A matrix comes transposed, so its columns are contiguous."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import lapack

from jax_ngmres._linalg.qr import FEW_COLUMNS
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.batches import without_batched_lapack
from jax_ngmres._runtime.lanes import small
from jax_ngmres._runtime.loops import plain_loop
from jax_ngmres._trees.leaves import namespace
from jax_ngmres._trees.reductions import sums_of
from jax_ngmres._trees.vector import inverse_or_zero

_MOST_SWEEPS = 30  # as in LAPACK's Jacobi method; a few are usual


def svd(columns: Array) -> tuple[Array, Array, Array]:
    """Uᵀ, the singular values in any order, and Vᵀ. There are as many as the shorter side."""
    if len(columns) > columns.shape[1]:
        return svd(columns.T)[::-1]
    xp = namespace(columns)
    columns = xp.where(xp.isfinite(columns), columns, 0)  # LAPACK may not return from NaN
    if xp is np:
        left, values, right, _ = lapack.dgesvd(columns.T, 1, 0)
        return left.T, values, right
    if len(columns) > FEW_COLUMNS:
        return without_batched_lapack(_library_svd, _plain_svd)(columns)
    return small(_library_svd, _plain_svd)(columns)


def _library_svd(columns: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(columns.T, full_matrices=False)
    return left.T, values, right


def _plain_svd(columns: Array) -> tuple[Array, Array, Array]:
    size = jnp.max(abs(columns))
    scaled, right = _jacobi(columns * inverse_or_zero(size))
    values = jnp.sqrt(jnp.sum(scaled**2, axis=1))
    return scaled * inverse_or_zero(values)[:, None], values * size, right


def _jacobi(columns: Array) -> tuple[Array, Array]:
    """Rotates pairs of columns until all are orthogonal, and the identity with them.

    A round rotates half as many pairs as there are columns, and moves the partners on as in a
    round-robin tournament (Brent and Luk, SISSC 6, 1985). A column of zeros may even the count.
    """
    (count, length), eps = columns.shape, float(jnp.finfo(columns.dtype).eps)
    half = (count + 1) // 2
    both = jnp.pad(
        jnp.hstack([columns, jnp.eye(count, dtype=columns.dtype)]), [(0, count % 2), (0, 0)]
    )

    def rotate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, quiet, both = carry
        a, b = both[:half], both[half:][::-1]
        x, y = a[:, :length], b[:, :length]
        xx, yy, xy = sums_of([x * x, y * y, x * y], axes=[1])
        turns = (abs(xy) > 2 * eps * jnp.sqrt(xx * yy)) & (jnp.minimum(xx, yy) > eps**2 / 16)
        cotangent = (yy - xx) / (2 * xy)  # of twice the angle
        tangent = jnp.where(cotangent < 0, -1, 1) / (abs(cotangent) + jnp.sqrt(1 + cotangent**2))
        tangent = jnp.where(turns, tangent, 0)[:, None]
        cosine = lax.rsqrt(1 + tangent**2)
        both = jnp.vstack([cosine * (a - tangent * b), (cosine * (b + tangent * a))[::-1]])
        both = jnp.vstack([jnp.roll(both[:-1], 1, axis=0), both[-1:]])
        return rounds + 1, jnp.where(jnp.any(turns), 0, quiet + 1), both

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] < 2 * half - 1) & (carry[0] < _MOST_SWEEPS * count)

    start = varying.along(varying.axes_of(both), (jnp.int32(0), jnp.int32(0), both))
    both = plain_loop(goes_on, rotate, start)[2]
    return both[:count, :length], both[:count, length:]

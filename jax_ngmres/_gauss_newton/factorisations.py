"""QR, the SVD and LU. Every matrix comes transposed, so that its columns are contiguous."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._runtime import varying
from jax_ngmres._runtime.batches import without_batched_lapack
from jax_ngmres._runtime.lanes import small
from jax_ngmres._runtime.loops import rare_loop
from jax_ngmres._trees.reductions import is_at_most, sums_of
from jax_ngmres._trees.vector import inverse_or_zero
from jax_ngmres._window.lu import diagonal

FEW_COLUMNS, _FEW_ENTRIES = 10, 4096
_MOST_SWEEPS = 30


def upper_triangle(columns: Array) -> Array:
    """The R of QR, for a matrix or a batch of them. The columns must be near 1 in size."""
    is_few = columns.ndim == 2 and len(columns) <= FEW_COLUMNS + 1
    if is_few and is_at_most(columns.size, _FEW_ENTRIES):
        return small(_library_triangle, _plain_triangle)(columns)
    if not is_at_most(columns.shape[-1], 2**62):  # symbolic, so it may be less than the width
        columns = jnp.pad(columns, [(0, 0), (0, len(columns))])
    triangle = without_batched_lapack(_library_triangle, _plain_triangle)
    return jnp.vectorize(triangle, signature="(n,m)->(n,n)")(columns)


def _library_triangle(columns: Array) -> Array:
    return jnp.linalg.qr(columns.mT, mode="r")


def _plain_triangle(columns: Array) -> Array:
    return gram_schmidt(columns, slice(None), slice(None), 0)[0]


def gram_schmidt(columns: Array, own: slice, dual: slice, least: float) -> tuple[Array, Array]:
    """R, and what is left of each column once those before it are taken out.

    This is the modified form, whose R is as accurate as Householder's. An inner product pairs one
    column's `own` entries with another's `dual` ones. A column of norm `least` is passed over.
    """
    index = jnp.arange(len(columns))

    def take_out(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, triangle, columns = carry
        pivot = lax.dynamic_index_in_dim(columns, k, allow_negative_indices=False)
        products = jnp.sum(columns[:, own] * pivot[:, dual], axis=1)
        square = lax.dynamic_index_in_dim(products, k, allow_negative_indices=False)
        per_norm = jnp.where(square > least**2, lax.rsqrt(square), 0)
        triangle = jnp.where((index[:, None] == k) & (index >= k), products * per_norm, triangle)
        shares = jnp.where(index > k, products * per_norm * per_norm, 0)
        return k + 1, triangle, columns - shares[:, None] * pivot

    start = jnp.int32(0), jnp.zeros_like(columns[:, :1] + index.astype(columns.dtype)), columns
    return rare_loop(lambda carry: carry[0] < len(columns), take_out, start)[1:]


class LU(NamedTuple):
    """Of a square matrix, with partial pivoting."""

    factors: Array
    order: Array  # of the rows

    @classmethod
    def of(cls, columns: Array) -> "LU":
        def library(columns: Array) -> LU:
            factors, _, order = lax.linalg.lu(columns.T)
            return cls(factors, order)

        def singular(columns: Array) -> LU:
            """In place of a factorisation that cannot be had."""
            return cls(0 * columns, jnp.zeros_like(columns[0], jnp.int32))

        factor = without_batched_lapack(library, singular)
        if columns.dtype == jnp.float32:
            return factor(columns)
        return lax.platform_dependent(columns, tpu=singular, default=factor)

    @property
    def pivots(self) -> Array:
        return diagonal(self.factors)

    def identity(self) -> "LU":
        size = len(self.order)
        return LU(jnp.eye(size, dtype=self.factors.dtype), jnp.arange(size, dtype=self.order.dtype))

    def solve(self, target: Array) -> Array:
        x = target.at[self.order].get(unique_indices=True, mode="promise_in_bounds")[:, None]
        for lower in (True, False):
            x = lax.linalg.triangular_solve(
                self.factors, x, left_side=True, lower=lower, unit_diagonal=lower
            )
        return x[:, 0]


def cholesky(matrix: Array, shift: Array) -> Array:
    """The lower factor of `matrix` + `shift`·I, or NaN."""
    factor = without_batched_lapack(
        lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False), lambda m: jnp.nan * m
    )
    return factor(matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype))


def svd(columns: Array) -> tuple[Array, Array, Array]:
    """Uᵀ, the singular values in any order, and Vᵀ. There are as many as the shorter side."""
    if len(columns) > columns.shape[1]:
        return svd(columns.T)[::-1]
    columns = jnp.where(jnp.isfinite(columns), columns, 0)  # LAPACK may not return from NaN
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
    both = rare_loop(goes_on, rotate, start)[2]
    return both[:count, :length], both[:count, length:]

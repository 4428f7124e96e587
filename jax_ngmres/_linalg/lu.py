"""The dense LU factorisation, with partial pivoting, on every platform."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._runtime import varying
from jax_ngmres._runtime.batches import without_batched_lapack
from jax_ngmres._runtime.loops import plain_loop
from jax_ngmres._trees import vector as vec


class LU(NamedTuple):
    factors: Array
    order: Array  # of the rows

    @classmethod
    def of(cls, matrix: Array) -> "LU":
        factors, _, order = _factored(matrix)
        return cls(factors, order)

    @property
    def pivots(self) -> Array:
        return vec.diagonal(self.factors)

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


def solve(matrix: Array, target: Array) -> tuple[Array, Array]:
    """For a single target: the solution, and whether the determinant is positive.

    The target is factored as one more column, which saves permuting it and one substitution.
    """
    size = len(target)
    factors, swaps, _ = _factored(jnp.pad(jnp.column_stack([matrix, target]), [(0, 1), (0, 0)]))
    upper, index = factors[:size, :size], jnp.arange(size, dtype=swaps.dtype)
    x = lax.linalg.triangular_solve(upper, factors[:size, size:], left_side=True)
    flips = (swaps[:size] != index) ^ (vec.diagonal(upper) < 0)
    return x[:, 0], flips.sum() % 2 == 0


def _factored(matrix: Array) -> tuple[Array, ...]:
    """As `lax.linalg.lu`, which a TPU has only in float32."""
    library = without_batched_lapack(lambda matrix: tuple(lax.linalg.lu(matrix)), by_elimination)
    if matrix.dtype == jnp.float32:
        return library(matrix)
    return lax.platform_dependent(matrix, tpu=by_elimination, default=library)


def by_elimination(matrix: Array) -> tuple[Array, Array, Array]:
    """The same, in plain JAX. It selects by masks, since an Explicit mesh refuses a gather."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(carry: Any) -> Any:
        k, rows, swaps, order = carry
        sizes = abs(jnp.where(index == k, rows, 0).sum(axis=1))
        chosen = lax.argmax(jnp.where(index >= k, sizes, -1), 0, jnp.int32)

        def row(array: Array, i: Array) -> Array:
            return jnp.where(index[:, None] == i, array, 0).sum(axis=0, dtype=array.dtype)

        def swapped(array: Array) -> Array:
            partly = jnp.where(index[:, None] == chosen, row(array, k), array)
            return jnp.where(index[:, None] == k, row(array, chosen), partly)

        rows, is_below = swapped(rows), index[:, None] > k
        column = jnp.where(index == k, rows, 0).sum(axis=1, keepdims=True)
        shares = column * vec.inverse_or_zero(row(column, k))
        reduced = jnp.where(index == k, shares, rows - shares * row(rows, k))
        rows = jnp.where(is_below & (index >= k), reduced, rows)
        return k + 1, rows, jnp.where(index == k, chosen, swaps), swapped(order[:, None])[:, 0]

    start = varying.along(varying.axes_of(matrix), (jnp.int32(0), matrix, index, index))
    return plain_loop(lambda carry: carry[0] < len(index), eliminate, start)[1:]

"""Matrix-free linear solvers on vectors. They do their best, and the caller checks the answer."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jax_ngmres._runtime.loops import rare_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window import ring

Linear = Callable[[Vector], Vector]

_MOST_PRODUCTS = 10_000
_BASIS_NUMBERS, _SHORTEST_BASIS, _LONGEST_BASIS = 2**23, 30, 500


class _Iterate(NamedTuple):
    x: Vector
    residual: Vector
    p: Vector
    square: Array  # of the residual
    best: Vector
    best_square: Array
    steps_left: Array


def conjugate_gradients(matrix: Linear, b: Vector) -> Vector:
    """For a symmetric matrix of norm near 1, which may be singular.

    JAX's own `cg` ravels its vectors, which would gather sharded ones, and returns its last
    iterate, which on a singular matrix is not its best.
    """
    first, eps = vec.dot(b, b), vec.eps(b)

    def step(old: _Iterate) -> _Iterate:
        image = matrix(old.p)
        curvature = vec.dot(old.p, image)
        x = vec.add(old.x, vec.scale(old.square / curvature, old.p))
        residual = vec.subtract(old.residual, vec.scale(old.square / curvature, image))
        square = vec.dot(residual, residual)
        p = vec.add(residual, vec.scale(square / old.square, old.p))
        is_null = jnp.abs(curvature) <= eps * vec.dot(old.p, old.p)
        better = ~is_null & (square < old.best_square)
        best = vec.select(better, (x, square), (old.best, old.best_square))
        return _Iterate(x, residual, p, square, *best, jnp.where(is_null, 0, old.steps_left - 1))

    def unfinished(now: _Iterate) -> Array:
        return (now.square > eps**2 * first) & (now.steps_left > 0)

    # Rounding delays convergence far beyond the n steps of exact arithmetic.
    steps, zero = jnp.int32(min(20 * vec.size(b) + 100, _MOST_PRODUCTS)), vec.zeros_like(b)
    return rare_loop(unfinished, step, _Iterate(zero, b, b, first, zero, first, steps)).best


def gmres(matrix: Linear, b: Vector) -> Vector:
    """Restarts can stall it, so its basis is as long as memory comfortably allows.

    JAX's own `gmres` runs neither on an Explicit mesh nor inside `shard_map`.
    """
    size = vec.size(b)
    length = min(size, _LONGEST_BASIS, max(_BASIS_NUMBERS // size, _SHORTEST_BASIS))
    target = vec.eps(b) ** 0.9 * vec.norm(b)

    def restart(carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        old, old_residual, rounds_left = carry
        x = vec.add(old, _least_residual(matrix, old_residual, length, target))
        residual = vec.subtract(b, matrix(x))
        improved = vec.norm(residual) < vec.norm(old_residual)
        return vec.select(
            improved, (x, residual, rounds_left - 1), (old, old_residual, jnp.int32(0))
        )

    start = vec.zeros_like(b), b, jnp.int32(_MOST_PRODUCTS // length)
    return rare_loop(lambda c: (vec.norm(c[1]) > target) & (c[2] > 0), restart, start)[0]


def _least_residual(matrix: Linear, b: Vector, length: int, target: Array) -> Vector:
    """Arnoldi's process, until the least residual in its span is `target`."""
    norm = vec.norm(b)

    def extend(
        carry: tuple[Array, ring.Rows, Array, Array],
    ) -> tuple[Array, ring.Rows, Array, Array]:
        j, basis, hessenberg, null = carry
        v, column = matrix(vec.each(lambda rows: rows[j], basis)), jnp.zeros_like(null)
        for _ in range(2):  # twice is enough to keep the basis orthogonal
            overlaps = ring.products(basis, v)
            v, column = vec.subtract(v, ring.combine(basis, overlaps)), column + overlaps
        height = vec.norm(v)
        basis = ring.write(basis, j + 1, vec.scale(vec.inverse_or_zero(height), v))
        null = null.at[j + 1].set(-vec.matmul(null, column) / height)
        return j + 1, basis, hessenberg.at[:, j].set(column.at[j + 1].set(height)), null

    # The least residual is `norm` over the length of the Hessenberg matrix's left null vector.
    # Columns that are never filled are orthogonal to the others, and get no weight.
    first = jnp.eye(length + 1, 1, dtype=norm.dtype)[:, 0]
    basis = ring.write(ring.empty(b, length + 1), jnp.int32(0), vec.scale(1 / norm, b))
    start = jnp.int32(0), basis, jnp.eye(length + 1, length, -1, norm.dtype), first
    _, basis, hessenberg, _ = rare_loop(
        lambda c: (c[0] < length) & (norm > target * jnp.linalg.norm(c[3])), extend, start
    )
    q, r = jnp.linalg.qr(hessenberg)
    return ring.combine(basis, jnp.append(solve_triangular(r, norm * q[0]), 0))

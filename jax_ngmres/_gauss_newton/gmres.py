"""Restarted GMRES for a Newton step, whose cost follows the iterations that it really takes.

It is flexible (Saad, 1993), so a preconditioner need not be linear. Each cycle ends with the last
cycles' corrections, which keeps restarts from stalling (Baker, Jessup and Manteuffel, 2005).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._runtime.loops import cond, rare_loop
from jax_ngmres._solve.krylov import Linear
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window import ring

_SHORTEST, _LONGEST, _BASIS_NUMBERS = 12, 40, 2**23
_RECALLED = 3
_STALLED = 0.99  # of the residual, left by a cycle


class _Cycle(NamedTuple):
    used: Array
    directions: ring.Rows
    basis: ring.Rows  # Arnoldi's, which is orthonormal
    newest: Vector  # not in it yet
    rotation: Array  # Givens rotations so far, as one matrix. Its first column is the target
    triangle: Array
    is_sound: Array


class _Solve(NamedTuple):
    x: Vector
    residual: Vector
    norm: Array
    corrections: ring.Rows
    cycles: Array
    products_left: Array


def gmres(
    matrix: Linear, inverse: Linear, b: Vector, accuracy: Array, budget: Array, is_brief: bool
) -> tuple[Vector, Array]:
    """An answer, and its true residual relative to `b`. `inverse` preconditions from the right."""
    size, first = vec.size(b), vec.norm(b)
    length = _SHORTEST if is_brief else min(max(_BASIS_NUMBERS // size, _SHORTEST), _LONGEST)
    index, dtype = jnp.arange(length + 1), b[0].dtype

    def cycle(old: _Solve) -> _Solve:
        def extend(now: _Cycle) -> _Cycle:
            k, basis = now.used, ring.write(now.basis, now.used, now.newest)
            age = length - 1 - k
            direction = cond(
                age < jnp.minimum(old.cycles, _RECALLED),
                lambda: _row(old.corrections, age),
                lambda: inverse(now.newest),
            )
            newest, column = _orthogonalised(matrix(direction), basis, k, length + 1)
            column = vec.matmul(now.rotation, column)
            a, c = (jnp.sum(jnp.where(index == i, column, 0)) for i in (k, k + 1))
            pivot = jnp.hypot(a, c)
            is_sound = pivot > vec.eps(b) * jnp.max(abs(column))  # and not NaN
            upper, lower = (_row((now.rotation,), i)[0] for i in (k, k + 1))
            rotation = jnp.where(index[:, None] == k, (a * upper + c * lower) / pivot, now.rotation)
            rotation = jnp.where(index[:, None] == k + 1, (a * lower - c * upper) / pivot, rotation)
            column = jnp.where(index < k, column, pivot * (index == k))
            triangle = jnp.where(index == k, column[:, None], now.triangle)
            small = vec.select(is_sound, (rotation, triangle), (now.rotation, now.triangle))
            directions = ring.write(now.directions, k, direction)
            return _Cycle(k + is_sound, directions, basis, newest, *small, is_sound)

        def goes_on(now: _Cycle) -> Array:
            left = old.norm * abs(jnp.sum(jnp.where(index == now.used, now.rotation[:, 0], 0)))
            has_room = now.used < jnp.minimum(length, old.products_left)
            return now.is_sound & has_room & (left > accuracy * first)

        identity, empty = jnp.eye(length + 1, dtype=dtype), ring.empty(b, length)
        unit = vec.scale(1 / old.norm, old.residual)
        start = _Cycle(jnp.int32(0), empty, empty, unit, identity, identity, jnp.bool_(True))
        end = rare_loop(goes_on, extend, start)
        target = jnp.where(index < end.used, end.rotation[:, 0], 0)[:, None]
        shares = lax.linalg.triangular_solve(end.triangle, target, left_side=True)[:, 0]

        def add(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
            k, total = carry
            return k + 1, vec.add(total, vec.scale(_row((shares,), k)[0], _row(end.directions, k)))

        move = rare_loop(lambda c: c[0] < end.used, add, (jnp.int32(0), vec.zeros_like(b)))[1]
        x = vec.add(old.x, vec.scale(old.norm, move))
        residual = vec.subtract(b, matrix(x))
        norm = vec.norm(residual)
        kept = vec.select(norm < old.norm, (x, residual, norm), old[:3])
        left = jnp.where(norm < _STALLED * old.norm, old.products_left - end.used - 1, 0)
        corrections = ring.write(old.corrections, old.cycles % _RECALLED, move)
        return _Solve(*kept, corrections, old.cycles + 1, left)

    start = _Solve(vec.zeros_like(b), b, first, ring.empty(b, _RECALLED), jnp.int32(0), budget)
    end = rare_loop(lambda s: (s.norm > accuracy * first) & (s.products_left > 0), cycle, start)
    return end.x, jnp.where(first > 0, end.norm / first, 0)


def _orthogonalised(v: Vector, basis: ring.Rows, last: Array, size: int) -> tuple[Vector, Array]:
    """By modified Gram-Schmidt: a unit vector, and the coordinates that `v` has."""
    index = jnp.arange(size)

    def take_out(carry: tuple[Array, Vector, Array]) -> tuple[Array, Vector, Array]:
        k, v, column = carry
        share = vec.dot(v, _row(basis, k))
        return (
            k + 1,
            vec.subtract(v, vec.scale(share, _row(basis, k))),
            column + share * (index == k),
        )

    start = jnp.int32(0), v, jnp.zeros(size, v[0].dtype)
    _, v, column = rare_loop(lambda carry: carry[0] <= last, take_out, start)
    norm = jnp.sqrt(vec.dot(v, v))
    return vec.scale(vec.inverse_or_zero(norm), v), column + norm * (index == last + 1)


def _row(rows: ring.Rows, k: Array) -> Vector:
    return tuple(lax.dynamic_index_in_dim(part, k, keepdims=False) for part in rows)

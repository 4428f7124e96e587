"""Matrix-free linear solvers on vectors. They do their best, and the caller checks the answer."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres as jax_gmres

from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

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
    return lax.while_loop(unfinished, step, _Iterate(zero, b, b, first, zero, first, steps)).best


def gmres(matrix: Linear, b: Vector) -> Vector:
    """Restarts can stall it, so its basis is as long as memory comfortably allows."""
    size = vec.size(b)
    length = min(size, _LONGEST_BASIS, max(_BASIS_NUMBERS // size, _SHORTEST_BASIS))
    # A basis that spans the space needs further rounds only against rounding.
    rounds = 3 if length == size else _MOST_PRODUCTS // (3 * length)

    def solve(matrix: Linear, b: Vector) -> Vector:
        options = {"restart": length, "maxiter": rounds, "solve_method": "incremental"}
        return jax_gmres(matrix, b, tol=vec.eps(b) ** 0.9, **options)[0]

    if vec.replicated(*b) is None:
        return solve(matrix, b)
    # Its inner products cannot cross an Explicit mesh, and `matrix` cannot leave one.
    specs = tuple(jax.typeof(part).sharding.spec for part in b)
    inside = jax.sharding.explicit_axes(matrix, in_sharding=(specs,))
    return jax.sharding.auto_axes(functools.partial(solve, inside), out_sharding=specs)(b)

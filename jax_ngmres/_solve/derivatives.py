"""Derivatives of a solution, by the implicit function theorem.

A solution is a root of `evaluate(x, captured).grad`. `lax.custom_root` would trace its linear
solve on every call, and so demand second derivatives of losses that nobody differentiates.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.scipy.sparse.linalg import gmres

from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.programs import standard_promotion
from jax_ngmres._solve.result import Status
from jax_ngmres._solve.state import Run
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

Evaluate = Callable[[Vector, list[Any]], Point]
Linear = Callable[[Vector], Vector]


def with_implicit_derivatives(
    evaluate: Evaluate, captured: list[Any], run: Run, minimum: bool
) -> Point:
    """The run's answer, made to depend on `captured`. `evaluate` must close over no tracer."""
    return _solution(evaluate, minimum, run.answer, run.status == Status.CONVERGED, captured)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(
    evaluate: Evaluate, minimum: bool, point: Point, converged: Array, captured: list[Any]
) -> Point:
    return point


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@standard_promotion()
def _solution_jvp(
    evaluate: Evaluate, minimum: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Point, Point]:
    _, converged, captured = primals
    point = _solution(evaluate, minimum, *primals)  # so that higher derivatives see x move
    moving = {i: t for i, t in enumerate(tangents[2]) if not isinstance(t, SymbolicZero)}
    inputs = {i: captured[i] for i in moving}

    def at(x: Vector, inputs: dict[int, Array]) -> Point:
        return evaluate(x, [inputs.get(i, fixed) for i, fixed in enumerate(captured)])

    def jacobian(v: Vector) -> Vector:
        return jax.jvp(lambda x: at(x, inputs).grad, (point.x,), (v,))[1]

    # Away from a root the theorem says nothing. A stop at rounding level is root enough.
    fixed = lax.stop_gradient(point)
    response = vec.largest(lax.stop_gradient(jacobian(fixed.x)))
    is_root = converged | (fixed.error <= _eps(point.x) ** 0.6 * response)
    poison = jnp.where(is_root, 1, jnp.nan)

    partial = jax.jvp(lambda inputs: at(point.x, inputs), (inputs,), (moving,))[1]
    solve = functools.partial(_checked_solve, symmetric=minimum)
    # JAX transposes a solve only if every part of its target depends on the tangents.
    link = 0 * vec.total(map(jnp.sum, partial.grad))
    target = vec.scale(-poison, vec.each(lambda part: part + link, partial.grad))
    dx = lax.custom_linear_solve(jacobian, target, solve, solve, symmetric=minimum)
    total = jax.jvp(at, (point.x, inputs), (dx, moving))[1]
    # At a minimum the value does not feel x move, so it needs no linear solve.
    value = poison * partial.value if minimum else total.value
    return point, zero_from_primal(point)._replace(x=dx, value=value, aux=total.aux)


def _checked_solve(matrix: Linear, target: Vector, symmetric: bool) -> Vector:
    """Returns NaN unless the true residual is small."""
    scale = vec.largest(target)
    b = vec.scale(vec.inverse_or_zero(scale), target)
    eps = _eps(b)
    x = (_conjugate_gradients if symmetric else _gmres)(matrix, b, eps**0.8)
    residual = vec.subtract(matrix(x), b)
    solved = vec.dot(residual, residual) <= eps**0.9 * vec.dot(b, b)
    return vec.scale(jnp.where(solved & vec.is_finite(target), scale, jnp.nan), x)


def _conjugate_gradients(matrix: Linear, b: Vector, tol: float) -> Vector:
    """JAX's own `cg` ravels its vectors, which would gather sharded ones."""
    first = vec.dot(b, b)
    max_steps = min(20 * sum(part.size for part in b) + 100, 10_000)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, residual, p, square, count = carry
        image = matrix(p)
        length = square / vec.dot(p, image)
        residual = vec.subtract(residual, vec.scale(length, image))
        new_square = vec.dot(residual, residual)
        next_p = vec.add(residual, vec.scale(new_square / square, p))
        return vec.add(x, vec.scale(length, p)), residual, next_p, new_square, count + 1

    start = vec.zeros_like(b), b, b, first, 0
    return lax.while_loop(lambda c: (c[3] > tol**2 * first) & (c[4] < max_steps), step, start)[0]


def _gmres(matrix: Linear, b: Vector, tol: float) -> Vector:
    def solve(matrix: Linear, b: Vector) -> Vector:
        return gmres(matrix, b, tol=tol, restart=30, maxiter=100, solve_method="incremental")[0]

    if vec.replicated(*b) is None:
        return solve(matrix, b)
    # Its inner products cannot cross an Explicit mesh, and `matrix` cannot leave one.
    specs = tuple(jax.typeof(part).sharding.spec for part in b)
    inside = jax.sharding.explicit_axes(matrix, in_sharding=(specs,))
    return jax.sharding.auto_axes(functools.partial(solve, inside), out_sharding=specs)(b)


def _eps(x: Vector) -> float:
    return float(jnp.finfo(x[0].dtype).eps)

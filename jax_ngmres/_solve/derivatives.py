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

from jax_ngmres._problem.box import Box
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.settings import standard_promotion
from jax_ngmres._solve import linear
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

Evaluate = Callable[[Vector, list[Any]], Point]


def with_implicit_derivatives(
    evaluate: Evaluate,
    captured: list[Any],
    answer: Point,
    converged: Array,
    units: Vector,
    minimum: bool,
) -> Point:
    """A solve's `answer`, made to depend on `captured`. `evaluate` must close over no tracer.

    `units` are what the solve has learned of each entry's scale.
    """
    return _solution(evaluate, minimum, answer, converged, units, captured)


def with_bounded_derivatives(
    evaluate: Evaluate,
    captured: list[Any],
    answer: Point,
    converged: Array,
    units: Vector,
    box: Box,
) -> Point:
    """The same for a minimum in `box`: held entries follow their bounds, and the rest are roots."""
    held, parts = box.held(answer), len(answer.x)
    faces = vec.each(
        lambda x, g, low, high: jnp.where((x == high) & ((x != low) | (g < 0)), high, low),
        answer.x,
        answer.grad,
        *box,
    )

    def on_face(x: Vector, inputs: list[Any]) -> Point:
        held, faces = tuple(inputs[:parts]), tuple(inputs[parts : 2 * parts])
        point = evaluate(vec.where(held, faces, x), inputs[2 * parts :])
        return point._replace(grad=vec.without(held, point.grad))

    inputs = [*held, *faces, *captured]
    root = _solution(on_face, True, box.projected(answer), converged, units, inputs)
    return root._replace(grad=answer.grad)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(
    evaluate: Evaluate,
    minimum: bool,
    point: Point,
    converged: Array,
    units: Vector,
    captured: list[Any],
) -> Point:
    return point


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@standard_promotion()
def _solution_jvp(
    evaluate: Evaluate, minimum: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Point, Point]:
    _, converged, units, captured = primals
    point = _solution(evaluate, minimum, *primals)  # so that higher derivatives see x move
    moving = {i: t for i, t in enumerate(tangents[3]) if not isinstance(t, SymbolicZero)}
    inputs = {i: captured[i] for i in moving}

    def at(x: Vector, inputs: dict[int, Array]) -> Point:
        return evaluate(x, [inputs.get(i, fixed) for i, fixed in enumerate(captured)])

    def jacobian(v: Vector) -> Vector:
        return jax.jvp(lambda x: at(x, inputs).grad, (point.x,), (v,))[1]

    fixed, fixed_captured = lax.stop_gradient((point, captured))

    def fixed_jacobian(v: Vector) -> Vector:
        return jax.jvp(lambda x: evaluate(x, fixed_captured).grad, (fixed.x,), (v,))[1]

    # Away from a root the theorem says nothing. A stop at rounding level is root enough.
    response = fixed_jacobian(vec.each(lambda x: x * vec.scrambled(x, 0), fixed.x))
    slope, walls = (vec.absolute_dot(v, fixed.x) for v in (fixed.grad, response))
    is_root = converged | (
        (slope <= vec.eps(fixed.x) ** 0.6 * walls)
        & (fixed.error <= vec.eps(fixed.x) ** 0.6 * vec.largest(response))
    )
    poison = jnp.where(is_root, 1, jnp.nan)

    partial = jax.jvp(lambda inputs: at(point.x, inputs), (inputs,), (moving,))[1]
    # JAX transposes a solve only if every part of its target depends on the tangents.
    link = 0 * vec.total(map(jnp.sum, partial.grad))
    target = vec.scale(-poison, vec.each(lambda part: part + link, partial.grad))
    dx = linear.solve(jacobian, target, fixed_jacobian, lax.stop_gradient(units), minimum)
    total = jax.jvp(at, (point.x, inputs), (dx, moving))[1]
    # At a minimum the value does not feel x move, so it needs no linear solve.
    value, dx = (poison * partial.value, total.x) if minimum else (total.value, dx)
    return point, zero_from_primal(point)._replace(x=dx, value=value, aux=total.aux)

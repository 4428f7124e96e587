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
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector

Evaluate = Callable[[Vector, PyTree], Point]


def with_implicit_derivatives(
    evaluate: Evaluate,
    captured: PyTree,
    answer: Point,
    converged: Array,
    units: Vector,
    minimum: bool,
) -> Point:
    """A solve's `answer`, made to depend on `captured`. `evaluate` must close over no tracer.

    `units` are what the solve has learned of each entry's scale.
    """
    leaves, tree = jax.tree.flatten(captured)

    def on_leaves(x: Vector, leaves: list[Any]) -> Point:
        return evaluate(x, jax.tree.unflatten(tree, leaves))

    return _solution(on_leaves, minimum, answer, converged, units, leaves)


def with_bounded_derivatives(
    evaluate: Evaluate,
    captured: PyTree,
    answer: Point,
    converged: Array,
    units: Vector,
    box: Box,
) -> Point:
    """The same for a minimum in `box`: active entries follow their bounds, the rest are roots."""
    faces = vec.each(
        lambda x, g, low, high: jnp.where((x == high) & ((x != low) | (g < 0)), high, low),
        answer.x,
        answer.grad,
        *box,
    )

    def on_face(x: Vector, inputs: tuple[Vector, Vector, PyTree]) -> Point:
        active, faces, captured = inputs
        point = evaluate(vec.where(active, faces, x), captured)
        return point._replace(grad=vec.without(active, point.grad))

    inputs, projected = (box.active(answer), faces, captured), box.projected(answer)
    root = with_implicit_derivatives(on_face, inputs, projected, converged, units, minimum=True)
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

"""Derivatives of a solution, by the implicit function theorem.

A solution is a root of `evaluate(x, captured).grad`. `lax.custom_root` would trace its linear
solve on every call, and so demand second derivatives of losses that nobody differentiates.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jax_ngmres._derivatives import conserved, linear
from jax_ngmres._derivatives.equilibration import irregular
from jax_ngmres._derivatives.linear import Matrix
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.batches import with_stand_ins
from jax_ngmres._runtime.settings import standard_promotion
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import PyTree, is_array
from jax_ngmres._trees.vector import Vector

Evaluate = Callable[[Vector, PyTree], Point]


class Condition(NamedTuple):
    """`evaluate(x, captured).grad` is zero at the answer. `evaluate` closes over no tracer."""

    evaluate: Evaluate
    captured: PyTree
    matrix: Matrix  # what its Jacobian is
    units: Vector | None = None  # what the solve has learned of each entry's scale
    active: Vector | None = None  # the entries that it held on their bounds
    is_met: Array | None = None  # if the solve knows better than the condition's own size shows
    is_smooth: Array | bool = True  # at the answer
    start: Vector | None = None  # of an iteration, whose step may conserve something of it
    stride: Array | None = None  # of an iteration: see `linear.System`


class Solved(NamedTuple):
    """What a solve tells its derivative."""

    answer: Point
    converged: Array
    tol: Array | None
    budget: Array | None  # of products, for an approximate derivative


def with_implicit_derivatives(
    condition: Condition, solved: Solved, box: Box | None = None
) -> Point:
    """The answer, made to depend on what the condition has captured, and on `box`."""
    if box is not None:
        projected = solved._replace(answer=box.projected(solved.answer))
        root = with_implicit_derivatives(_on_faces(condition, solved.answer, box), projected)
        return root._replace(grad=solved.answer.grad)
    evaluate, (leaves, tree) = condition.evaluate, jax.tree.flatten(condition.captured)
    fixed = {i: leaf for i, leaf in enumerate(leaves) if not is_array(leaf)}
    count = len(leaves)

    def on_arrays(x: Vector, arrays: list[Any]) -> Point:
        remaining = iter(arrays)
        leaves = (fixed[i] if i in fixed else next(remaining) for i in range(count))
        return evaluate(x, jax.tree.unflatten(tree, leaves))

    known = solved, condition.units, condition.is_met, condition.is_smooth, condition.stride
    arrays = list(filter(is_array, leaves))
    return _solution(on_arrays, condition.matrix, known, arrays, condition.start)


def _on_faces(condition: Condition, answer: Point, box: Box) -> Condition:
    """Active entries follow their bounds, and the rest are roots."""
    evaluate, is_hessian = condition.evaluate, condition.matrix == Matrix.HESSIAN
    faces = vec.each(
        lambda x, g, low, high: jnp.where((x == high) & ((x != low) | (g < 0)), high, low),
        *(answer.x, answer.grad, *box),
    )

    def on_faces(x: Vector, inputs: tuple[Vector, Vector, PyTree]) -> Point:
        active, faces, captured = inputs
        point = evaluate(vec.where(active, faces, x), captured)
        held = vec.zeros_like(x) if is_hessian else vec.subtract(x, faces)
        return point._replace(grad=vec.where(active, held, point.grad))

    active = condition.active or box.active(answer)
    return condition._replace(evaluate=on_faces, captured=(active, faces, condition.captured))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(
    evaluate: Evaluate, matrix: Matrix, known: Any, captured: list[Any], start: Vector | None
) -> Point:
    return known[0].answer


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@standard_promotion()
def _solution_jvp(
    evaluate: Evaluate, matrix: Matrix, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Point, Point]:
    point = _solution(evaluate, matrix, *primals)  # so that higher derivatives see x move
    (solved, units, is_met, is_smooth, stride), constants, _ = lax.stop_gradient(primals)
    at_root, accuracy = solved.answer.x, jnp.zeros_like(point.error)
    sizes = response = vec.each(jnp.abs, at_root)
    if is_met is None:
        probe = irregular(sizes)
        response = jax.jvp(lambda x: evaluate(x, constants).grad, (at_root,), (probe,))[1]
        is_met = _is_root(solved, response)
        if solved.tol is not None:
            accuracy = (solved.tol / vec.largest(response)).astype(accuracy.dtype)
    is_sound = is_met & is_smooth if solved.budget is None else solved.answer.finite

    of_lane = primals[1], point.x, units or sizes, response, primals[2], solved.answer.residual
    leaves, tree = jax.tree.flatten(of_lane)
    leaves, in_use = with_stand_ins(is_sound, leaves)
    captured, x, units, response, start, residual = jax.tree.unflatten(tree, leaves)
    given = {i: t for i, t in enumerate(tangents[1]) if not isinstance(t, SymbolicZero)}
    moving = {i: jnp.where(in_use[i], tangent, 0) for i, tangent in given.items()}
    inputs = {i: captured[i] for i in moving}

    def at(x: Vector, inputs: dict[int, Array]) -> Point:
        return evaluate(x, [inputs.get(i, fixed) for i, fixed in enumerate(captured)])

    partial = jax.jvp(lambda inputs: at(x, inputs), (inputs,), (moving,))[1]
    # JAX transposes a solve only if every part of its target depends on the tangents.
    link = 0 * vec.total(map(jnp.sum, partial.grad))
    target = vec.each(lambda part: link - part, partial.grad) if len(x) > 1 else (-partial.grad[0],)
    jacobian = jax.linearize(lambda x: at(x, inputs).grad, x)[1]
    system = linear.System(jacobian, matrix, units, response, stride=stride)
    solve = functools.partial(linear.solve, accuracy=accuracy, budget=solved.budget)
    if start is None:
        dx = solve(system, target)
    else:
        system = system._replace(residual=residual)
        holds, u = conserved.preimage(system, x, residual, start, is_sound)

        def shift() -> Vector:
            def times_u(inputs: dict[int, Array]) -> Vector:
                return jax.jvp(lambda x: at(x, inputs).grad, (x,), (u,))[1]

            return jax.jvp(times_u, (inputs,), (moving,))[1]

        own = vec.each(
            lambda t, b: 0 * b if isinstance(t, SymbolicZero) else t, tangents[2], target
        )
        dx = conserved.tangent(solve, system._replace(conserves=holds), x, target, own, shift)
    total = jax.jvp(at, (x, inputs), (dx, moving))[1]
    # At a minimum the value does not feel x move, so it needs no linear solve.
    found = dx, total.value, total.aux
    if matrix == Matrix.HESSIAN:
        found = total.x, partial.value, total.aux
    origins = (t for t in tangents[2] or () if not isinstance(t, SymbolicZero))
    dx, value, aux = _spoilt_unless(is_sound, found, [*given.values(), *origins])
    return point, zero_from_primal(point)._replace(x=dx, value=value, aux=aux)


def _is_root(solved: Solved, response: Vector) -> Array:
    """Away from a root the theorem says nothing. A stop at rounding level is root enough."""
    point, rounding = solved.answer, vec.eps(response) ** 0.6
    slope, walls = (vec.absolute_dot(v, point.x) for v in (point.grad, response))
    return solved.converged | (
        (slope <= rounding * walls) & (point.error <= rounding * vec.largest(response))
    )


def _spoilt_unless(is_sound: Array, outputs: PyTree, inputs: list[Array]) -> PyTree:
    """These tangents, or NaN. In reverse, a cotangent gives NaN unless it is zero.

    No product does that, since zero times NaN is NaN. A linear solve may have any transpose.
    """
    if not inputs:
        return outputs
    link = vec.total(jnp.sum(tangent).real.astype(jnp.float32) for tangent in inputs)

    def forward(_: Any, link: Array) -> Array:
        return jnp.where(is_sound, jnp.zeros_like(link), jnp.nan)

    def backward(_: Any, cotangent: Array) -> Array:
        return jnp.where(is_sound | (cotangent == 0), jnp.zeros_like(cotangent), jnp.nan)

    def spoilt(tangent: Array) -> Array:
        if not jnp.issubdtype(tangent.dtype, jnp.inexact):
            return tangent
        like = jnp.where(is_sound, jnp.zeros_like(tangent), 0) + link.astype(tangent.dtype)
        return tangent + lax.custom_linear_solve(lambda v: v, like, forward, backward)

    return jax.tree.map(spoilt, outputs)

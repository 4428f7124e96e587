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

from jax_ngmres._problem.box import Box
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.batches import with_stand_ins
from jax_ngmres._runtime.settings import standard_promotion
from jax_ngmres._solve import linear
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.equilibration import irregular
from jax_ngmres._solve.state import Run
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector

Evaluate = Callable[[Vector, PyTree], Point]


class Solved(NamedTuple):
    """What a solve tells its derivative."""

    answer: Point
    converged: Array
    units: Vector | None  # what the search for a minimum has learned of each entry's scale
    tol: Array | None
    budget: Array | None  # of products, for an approximate derivative

    @classmethod
    def of(
        cls, run: Run, tol: Array | None, options: Options, units: Vector | None = None
    ) -> "Solved":
        budget = None
        if options.derivatives == "approximate":  # `max_steps` does not count the first call
            budget = 1 + jnp.minimum(options.max_steps, options.max_evals - 1)
        return cls(run.answer, run.met_tolerance, units, tol, budget)


def with_implicit_derivatives(
    evaluate: Evaluate, captured: PyTree, solved: Solved, minimum: bool
) -> Point:
    """The answer, made to depend on `captured`. `evaluate` must close over no tracer."""
    leaves, tree = jax.tree.flatten(captured)

    def on_leaves(x: Vector, leaves: list[Any]) -> Point:
        return evaluate(x, jax.tree.unflatten(tree, leaves))

    return _solution(on_leaves, minimum, solved, leaves)


def with_bounded_derivatives(
    evaluate: Evaluate, captured: PyTree, solved: Solved, box: Box
) -> Point:
    """The same for a minimum in `box`: active entries follow their bounds, the rest are roots."""
    answer = solved.answer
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
    root = with_implicit_derivatives(on_face, inputs, solved._replace(answer=projected), True)
    return root._replace(grad=answer.grad)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(evaluate: Evaluate, minimum: bool, solved: Solved, captured: list[Any]) -> Point:
    return solved.answer


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@standard_promotion()
def _solution_jvp(
    evaluate: Evaluate, minimum: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Point, Point]:
    point = _solution(evaluate, minimum, *primals)  # so that higher derivatives see x move
    solved, constants = lax.stop_gradient(primals)
    at_root = solved.answer.x
    sizes = vec.each(jnp.abs, at_root)
    response = jax.jvp(lambda x: evaluate(x, constants).grad, (at_root,), (irregular(sizes),))[1]
    is_sound = _is_root(solved, response) if solved.budget is None else solved.answer.finite
    accuracy = jnp.zeros_like(point.error)
    if solved.tol is not None:
        accuracy = (solved.tol / vec.largest(response)).astype(accuracy.dtype)

    leaves, tree = jax.tree.flatten(
        (primals[1], point.x, solved.units if minimum else sizes, response)
    )
    leaves, in_use = with_stand_ins(is_sound, leaves)
    captured, x, units, response = jax.tree.unflatten(tree, leaves)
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
    system = linear.System(jacobian, minimum, units, response)
    dx = linear.solve(system, target, accuracy, solved.budget)
    total = jax.jvp(at, (x, inputs), (dx, moving))[1]
    # At a minimum the value does not feel x move, so it needs no linear solve.
    found = (total.x, partial.value, total.aux) if minimum else (dx, total.value, total.aux)
    dx, value, aux = _spoilt_unless(is_sound, found, list(given.values()))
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

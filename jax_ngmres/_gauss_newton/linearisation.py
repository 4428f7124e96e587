"""Forms and factors the Jacobian at a point that the solve has accepted."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.evidence import Place, is_plainly_zero, measured
from jax_ngmres._gauss_newton.jacobian import Hint, Jacobian
from jax_ngmres._gauss_newton.linear_model import LinearModel
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._gauss_newton.source import Posing
from jax_ngmres._gauss_newton.state import Local, Memory, Solver
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_MOST_SPREAD = 100  # between the sizes of equations that are taken as they come
_LEAST_EFFECT = 0.3  # of the largest that any entry has
_MOST_EFFECT = 100  # times the residuals: an entry with more is an offset, such as a date
_LEAST_SIZE = 0.01  # of the largest entry, or of 1


class Occasion(NamedTuple):
    is_fresh: Array  # the equations are to be weighed anew
    forgets: Array  # the scaling and the radius
    restarts: Array
    has_restarted: Array
    has_moved: Array
    is_confirmed: Array  # the move was the undamped step, and under √eps of x
    first_value: Array
    hint: Hint | None = None


def linearised(
    solver: Solver,
    objective: Objective,
    evaluated: tuple[Vector, Rows, Any],
    memory: Memory,
    old_weights: Rows,
    occasion: Occasion,
) -> tuple[Point, Local, Memory]:
    x, rows, aux = evaluated
    jacobian = solver.source.jacobian(
        solver.residuals, objective.just_inside(x), rows, objective.box
    )
    if solver.seeks_root:
        weights = once_if(
            occasion.is_fresh, lambda _: _balancing(solver, x, rows, jacobian), old_weights
        )
    else:
        weights = solver.cost.weights(rows)
    model = LinearModel.of(x, rows, jacobian, weights, solver.eps)

    value = solver.cost.total(rows)
    grad = jacobian.transposed_times(rows) if solver.seeks_root else model.unweighted(model.grad)
    point = Point(x, value, grad, value, aux)
    slope = objective.layout.largest(objective.projected(point).grad)
    point = point._replace(error=vec.largest(rows) if solver.seeks_root else slope)

    free = vec.each(lambda x: jnp.ones_like(x, bool), x)
    if objective.box is not None:
        free = vec.each(jnp.logical_not, objective.box.active(point._replace(grad=model.grad)))
    memory = _remembered(memory, x, model, occasion)
    scaling = vec.each(
        lambda units, least: jnp.fmax(units / model.size, least * ~occasion.has_restarted),
        *(memory.units, _least_scaling(model, x)),
    )
    if occasion.hint is not None:  # Marquardt's own, which suits many loosely coupled entries
        scaling = model.column_norms
    if solver.tol is None:
        is_needed = ~(
            occasion.is_confirmed & is_plainly_zero(x, model, occasion.first_value, solver.eps)
        )
    else:
        is_needed = point.error > solver.tol
    accuracy = solver.source.accuracy
    eps = solver.eps if accuracy is None else solver.eps + accuracy
    posing = Posing(model, scaling, free, eps, occasion.has_restarted, is_needed, occasion.hint)
    subproblem = solver.source.subproblem(posing)
    null = subproblem.null_space(x)
    memory = memory._replace(rank=jnp.maximum(memory.rank, null.rank))
    place = Place(
        x,
        free,
        memory.reach,
        memory.rank,
        occasion.first_value,
        occasion.restarts,
        occasion.has_moved,
        occasion.is_confirmed,
    )
    evidence = measured(
        place, model, subproblem, null, solver.seeks_root, solver.tol is None, solver.eps
    )
    return point, Local(model, free, scaling, subproblem, evidence), memory


def _balancing(solver: Solver, x: Vector, rows: Rows, jacobian: Jacobian) -> Rows:
    """Weights for the equations. One in small units would be lost in the rounding of the others."""
    # A field often starts near 0 and not at it, and that says nothing of its size.
    is_unknown = vec.each(lambda x: abs(x) < 1 if solver.source.flows else x == 0, x)
    terms = jacobian.absolute_times(vec.each(lambda u, x: jnp.where(u, 1, abs(x)), is_unknown, x))
    sizes = vec.add(vec.each(jnp.abs, rows), terms)
    least = vec.largest(sizes) / _MOST_SPREAD
    return vec.each(lambda size: jnp.maximum(least * vec.inverse_or_zero(size), 1), sizes)


def _remembered(memory: Memory, x: Vector, model: LinearModel, occasion: Occasion) -> Memory:
    """The first step may double the parameters, or cancel the residuals.

    A Krylov step is first tried whole, since on a fine mesh it is far longer than that.
    """
    share = jnp.where(occasion.forgets, 0, jnp.where(occasion.has_moved, 0.5, 1))
    units = vec.each(
        jnp.fmax, vec.scale(share, memory.units), vec.scale(model.size, model.column_norms)
    )
    effects = vec.multiply(model.column_norms, x)
    first = jnp.sqrt(jnp.maximum(vec.dot(effects, effects), 2 * model.cost)) * model.size
    first = first if occasion.hint is None else jnp.full_like(first, jnp.inf)
    return memory._replace(
        units=units,
        radius=jnp.where(occasion.forgets, first, memory.radius),
        reach=vec.each(lambda reach, x: jnp.maximum(reach, abs(x)), memory.reach, x),
    )


def _least_scaling(model: LinearModel, x: Vector) -> Vector:
    """One in which no entry is free to move by many times its size, however small its effect.

    Scaled by its column's norm, a rate that has died out would be sent to infinity. An entry of 0,
    or of 1e-10 beside others of 1, has yet to show its size.
    """
    largest, effect = vec.largests(x, vec.multiply(model.column_norms, x))
    effect = jnp.minimum(effect, _MOST_EFFECT * jnp.sqrt(2 * model.cost))
    least = _LEAST_SIZE * jnp.minimum(largest, 1)
    return vec.each(
        lambda x: jnp.where(x == 0, 0, _LEAST_EFFECT * effect / jnp.maximum(abs(x), least)), x
    )

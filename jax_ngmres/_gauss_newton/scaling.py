"""The units of the unknowns and of the equations, and the first radius."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.solver import Solver
from jax_ngmres._gauss_newton.state import Memory
from jax_ngmres._jacobian.interface import Jacobian
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._problem.rows import Rows
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import chosen, namespace
from jax_ngmres._trees.reductions import largests_of
from jax_ngmres._trees.vector import Vector

KEPT = 0.5  # of the units, from one step to the next
_MOST_SPREAD = 100  # between the sizes of equations that are taken as they come
_LEAST_EFFECT = 0.3  # of the largest that any entry has: so none moves by many times its size
_MOST_EFFECT = 100  # times the residuals: an entry with more is an offset, such as a date
_MOST_RAISE = 1000  # of a column's norm, in a large fit. Its units may be what makes it small
_REMEMBERED = 0.25  # of the units, in a large fit: only a column that collapses is held back
_LEAST_SIZE = 0.01  # of the largest entry, or of 1: a smaller one has yet to show its size


def balancing(solver: Solver, x: Vector, rows: Rows, jacobian: Jacobian) -> Rows:
    """Weights for the equations. One in small units would be lost in the rounding of the others."""

    def sizes_at(x: Vector) -> Rows:
        return vec.add(vec.each(jnp.abs, rows), jacobian.absolute_times(x))

    guess = vec.each(lambda x: jnp.where(x == 0, 1, abs(x)), x)
    if solver.is_square:
        # A field often starts near 0, which says nothing of its size. That is taken to be 1, unless
        # its term would then dwarf every equation.
        most = _MOST_SPREAD * vec.largest(sizes_at(vec.each(jnp.abs, x)))
        guess = vec.each(
            lambda x, n: jnp.maximum(abs(x), jnp.fmin(most / n, 1)), x, jacobian.column_norms()
        )
    sizes = sizes_at(guess)
    least = vec.largest(sizes) / _MOST_SPREAD
    return vec.each(lambda size: jnp.maximum(least * vec.inverse_or_zero(size), 1), sizes)


def remembered(
    memory: Memory, x: Vector, model: LinearModel, forgets: Array, has_moved: Array
) -> Memory:
    share = jnp.where(forgets, 0, jnp.where(has_moved, KEPT, 1))
    norms = vec.scale(model.size, model.column_norms)
    return memory._replace(
        units=vec.each(jnp.fmax, vec.scale(share, memory.units), norms),
        reach=vec.each(lambda reach, x: jnp.maximum(reach, abs(x)), memory.reach, x),
    )


def first_radius(solver: Solver, x: Vector, model: LinearModel) -> Array:
    """The first step may double the parameters, or cancel the residuals.

    A Krylov step is first tried whole, since on a fine mesh it is far longer than that.
    """
    if not solver.is_dense:
        return jnp.full_like(model.size, jnp.inf)
    return dense_radius(x[0], model.column_norms[0], model.cost) * model.size


def dense_radius(x: Any, norms: Any, cost: Any) -> Array:
    xp = namespace(x)
    return xp.sqrt(xp.maximum(((norms * x) ** 2).sum(), 2 * cost))


def of_unknowns(
    solver: Solver, x: Vector, model: LinearModel, units: Vector, has_restarted: Array
) -> Vector:
    if not solver.is_dense and solver.seeks_root:
        return model.column_norms
    if not solver.is_dense:
        remembered = vec.scale(_REMEMBERED / model.size, units)
        return _raised(vec.each(jnp.fmax, model.column_norms, remembered), x)
    least = ~has_restarted * least_scaling(x[0], model.column_norms[0], model.cost)
    return (jnp.fmax(units[0] / model.size, least),)


def _raised(norms: Vector, x: Vector) -> Vector:
    """Where an entry's effect is far below the typical one, or it would take all of a step.

    That is so for the largest entry of a quaternion that the function normalises.
    """
    sizes = vec.each(lambda x: jnp.maximum(abs(x), 1), x)
    logs = vec.each(lambda n, size: jnp.log(jnp.where(n > 0, n * size, 1)), norms, sizes)
    total, count = vec.sums(logs, vec.each(jnp.sign, norms))
    least = _LEAST_EFFECT * jnp.exp(total / jnp.maximum(count, 1))
    return vec.each(lambda n, size: jnp.clip(least / size, n, _MOST_RAISE * n), norms, sizes)


def least_scaling(x: Any, norms: Any, cost: Any) -> Array:
    """One in which no entry is free to move by many times its size, however small its effect.

    Scaled by its column's norm, a rate that has died out would be sent to infinity. An entry of 0,
    or of 1e-10 beside others of 1, has yet to show its size.
    """
    (largest, effect), xp = largests_of([x, norms * x]), namespace(x)
    most = _MOST_EFFECT * xp.sqrt(2 * cost)
    effect = chosen(effect > most, most, effect)
    least = _LEAST_SIZE * chosen(largest > 1, 1, largest)
    return xp.where(x == 0, 0, _LEAST_EFFECT * effect / xp.maximum(abs(x), least))

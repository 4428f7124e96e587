"""Preconditioned conjugate gradients (Nocedal and Wright, Algorithm 5.3)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._linalg.krylov import Goal, Linear
from jax_ngmres._runtime.drivers import driver, stage
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


class Iterate(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    overlap: Array  # of the last residual with its preconditioned self
    square: Array  # of the residual
    best: Vector  # the iterate with the least residual
    best_square: Array
    fall: Array  # of the quadratic, twice over
    products: Array
    goes_on: Array


def conjugate_gradients(
    matrix: Linear,
    b: Vector,
    goal: Goal,
    inverse: Linear | None = None,
    least_share: Array | None = None,
) -> Iterate:
    """For a symmetric matrix of norm near 1. If that is singular, take the `best` iterate.

    Args:
        least_share: Stop once a step gains this share of the mean so far (Nash and Sofer, 1990).
    """
    start, enough, goal = _begun(b, goal)

    def step(old: Iterate) -> Iterate:
        z = None if inverse is None else inverse(old.residual)
        return _stepped(matrix, old, z, enough, goal, least_share)

    return driver().loop(lambda now: now.goes_on, step, start)


@stage
def _begun(b: Vector, goal: Goal) -> tuple[Iterate, Array, Goal]:
    square, zero = vec.dot(b, b), vec.zeros_like(b)
    # Rounding delays convergence far beyond the n steps of exact arithmetic.
    most = jnp.minimum(goal.products, min(20 * vec.size(b), 2**30) + 100)
    enough = goal.accuracy**2 * square
    start = Iterate(
        x=zero,
        residual=b,
        direction=zero,
        overlap=square + jnp.inf,
        square=square,
        best=zero,
        best_square=square,
        fall=0 * square,
        products=jnp.int32(0),
        goes_on=(square > enough) & (most > 0),
    )
    return start, enough, goal._replace(products=most)


@stage
def _stepped(
    matrix: Linear, old: Iterate, z: Vector | None, enough: Array, goal: Goal, share: Array | None
) -> Iterate:
    """`z` is the preconditioned residual."""
    overlap = old.square if z is None else vec.dot(z, old.residual)
    p = vec.add(z or old.residual, vec.scale(overlap / old.overlap, old.direction))
    image = matrix(p)
    curvature, length = vec.sums(vec.multiply(p, image), vec.multiply(p, p))
    step = overlap / curvature
    moves = (jnp.abs(curvature) > goal.rounding * length) & jnp.isfinite(step)
    x, residual = (
        vec.add(old.x, vec.scale(step, p)),
        vec.subtract(old.residual, vec.scale(step, image)),
    )
    x, square = vec.select(moves, (x, vec.dot(residual, residual)), (old.x, old.square))
    best, least = vec.select(square < old.best_square, (x, square), (old.best, old.best_square))
    if share is not None:
        moves &= old.products * overlap * step >= share * old.fall
    return Iterate(
        x=x,
        residual=residual,
        direction=p,
        overlap=overlap,
        square=square,
        best=best,
        best_square=least,
        fall=old.fall + overlap * step,
        products=old.products + 1,
        goes_on=moves & (square > enough) & (old.products + 1 < goal.products),
    )

"""A linear solve whose answer is right or NaN, entry by entry and in any units.

A small residual proves little when the matrix is ill-conditioned or singular. So the solver is
also given systems whose answers are known, and trusted only where it finds them.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._solve.krylov import Linear, conjugate_gradients, gmres
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_SWEEPS = 8  # each halves the orders of magnitude by which the units are off
_SMALL = 1000  # unknowns; up to here, three known answers in case one misses a null direction


def solve(matrix: Linear, target: Vector, fixed: Linear, guess: Vector, symmetric: bool) -> Vector:
    """Solves `matrix(x) = target`. `fixed` is the same matrix, with no derivative of its own.

    `guess` is a first idea of each entry's unit.
    """
    units, live = (_curvature_units if symmetric else _size_units)(fixed, guess)
    inverses = vec.each(jnp.reciprocal, units)
    # The scaled matrix is diag(left) · matrix · diag(units), and has a norm near 1.
    left = units if symmetric else inverses
    attempt = functools.partial(_attempt, symmetric=symmetric)
    limit = vec.eps(target) ** 0.25

    def error_on_a_known_answer(seed: Array) -> Vector:
        known = vec.each(lambda live: live * vec.scrambled(live, seed * vec.size(guess)), live)
        found = attempt(fixed, fixed(vec.multiply(units, known)), left, units)[0]
        return vec.subtract(vec.multiply(inverses, found), known)

    count = 3 if vec.size(guess) <= _SMALL else 1
    errors = lax.map(error_on_a_known_answer, jnp.arange(count, dtype=jnp.uint32))

    def forward(matrix: Linear, b: Vector) -> Vector:
        x, misfit = attempt(matrix, b, left, units)
        trusted = vec.each(lambda e: jnp.all(abs(e) <= limit, axis=0) & (misfit <= limit), errors)
        return vec.each(lambda x, trusted: jnp.where(trusted, x, jnp.nan), x, trusted)

    def backward(transposed: Linear, b: Vector) -> Vector:
        """`b` weighs the entries of the answer, so it is their weighted error that counts."""
        x, misfit = attempt(transposed, b, units, left)
        weights = _normalised(vec.multiply(units, b))[0]
        error = jnp.abs(vec.total(map(vec.contract, errors, weights)))
        trusted = jnp.all(error <= limit * vec.norm(weights)) & (misfit <= limit)
        return vec.scale(jnp.where(trusted, 1, jnp.nan), x)

    return lax.custom_linear_solve(matrix, target, forward, backward, symmetric=symmetric)


def _attempt(
    matrix: Linear, b: Vector, left: Vector, right: Vector, symmetric: bool
) -> tuple[Vector, Array]:
    """An answer, and its residual relative to `b` when both are scaled by `left`."""

    def misfit(x: Vector) -> Array:
        residual = vec.multiply(left, vec.subtract(b, matrix(x)))
        share = vec.norm(residual) * vec.inverse_or_zero(vec.norm(vec.multiply(left, b)))
        return jnp.where(vec.is_finite(residual), share, jnp.inf)

    def solved(b: Vector, left: Vector, right: Vector) -> Vector:
        def scaled(v: Vector) -> Vector:
            return vec.multiply(left, matrix(vec.multiply(right, v)))

        b, size = _normalised(vec.multiply(left, b))
        x = (conjugate_gradients if symmetric else gmres)(scaled, b)
        return vec.multiply(right, vec.scale(size, x))

    if symmetric:
        x = solved(b, left, right)
        return x, misfit(x)

    # An entry's size is a poor unit if it only happens to be near zero, so begin without units.
    def improve(index: Array, x: Vector) -> Vector:
        scales = jax.tree.map(lambda unit: jnp.where(index == 0, 1, unit), (left, right))
        new = vec.add(x, solved(vec.subtract(b, matrix(x)), *scales))
        return vec.select(misfit(new) < misfit(x), new, x)

    x = lax.fori_loop(0, 2, improve, vec.zeros_like(b))
    return x, misfit(x)


def _curvature_units(hessian: Linear, guess: Vector) -> tuple[Vector, Vector]:
    """Units in which each row has a norm near 1, and 1 for each entry whose row is not zero.

    This is Ruiz's equilibration, with the norms estimated from products with irregular signs.
    """

    def sweep(index: Array, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        units = carry[0]

        def row_sizes(seed: Array) -> Vector:
            signs = vec.each(lambda u: jnp.sign(vec.scrambled(u, seed * vec.size(units))), units)
            return vec.each(jnp.abs, hessian(vec.multiply(units, signs)))

        # The larger of a few, since the terms of one may cancel.
        seeds = jnp.arange(3, dtype=jnp.uint32) + 3 * index.astype(jnp.uint32)
        rows = vec.each(lambda sizes: sizes.max(axis=0), lax.map(row_sizes, seeds))
        units = vec.each(lambda u, r: jnp.where(r > 0, jnp.sqrt(u) * lax.rsqrt(r), u), units, rows)
        return units, vec.each(jnp.sign, rows)

    return lax.fori_loop(0, _SWEEPS, sweep, (guess, guess))


def _size_units(jacobian: Linear, sizes: Vector) -> tuple[Vector, Vector]:
    """Each entry's size, or what the others pass on to it. Those with neither get the largest."""
    passed_on = jacobian(vec.each(lambda size: size * vec.scrambled(size, 0), sizes))
    units = vec.each(lambda size, other: jnp.maximum(size, abs(other)), sizes, passed_on)
    largest = jnp.where(vec.largest(units) > 0, vec.largest(units), 1)
    return vec.each(lambda u: jnp.where(u > 0, u, largest), units), vec.each(jnp.ones_like, units)


def _normalised(v: Vector) -> tuple[Vector, Array]:
    size = vec.largest(v)
    return vec.scale(vec.inverse_or_zero(size), v), size

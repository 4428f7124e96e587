"""Units in which a matrix, known only by its products, has entries of one size."""

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._linalg.krylov import Linear
from jax_ngmres._runtime.loops import plain_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_MOST_SWEEPS = 8  # each halves the orders of magnitude by which the units are off
_EVEN = 100  # rows within this factor of each other need no further sweep
_SAMPLES = 3  # of each row, since the terms of one may cancel


def irregular(units: Vector) -> Vector:
    """With signs and factors that no matrix is likely to cancel."""
    return vec.each(lambda unit: unit * vec.scrambled(unit, 0), units)


def by_curvature(hessian: Linear, guess: Vector) -> tuple[Vector, Vector]:
    """Units in which each row has a norm near 1, and 1 for each entry whose row is not zero.

    This is Ruiz's equilibration, with the norms estimated from products with irregular signs.
    """
    stride = jnp.uint32(vec.size(guess) % 2**32)

    def sweep(carry: tuple[Array, Array, Vector, Vector]) -> tuple[Array, Array, Vector, Vector]:
        count, _, units, _ = carry

        def sample(index: Array, rows: Vector) -> Vector:
            seed = (_SAMPLES * count + jnp.uint32(index)) * stride
            signed = vec.each(lambda u: u * jnp.sign(vec.scrambled(u, seed)), units)
            return vec.each(lambda most, row: jnp.maximum(most, abs(row)), rows, hessian(signed))

        rows = lax.fori_loop(0, _SAMPLES, sample, vec.zeros_like(units))
        norms = vec.multiply(units, rows)
        spread = vec.largest(norms) * vec.largest(vec.each(vec.inverse_or_zero, norms))
        units = vec.each(lambda u, r: jnp.where(r > 0, jnp.sqrt(u) * lax.rsqrt(r), u), units, rows)
        return count + 1, ~(spread <= _EVEN), units, vec.each(jnp.sign, rows)

    start = jnp.uint32(0), vec.largest(guess) >= 0, guess, guess
    return plain_loop(lambda carry: carry[1] & (carry[0] < _MOST_SWEEPS), sweep, start)[2:]


def by_size(sizes: Vector, passed_on: Vector) -> tuple[Vector, Array]:
    """Each entry's size, or what the others pass on to it. Those with neither get the largest.

    Also the norm of the terms that a product is made of. A step's Jacobian less the identity is
    rounded as the identity is, however small it may be.
    """
    units = vec.each(lambda size, other: jnp.maximum(size, abs(other)), sizes, passed_on)
    largest, size = vec.largest(units), vec.largest(sizes)
    norm = jnp.where(size > 0, largest / size, 1)
    return vec.each(lambda u: jnp.where(u > 0, u, jnp.where(largest > 0, largest, 1)), units), norm

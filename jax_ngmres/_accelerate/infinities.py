"""Entries that start infinite and stay so, as log 0 does. The solver sees zeros in their place.

`infinities` is zero for every other entry, or an empty tuple if there can be none.
"""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


def infinities_of(x: Vector) -> Vector:
    return vec.each(lambda x: jnp.where(jnp.isinf(x), x, 0), x)


def with_infinities(x: Vector, infinities: Vector) -> Vector:
    return vec.where(vec.each(jnp.isinf, infinities), infinities, x) if infinities else x


def finite_part(x: Vector, infinities: Vector) -> Vector:
    """Zero for each of the `infinities` that `x` still has, and NaN for any that it has lost."""

    def part(x: Array, infinity: Array) -> Array:
        return jnp.where(infinity == 0, x, jnp.where(x == infinity, 0, jnp.nan).astype(x.dtype))

    return vec.each(part, x, infinities) if infinities else x

"""Care for leaves that the step keeps non-negative.

Multiplicative updates, EM's among them, never undo a change of sign. Zero is a fixed point of each
entry, even of one that should grow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.vector import Vector

_TINY = 1e-3  # of a leaf's mean
_CLEAR_GROWTH = 1e-5  # of an entry in one step: far above rounding, even in float32
_VISIBLE = 100  # times the largest residual


def signs_of(layout: Layout, x: Vector) -> Array:
    """For each leaf, whether it has no negative entry."""
    leaves = zip(layout.split(x), layout.dtypes, strict=True)
    return jnp.stack([(jnp.min(leaf) >= 0) & (dtype.kind != "c") for leaf, dtype in leaves])


def reflected(layout: Layout, x: Vector, z: Vector, positive: Array) -> Vector:
    """The trial `z`, turned back at zero. Each leaf's sum is kept: a step may rely on it."""

    def reflect(x: Array, z: Array, positive: Array) -> Array:
        # Not so near to zero that the entry underflows, and is lost for good.
        least = jnp.minimum(x, layout.eps**2 * jnp.mean(x))
        bounded = jnp.maximum(jnp.maximum(z, jnp.minimum(-z, x)), least)
        ratio = jnp.sum(z) / jnp.sum(bounded)
        return jnp.where(positive, jnp.where(ratio > 0.5, ratio, 1) * bounded, z)

    return layout.join(list(map(reflect, layout.split(x), layout.split(z), positive)))


class Sprouts(NamedTuple):
    """Entries that grow by a clear share of themselves, yet are too tiny to show in a residual."""

    lift: Vector  # to where it would show; zero for other entries

    @classmethod
    def of(cls, layout: Layout, point: Point, positive: Array) -> "Sprouts":
        visible = _VISIBLE * vec.largest(point.residual)

        def lift(x: Array, r: Array, positive: Array) -> Array:
            lifted = jnp.minimum(x / r * visible, _TINY * jnp.mean(x))
            return jnp.where(positive & (r > _CLEAR_GROWTH * x) & (lifted > x), lifted - x, 0)

        leaves = layout.split(point.x), layout.split(point.residual), positive
        return cls(layout.join(list(map(lift, *leaves))))

    @property
    def exist(self) -> Array:
        return vec.largest(self.lift) > 0

    def still_grow(self, lifted: Point) -> Array:
        """If so their growth was multiplicative, and the point before was no true fixed point."""
        return vec.dot(vec.each(jnp.sign, self.lift), lifted.residual) > 0

"""Bounds on vectors.

An entry is *active* if it is on a bound and its gradient does not pull it inward. The *projected*
gradient is zero at active entries. A point is stationary where all of it is zero.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import namespace
from jax_ngmres._trees.vector import Vector


class Bounds(NamedTuple):
    """As the user gave them: for each unknown leaf, an array that broadcasts to it."""

    lower: list[Array]
    upper: list[Array]


class Box(NamedTuple):
    lower: Vector
    upper: Vector

    @classmethod
    def of(cls, bounds: Bounds, layout: Layout, x: Vector) -> "Box":
        """Its faces are numbers that the leaves can hold, so rounding never leaves it."""
        lower, upper = list[Array](), list[Array]()
        for part, dtype, low, high in zip(layout.split(x), layout.dtypes, *bounds, strict=True):
            # A fixed entry has no inside to be rounded towards.
            inward = low != high
            for side, bound, sign in ((lower, low, 1), (upper, high, -1)):
                face = _rounded(bound, jnp.finfo(dtype), sign, inward).astype(layout.dtype)
                side.append(jnp.zeros_like(part) + face)
        return cls(layout.join(lower), layout.join(upper))

    @property
    def is_empty(self) -> Array:
        """Only traced bounds can make it so; others are refused."""
        valid = vec.each(
            lambda low, high: (low <= high) & (low < jnp.inf) & (high > -jnp.inf), *self
        )
        return vec.any_of(vec.each(jnp.logical_not, valid))

    def clip(self, x: Vector) -> Vector:
        return vec.each(namespace(x[0]).clip, x, *self)

    def landed(self, x: Vector, move: Vector, target: Vector) -> Vector:
        """`target`, on each face that `move` reaches: x + (bound − x) may round to just inside."""
        where = namespace(x[0]).where

        def on_faces(x: Array, move: Array, target: Array, low: Array, high: Array) -> Array:
            return where(move <= low - x, low, where(move >= high - x, high, target))

        return vec.each(on_faces, x, move, target, *self)

    def facing(self, move: Vector) -> Vector:
        """The bound towards which each entry goes."""
        return vec.each(lambda move, low, high: jnp.where(move < 0, low, high), move, *self)

    def blocks(self, x: Vector, move: Vector) -> Vector:
        """Whether each entry is on a bound that `move` would cross."""
        return vec.each(lambda x, move, face: (x == face) & (move != 0), x, move, self.facing(move))

    def active(self, point: Point) -> Vector:
        def is_active(x: Array, g: Array, low: Array, high: Array) -> Array:
            return ((x == low) & (g >= 0)) | ((x == high) & (g <= 0)) | (low == high)

        return vec.each(is_active, point.x, point.grad, *self)

    def pressed(self, point: Point) -> Vector:
        """The active entries that cannot leave their bound at no cost."""
        has_cause = vec.each(lambda g, low, high: (g != 0) | (low == high), point.grad, *self)
        return vec.each(jnp.logical_and, self.active(point), has_cause)

    def turned_inward(self, x: Vector, move: Vector) -> Vector:
        return vec.where(self.blocks(x, move), vec.scale(-1, move), move)

    def projected(self, point: Point) -> Point:
        return point._replace(grad=vec.without(self.active(point), point.grad))

    def feasible(self, point: Point, direction: Vector) -> Vector:
        """`direction`, less the entries that are active or that would at once leave the box."""
        stays = vec.each(jnp.logical_or, self.active(point), self.blocks(point.x, direction))
        return vec.without(stays, direction)

    def measured(self, point: Point, layout: Layout) -> Point:
        """With the projected gradient's error. An active slope may be infinite, as √x's is."""
        active = self.active(point)
        infinite = vec.each(lambda active, g: active & ~jnp.isfinite(g), active, point.grad)
        error = layout.largest(vec.without(active, point.grad))
        return point._replace(grad=vec.without(infinite, point.grad), error=error)

    def undefined(self, point: Point) -> Vector:
        """The entries on a bound where the loss has a value but its slope is NaN, as (√x)² has."""

        def is_undefined(x: Array, g: Array, low: Array, high: Array) -> Array:
            return ((x == low) | (x == high)) & jnp.isnan(g) & jnp.isfinite(point.value)

        return vec.each(is_undefined, point.x, point.grad, *self)

    def drawn_in(self, x: Vector, chosen: Vector, layout: Layout) -> Vector:
        """`x`, with the `chosen` entries just inside the bound that they are on."""

        def inward(x: Array, chosen: Array, low: Array, high: Array) -> Array:
            limits = jnp.finfo(x.dtype)
            hair = layout.eps * abs(x) + max(limits.tiny**0.5, limits.eps**3)
            return jnp.where(chosen & (x == low), hair, jnp.where(chosen & (x == high), -hair, 0))

        return self.clip(layout.round(vec.add(x, vec.each(inward, x, chosen, *self))))

    def is_open_beyond(self, point: Point) -> Array:
        """Whether some entry that is not active can move away from zero for ever."""
        faces = vec.without(self.active(point), self.facing(point.x))
        return vec.any_of(vec.each(jnp.isinf, faces))


def _rounded(bound: Array, format: jnp.finfo, sign: int, inward: Array) -> Array:
    """`bound` in `format`: where `inward`, the next number on the side of `sign`."""
    if format.bits >= jnp.finfo(bound.dtype).bits:
        return bound
    # A cast there and back would be optimised away.
    nearest = functools.partial(
        lax.reduce_precision, exponent_bits=format.nexp, mantissa_bits=format.nmant
    )
    fixed = lax.stop_gradient(bound)
    face = nearest(fixed)
    # Between a half and one and a half of the spacing, so that it rounds to the neighbour.
    spacing = jnp.maximum(0.6 * float(format.eps) * abs(face), float(format.tiny))
    neighbour = jnp.where(
        jnp.isinf(face), jnp.sign(face) * float(format.max), face + sign * spacing
    )
    face = jnp.where(inward & (sign * face < sign * fixed), nearest(neighbour), face)
    return face + jnp.where(jnp.isfinite(fixed), bound - fixed, 0)

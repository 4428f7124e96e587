"""An evaluated iterate, and the units that a run of them shows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector


class Point(NamedTuple):
    """An evaluated iterate."""

    x: Vector
    value: Array
    grad: Vector
    error: Array  # the largest entry of `grad` that no bound holds; `tol` limits it
    aux: PyTree

    @property
    def residual(self) -> Vector:
        """What a fixed-point iteration keeps in place of a gradient: x minus the step's input."""
        return self.grad

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & vec.is_finite(self.grad)

    def share_of(self, move: Vector, sizes: Vector) -> Array:
        """`move` relative to `sizes`, weighing each entry by its slope. That has no units."""
        moved, whole = vec.absolute_dot(self.grad, move), vec.absolute_dot(self.grad, sizes)
        return moved / (whole + jnp.finfo(whole.dtype).tiny)


class Scales(NamedTuple):
    """The problem's own units, which stand in for absolute thresholds."""

    first_value: Array
    size: Array  # the largest parameter entry so far

    @classmethod
    def at(cls, point: Point) -> "Scales":
        return cls(point.value, vec.largest(point.x))

    @classmethod
    def blank(cls) -> "Scales":
        return cls(jnp.float32(0), jnp.float32(0))

    def including(self, point: Point) -> "Scales":
        return self._replace(size=jnp.maximum(self.size, vec.largest(point.x)))

    @property
    def floor(self) -> Array:
        """Added to an entry's magnitude, for the sake of entries that tend to zero."""
        return 0.1 * jnp.minimum(self.size, 1) + jnp.finfo(self.size.dtype).tiny

    def relative(self, move: Vector, x: Vector) -> Array:
        """The largest change that `move` makes to an entry of `x`, relative to that entry."""
        return vec.largest(vec.each(lambda move, x: move / (jnp.abs(x) + self.floor), move, x))

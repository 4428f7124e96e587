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

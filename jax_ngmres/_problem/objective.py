"""What a method is given: a function of vectors that knows its own precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.box import Box
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector

_NOISE_ULPS = 8  # the least that any loss is taken to have: a few roundings of its value


def _absent(*_: Any) -> Any:
    raise TypeError("A fixed-point iteration has no loss to differentiate.")


class Objective(NamedTuple):
    """A problem on vectors, and what is known of its precision."""

    layout: Layout
    value_eps: float
    scales: Scales
    params: PyTree  # the start as the user gave it, for the leaves that are not unknowns
    # Of a vector, and with bounds perhaps of the entries to take the limit of from inside.
    evaluate: Callable[..., Point] = _absent
    # A user's: of x for `Classic`, and of x and a vector to multiply for `Fused`.
    precondition: Callable[..., Vector] | None = None
    measured_noise: Array | None = None  # by the latest searches
    shown: Callable[[Vector], Vector] = lambda x: x  # an iterate as the user should see it
    box: Box | None = None  # `evaluate` is for points inside it

    def entered(self, x: Vector) -> Vector:
        """The start: the point of the box that is nearest to `x`."""
        return x if self.box is None else vec.select(self.box.is_empty, x, self.box.clip(x))

    def entered_at(self, x: Vector) -> Point:
        return self.unless_empty(self.evaluate(self.entered(x)))

    def unless_empty(self, point: Point) -> Point:
        """An empty box has no value."""
        if self.box is None:
            return point
        return point._replace(value=jnp.where(self.box.is_empty, jnp.nan, point.value))

    def reached(self, x: Vector, move: Vector) -> Vector:
        """Where `move` leads from `x`: a point of the box that the leaves' dtypes can hold."""
        x = self.layout.round(vec.add(x, move))
        return x if self.box is None else self.box.clip(x)

    def just_inside(self, x: Vector) -> Vector:
        """Where to differentiate: on a bound a slope may be infinite, as that of √x is."""
        everywhere = (jnp.bool_(True),) * len(x)
        return x if self.box is None else self.box.drawn_in(x, everywhere, self.layout)

    def projected(self, point: Point) -> Point:
        """`point` as a method should see it: with no slope where a bound holds it."""
        return point if self.box is None else self.box.projected(point)

    def rounding(self, value: Array) -> Array:
        """How far rounding alone may move a loss near `value`."""
        return _NOISE_ULPS * self.value_eps * jnp.abs(value)

    def noise(self, value: Array) -> Array:
        """The same, or more if that has been measured."""
        least = self.rounding(value)
        return least if self.measured_noise is None else jnp.maximum(least, self.measured_noise)

    def fall(self, value: Array) -> Array:
        """Since the start. A small loss is often a difference of terms as large as that."""
        return jnp.abs(self.scales.first_value - value)

    def extent(self, value: Array) -> Array:
        """The size of the terms that the loss may be made of."""
        return jnp.abs(value) + self.fall(value)

"""What a method is given: points, and an objective that knows its own precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres import _vector as vec
from jax_ngmres._layout import Layout
from jax_ngmres._leaves import PyTree
from jax_ngmres._vector import Vector

_NOISE_ULPS = 8


class Point(NamedTuple):
    """An evaluated iterate. In a fixed-point iteration `grad` holds the step's residual."""

    x: Vector
    value: Array
    grad: Vector
    error: Array  # the largest entry of `grad`, which `tol` bounds
    aux: PyTree

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & vec.is_finite(self.grad)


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


def _absent(*_: Any) -> Any:
    raise TypeError("A fixed-point iteration has no loss to differentiate.")


class Objective(NamedTuple):
    """A problem on vectors, and what is known of its precision."""

    layout: Layout
    value_eps: float
    scales: Scales
    params: PyTree  # the start as the user gave it, for the leaves that are not unknowns
    evaluate: Callable[[Vector], Point] = _absent
    # For preconditioners that work on the user's tree: the loss of its unknown leaves.
    loss: Callable[[PyTree], Array] = _absent
    args: tuple[Any, ...] = ()

    def noise(self, value: Array, cancelling: Array | bool = False) -> Array:
        """How far rounding alone may move a loss near `value`.

        A small loss is often a difference of large terms. With `cancelling` those are allowed
        for, taking the fall since the start as their size.
        """
        fall = jnp.where(cancelling, jnp.abs(self.scales.first_value - value), 0)
        return self.value_eps * (_NOISE_ULPS * jnp.abs(value) + fall)

"""What a method is given: a function of vectors that knows its own precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.point import Point, Scales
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
    evaluate: Callable[[Vector], Point] = _absent
    precondition: Callable[[Vector], Vector] = _absent  # a user's function for `Classic`
    measured_noise: Array | None = None  # by the latest searches

    def noise(self, value: Array) -> Array:
        """How far rounding alone may move a loss near `value`."""
        least = _NOISE_ULPS * self.value_eps * jnp.abs(value)
        return least if self.measured_noise is None else jnp.maximum(least, self.measured_noise)

    def fall(self, value: Array) -> Array:
        """Since the start. A small loss is often a difference of terms as large as that."""
        return jnp.abs(self.scales.first_value - value)

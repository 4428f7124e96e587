"""What a method is given: a function of vectors that knows its own precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector

_NOISE_ULPS = 8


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

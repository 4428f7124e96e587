"""Finds the least cost along a kink, as where the knee of a broken line lies on a data point.

There J holds on one side only, so every step crosses over and fails. A failed trial shows the other
side's gradient, and the next minimises the larger of the two sides' quadratic models. This is a
proximal bundle method with two cuts, in Gauss-Newton's metric (Kiwiel, Math. Program. 46, 1990).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._problem.point import Point
from jax_ngmres._problem.rows import squared_norms
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_MOST_TRIALS = 8  # two cuts cannot settle a point where several kinks meet, so it must end
_NEAR = 0.01  # of the undamped step. A gradient that has turned so soon has jumped


class Sides(NamedTuple):
    """What is known of the centre's own side. Costs are in the model's units."""

    centre: Point
    model: LinearModel
    solve: Callable[[Vector], Vector]  # with JᵀJ
    least_gain: Array  # that is clear of the noise

    @property
    def gain(self) -> Array:
        """By the undamped step, were there no kink."""
        return vec.dot(self.model.grad, self.solve(self.model.grad)) / 2


class KinkSearch(NamedTuple):
    is_on: Array
    is_minimum: Array
    trials: Array
    move: Vector  # the next

    @classmethod
    def begun_if(cls, wanted: Array, at: Sides) -> "KinkSearch":
        is_on = wanted & (at.gain > at.least_gain)
        return cls(
            is_on, jnp.zeros_like(is_on), jnp.int32(0), vec.scale(-1, at.solve(at.model.grad))
        )

    def after_failure(self, at: Sides, seen: Point) -> "KinkSearch":
        model, move = at.model, vec.subtract(seen.x, at.centre.x)
        image = model.jacobian.times(move)
        (square,), per_size = squared_norms(image), 1 / model.size

        # The other side's model, at the centre: its gradient, and how far it lies below the cost.
        other = vec.each(lambda g: g * per_size * per_size, seen.grad)
        other = vec.subtract(other, model.jacobian.transposed_times(image))
        rise = (seen.value - at.centre.value) * per_size * per_size
        gap = abs(vec.dot(other, move) + square / 2 - rise)

        jump = vec.subtract(other, model.grad)
        solved = at.solve(jump)
        share = jnp.clip(-(vec.dot(model.grad, solved) + gap) / vec.dot(jump, solved), 0, 1)
        grad = vec.add(model.grad, vec.scale(share, jump))
        step = vec.scale(-1, at.solve(grad))

        # A model from far away is too rough to show that nothing is left.
        is_spent = share * gap - vec.dot(grad, step) / 2 <= at.least_gain
        is_minimum = is_spent & (square / 2 <= _NEAR**2 * at.gain)
        is_on = (share > 0) & ~is_minimum & (self.trials + 1 < _MOST_TRIALS)
        step = vec.select(is_spent, vec.scale(_NEAR / 2, move), step)
        return KinkSearch(is_on, is_minimum, self.trials + 1, step)

"""How many plain steps a solve has stood for.

The clock is one more entry of x, to which each step adds 1, and it is extrapolated with the rest.
If the map has no fixed point in some direction, x has drifted along it by this time multiplied by
the residual. That holds however the direction is scaled, or mixed with the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.trial import Trial
from jax_ngmres._linalg import ring
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window.least_squares import Window


class Clock(NamedTuple):
    time: Array
    moves: Array  # its entry in each of the window's

    @classmethod
    def blank(cls, window: Window) -> "Clock":
        return cls(jnp.zeros_like(window.scales[0]), jnp.zeros_like(window.scales))

    @classmethod
    def after_drift(cls, window: Window, travel: Vector, speed: Array) -> "Clock":
        """A clock is not stored. This one takes `travel` for a drift at that mean `speed`."""
        size = vec.largest(travel)
        way = vec.scale(vec.inverse_or_zero(size), travel)
        moves = ring.products(window.moves, way) * vec.inverse_or_zero(vec.dot(way, way) * speed)
        return cls(size * vec.inverse_or_zero(speed), moves)

    def lapse(self, weights: Array) -> Array:
        """Of a recombination."""
        return vec.dot((weights,), (self.moves,))

    def after(self, lapse: Array, accepted: Array, resets: Array, window: Window) -> "Clock":
        """`window` has the trial's pair already."""
        is_new, move = ring.ages(window.head, len(self.moves)) == 0, lapse / window.scales
        return Clock(
            jnp.where(resets, 0, self.time + jnp.where(accepted, lapse, 0)),
            jnp.where(is_new, jnp.where(jnp.isfinite(move), move, 0), self.moves),
        )


def slack(eps: float) -> float:
    """The factor by which the clock may be off: 7 in float32, and 90 in float64.

    More digits allow longer jumps, which stir up larger residuals that are no part of a drift.
    """
    return eps ** (-1 / 8)


def within_reason(lapse: Array, trial: Trial, eps: float) -> Array:
    """The time that a trial took, given the `lapse` of its recombination.

    Rounding, reflection and curvature can set the clock apart from x. But a drift takes no less
    time than its residual needs for the move. Nor does it take more than the least residual that
    the dtype can show, or far more than the residuals along the move did, as on leaving a saddle.
    """
    least = trial.worth * jnp.fmin(trial.largest.move / trial.largest.new_output, 1)
    most = jnp.fmin(trial.relative.move / eps, slack(eps) * trial.jump / abs(trial.speed))
    return 1 + jnp.clip(jnp.where(abs(lapse) > least, lapse, least), -most, most)

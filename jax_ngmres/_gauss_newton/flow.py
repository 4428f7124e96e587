"""Pseudo-transient continuation, for a large system on which Newton's line search stalls.

It follows diag(J)·x′ = −F by implicit steps, which may raise ‖F‖, and lengthens them until they are
Newton's (Kelley and Keyes, SINUM 35, 1998). So it too ends at a root that repels the flow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_SHORT = 0.05  # of Newton's step: a line search that must cut it to this has stalled
_FIRST_SHIFT, _LAST_SHIFT = 0.03, 1e-6
_MOST_RISE = 10  # of ‖F‖, in a step
_PATIENCE = 50  # trials without a new best point
_GAIN = 0.01  # of the value where the last flow began, for another to begin


class Flow(NamedTuple):
    shift: Array  # the inverse of the pseudo-time step; 0 outside a flow
    idle: Array
    first_value: Array

    @classmethod
    def none(cls, zero: Array) -> "Flow":
        return cls(zero, jnp.int32(0), zero + jnp.inf)

    @property
    def is_on(self) -> Array:
        return self.shift > 0

    def begun_if(self, is_stuck: Array, share: Array, value: Array) -> "Flow":
        """`share` is the part of Newton's step that the radius now allows."""
        begins = is_stuck & (share < _SHORT) & (value < _GAIN * self.first_value)
        return Flow(
            jnp.where(begins, _FIRST_SHIFT, self.shift),
            jnp.where(begins, 0, self.idle),
            jnp.where(begins, value, self.first_value),
        )

    def stepped(self, growth: Array, is_whole: Array) -> "Flow":
        """The shift follows ‖F‖, and falls a little faster (Mulder and van Leer, 1985)."""
        factor = jnp.minimum(growth, 2) * jnp.where(is_whole, 1 / 1.5, 4)
        return self._replace(shift=jnp.where(self.is_on, jnp.fmax(self.shift * factor, 1e-20), 0))

    def after(self, is_best: Array, has_vanished: Array) -> "Flow":
        """After any of its trials. It ends once it is Newton's method, or has lost its way."""
        idle = jnp.where(is_best, 0, self.idle + 1)
        ends = (is_best & (self.shift < _LAST_SHIFT)) | has_vanished | (idle > _PATIENCE)
        return self._replace(shift=jnp.where(ends, 0, self.shift), idle=idle)


def accepts(growth: Array) -> Array:
    return growth < _MOST_RISE

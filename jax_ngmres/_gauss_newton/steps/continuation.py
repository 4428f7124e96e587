"""Pseudo-transient continuation, for a large system on which Newton's line search stalls.

It follows diag(J)·x′ = −F by implicit steps, which may raise ‖F‖, and lengthens them until they are
Newton's (Kelley and Keyes, SINUM 35, 1998). So it too ends at a root that repels the motion.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_SHORT = 0.05  # of Newton's step: a line search that must cut it to this has stalled
_FIRST_SHIFT = 0.03  # a first step of about thirty Jacobi sweeps
_LAST_SHIFT = 1e-6  # the step is then Newton's, to the accuracy of its solve
_MOST_RISE = 10  # of ‖F‖, in a step; more is an instability, not a transient
_PATIENCE = 50  # trials without a new best point, which a transient may well take
_GAIN = 0.01  # of the value where the last one began, for another to begin. Less would repeat it


class Continuation(NamedTuple):
    shift: Array  # the inverse of the pseudo-time step; 0 while it is off
    idle: Array
    first_value: Array

    @classmethod
    def none(cls, zero: Array) -> "Continuation":
        return cls(zero, jnp.int32(0), zero + jnp.inf)

    @property
    def is_on(self) -> Array:
        return self.shift > 0

    def begun_if(self, is_stuck: Array, share: Array, value: Array) -> "Continuation":
        """`share` is the part of Newton's step that the radius now allows."""
        begins = is_stuck & (share < _SHORT) & (value < _GAIN * self.first_value)
        return Continuation(
            jnp.where(begins, _FIRST_SHIFT, self.shift),
            jnp.where(begins, 0, self.idle),
            jnp.where(begins, value, self.first_value),
        )

    def accepts(self, growth: Array) -> Array:
        """Given the factor by which ‖F‖ grew."""
        return growth < _MOST_RISE

    def stepped(self, growth: Array, is_whole: Array) -> "Continuation":
        """The shift follows ‖F‖, and falls a little faster (Mulder and van Leer, 1985)."""
        factor = jnp.minimum(growth, 2) * jnp.where(is_whole, 1 / 1.5, 4)
        return self._replace(shift=jnp.where(self.is_on, jnp.fmax(self.shift * factor, 1e-20), 0))

    def after(self, is_best: Array, has_vanished: Array) -> "Continuation":
        """After any of its trials. It ends once it is Newton's method, or has lost its way."""
        idle = jnp.where(is_best, 0, self.idle + 1)
        ends = (is_best & (self.shift < _LAST_SHIFT)) | has_vanished | (idle > _PATIENCE)
        return self._replace(shift=jnp.where(ends, 0, self.shift), idle=idle)

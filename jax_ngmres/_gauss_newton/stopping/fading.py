"""Ends a large fit once it converges slowly, and all that is left is far inside its errors.

Some parameters may drift for ever, as a bundle's far points do, and each step is costly. A fit
that is small enough to be dense goes on as that would, unless its residuals are only rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.stopping.evidence import Evidence
from jax_ngmres._jacobian.dense import MOST_RANK
from jax_ngmres._trees import vector as vec

_FALL, _STEPS = 3, 3  # it is slow if ‖Jδ‖ has not fallen by so much in so many steps
_FAR_INSIDE = 1 / 16  # of a standard error


class Fading(NamedTuple):
    mark: Array  # ‖Jδ‖/s, after its last such fall
    steps: Array  # since then

    @classmethod
    def fresh(cls, zero: Array) -> "Fading":
        return cls(zero + jnp.inf, jnp.int32(0))

    def after(self, at: Evidence, num_unknowns: int) -> tuple["Fading", Array]:
        """At a new point; and whether the steps to come, at this rate, cannot matter."""
        error, steps = at.error / at.scatter, self.steps + 1
        has_fallen = ~(_FALL * error > self.mark)
        rate = (error / self.mark) ** (1 / steps.astype(error.dtype))
        is_inside = (error <= _FAR_INSIDE * (1 - rate)) & (num_unknowns > MOST_RANK)
        is_little = is_inside | (at.floor >= at.norm)
        has_faded = ~has_fallen & (steps >= _STEPS) & is_little
        new = vec.select(has_fallen, Fading(error, 0 * steps), self._replace(steps=steps))
        return new, has_faded & at.has_full_rank

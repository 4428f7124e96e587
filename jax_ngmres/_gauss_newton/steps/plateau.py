"""A step after which a parameter has lost all effect is undone.

Its column of J is then zero, which shows no minimum, and leaves no way back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.solver import Linearisation
from jax_ngmres._gauss_newton.steps.acceptance import Reduction
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._problem.box import Box
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_EXACT = 0.01  # the share of its predicted reduction by which a foreseen step may miss


class Departure(NamedTuple):
    """What a step leaves for the point where it ends."""

    column_norms: Vector
    was_foreseen: Array  # by the linear model, with no residual about to underflow

    @classmethod
    def of(cls, model: LinearModel, trial: Reduction, is_deliberate: Array) -> "Departure":
        limits = jnp.finfo(model.size.dtype)
        is_fading = tuple((r != 0) & (abs(r) < limits.tiny / limits.eps) for r in model.rows)
        is_exact = abs(trial.actual - trial.predicted) < _EXACT * trial.predicted
        return cls(model.column_norms, (is_exact & ~vec.any_of(is_fading)) | is_deliberate)

    def ends_on_a_plateau(self, box: Box | None, old: Vector, new: Linearisation) -> Array:
        """An amplitude that lands on its bound of 0 rightly switches other parameters off."""
        norms = self.column_norms, new.model.column_norms
        is_lost = vec.each(lambda before, after: (after == 0) & (before > 0), *norms)
        stands = self.was_foreseen
        if box is not None:
            moves = vec.without(is_lost, vec.subtract(new.point.x, old))
            stands |= vec.any_of(vec.each(lambda a, m: a & (m != 0), box.active(new.point), moves))
        return vec.any_of(is_lost) & ~stands

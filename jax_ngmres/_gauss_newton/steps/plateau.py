"""A step after which a parameter has lost all effect is undone.

Its column of J is then zero, which shows no minimum, and leaves no way back.
"""

from typing import NamedTuple

from jax import Array

from jax_ngmres._gauss_newton.steps.acceptance import Reduction
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_EXACT = 0.01  # the share of its predicted reduction by which a foreseen step may miss


class Departure(NamedTuple):
    """What a step leaves for the point where it ends."""

    column_norms: Vector
    was_foreseen: Array  # by the linear model, or meant

    @classmethod
    def of(cls, model: LinearModel, trial: Reduction, is_deliberate: Array) -> "Departure":
        is_exact = abs(trial.actual - trial.predicted) < _EXACT * trial.predicted
        return cls(model.column_norms, is_exact | is_deliberate)

    def ends_on_a_plateau(self, model: LinearModel) -> Array:
        is_lost = vec.each(lambda a, b: (a > 0) & (b == 0), self.column_norms, model.column_norms)
        return vec.any_of(is_lost) & ~self.was_foreseen

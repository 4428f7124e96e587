"""Whether a solve still advances. It is all scalars."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.steps.acceptance import POOR, Reduction
from jax_ngmres._trees import vector as vec

PATIENCE = 2  # trials in a row that may show no progress: one or two do by chance
SHORTER = 0.9  # of the least promise so far; noise alone sets smaller records


class Patience(NamedTuple):
    idle: Array  # trials since it did
    least_promise: Array  # ‖Jδ‖ for the undamped step δ, since the cost last fell
    has_restarted: Array  # since then

    @classmethod
    def fresh(cls, zero: Array, has_restarted: Array | bool = False) -> "Patience":
        return cls(jnp.int32(0), zero + jnp.inf, jnp.bool_(has_restarted))

    @property
    def is_spent(self) -> Array:
        return self.idle > PATIENCE

    def spent_if(self, condition: Array) -> "Patience":
        return self._replace(idle=jnp.where(condition, PATIENCE + 1, self.idle))

    def after_trial(self, has_gained: Array, is_idle: Array) -> "Patience":
        fresh = Patience.fresh(jnp.zeros_like(self.least_promise))
        return vec.select(has_gained, fresh, self._replace(idle=self.idle + is_idle))

    def promised(self, promise: Array) -> "Patience":
        """Once the cost is lost in noise, progress is a step that promises less than any before."""
        record = self._replace(idle=jnp.zeros_like(self.idle), least_promise=promise)
        return vec.select(promise < SHORTER * self.least_promise, record, self)


def progress_of(trial: Reduction, moved: Array, is_close: Array) -> tuple[Array, Array]:
    """Whether a trial gained, and whether it was idle. One that only shows the radius is neither.

    Within the standard errors (`is_close`) a poor step is put down to noise in the function, unless
    it is smooth. Outside them, a step that does as predicted has gained, however little.
    """
    is_noise = is_close & ~trial.is_smooth & ~(moved & (trial.ratio >= POOR))
    is_foreseen = ~is_close & (abs(trial.actual - trial.predicted) < POOR * trial.predicted)
    has_gained = moved & ((trial.actual > trial.noise) | is_foreseen) & ~is_noise
    return has_gained, is_noise | (trial.is_blind & ~has_gained & ~(moved & trial.is_too_short))

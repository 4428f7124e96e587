"""Whether to keep a trial, and how far ahead the next may look."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_FIRST_HORIZON, _LONGEST_HORIZON, _LEAST_GROWTH = 10, 1e16, 4
_MOST_MISFIT = 4  # times the recent residual: a long jump stirs up modes that a step will calm
_FADING = 0.7  # of the recent residual, with each step


class Trial(NamedTuple):
    """Two outputs of the step, and the move between their inputs."""

    old: Point
    new: Point
    jump: Vector

    @property
    def worth(self) -> Array:
        """How many plain steps the jump is long."""
        return jnp.fmax(vec.norm(self.jump) / vec.norm(self.old.residual), 1)

    @property
    def is_downstream(self) -> Array:
        """By the trapezoid rule: were the residual a negative gradient, the loss would be lower."""
        return vec.cosine(vec.add(self.old.residual, self.new.residual), self.jump) > 0


class Pace(NamedTuple):
    """What the trials so far have shown of the step."""

    horizon: Array  # how many plain steps the next trial is to stand for
    recent: Array  # the largest norm of a residual, fading
    farthest: Array  # that the iterates have been from the first, to within a hundredth
    rise: Array  # the most by which a plain step has raised the loss
    share: Array  # of the step's own move that is taken: see `damping`

    @classmethod
    def at(cls, point: Point) -> "Pace":
        one, norm = jnp.ones_like(point.error), vec.norm(point.residual)
        return cls(_FIRST_HORIZON * one, norm, 0 * one, jnp.zeros_like(point.value), one)

    def approves(self, trial: Trial, noise: Array | None) -> Array:
        """`noise` is the loss's, or None if there is no loss."""
        is_sound = (self._misfit(trial) < _MOST_MISFIT * self.recent) & trial.is_downstream
        if noise is None:
            return is_sound
        # The loss decides alone while the step has always lowered it, and if it shows a change.
        is_lower = (trial.new.value < trial.old.value - noise) & (self.rise == 0)
        return is_lower | (is_sound & self.allows_loss(trial, noise))

    def allows_loss(self, trial: Trial, noise: Array) -> Array:
        """A trial may raise the loss as much as the plain steps that it stands for might have."""
        return trial.new.value - trial.old.value <= noise + 2 * self.rise * trial.worth

    def after(self, trial: Trial, accepted: Array, plain: Array, noise: Array | None) -> "Pace":
        # A model that has proved exact can be trusted much further at once; a poor one, no further
        # than a new one.
        misfit = self._misfit(trial)
        growth = jnp.fmax(jnp.sqrt(vec.norm(trial.old.residual) / misfit), _LEAST_GROWTH)
        recovery = jnp.clip(_FIRST_HORIZON / self.horizon, 1, 2)
        growth = jnp.where(misfit < self.recent, growth, recovery)
        longer = jnp.minimum(self.horizon * growth, _LONGEST_HORIZON)
        shorter = jnp.maximum(jnp.minimum(self.horizon, trial.worth) / 2, 1)
        horizon = jnp.where(plain, self.horizon, jnp.where(accepted, longer, shorter))
        recent = jnp.maximum(vec.norm(trial.new.residual), _FADING * self.recent)
        pace = self._replace(horizon=horizon, recent=jnp.where(accepted, recent, self.recent))
        if noise is None:
            return pace
        rise = trial.new.value - trial.old.value
        has_risen = plain & accepted & (rise > jnp.maximum(noise, self.rise))
        return pace._replace(rise=jnp.where(has_risen, rise, self.rise))

    def _misfit(self, trial: Trial) -> Array:
        """Of the implicit step, which expected a residual of jump / horizon."""
        return vec.norm(vec.subtract(trial.new.residual, vec.scale(1 / self.horizon, trial.jump)))

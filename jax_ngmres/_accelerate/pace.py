"""Whether to keep a trial, and how far ahead the next may look. All of it is scalars."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.trial import Trial
from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec

_FIRST_HORIZON, _LONGEST_HORIZON, _LEAST_GROWTH = 10, 1e16, 4
_MOST_MISFIT = 4  # times the recent residual: a long jump stirs up modes that a step will calm
_FADING = 0.7  # of the recent residual, with each step


class Pace(NamedTuple):
    """What the trials so far have shown of the step."""

    horizon: Array  # the pseudo-time step: how many plain steps the next trial is to stand for
    recent: Array  # the largest norm of a residual, fading
    farthest: Array  # that the iterates have been from the first, to within a hundredth
    rise: Array  # the most by which a plain step has raised the loss
    share: Array  # the relaxation factor: see `damping`

    @classmethod
    def at(cls, point: Point) -> "Pace":
        one, norm = jnp.ones_like(point.error), vec.norm(point.residual)
        return cls(_FIRST_HORIZON * one, norm, 0 * one, jnp.zeros_like(point.value), one)

    def relaxed_by(self, share: Array, trial: Trial) -> "Pace":
        """A new share makes another map, of which only the loss's rise is known."""
        one, norm = jnp.ones_like(share), share / self.share * trial.old_residual
        return Pace(_FIRST_HORIZON * one, norm, 0 * one, self.rise, share)

    def approves(self, trial: Trial, noise: Array | None) -> Array:
        """`noise` is the loss's, or None if there is no loss."""
        is_sound = (trial.misfit < _MOST_MISFIT * self.recent) & (trial.speed > 0)
        if noise is None:
            return is_sound
        # The loss decides alone while the step has always lowered it, and if it shows a change.
        is_lower = (trial.rise < -noise) & (self.rise == 0)
        return is_lower | (is_sound & self.allows_loss(trial, noise))

    def allows_loss(self, trial: Trial, noise: Array) -> Array:
        """A trial may raise the loss as much as the plain steps that it stands for might have."""
        return trial.rise <= noise + 2 * self.rise * trial.worth

    def after(self, trial: Trial, accepted: Array, plain: Array, noise: Array | None) -> "Pace":
        # A model that has proved exact can be trusted much further at once; a poor one, no further
        # than a new one.
        growth = jnp.fmax(jnp.sqrt(trial.old_residual / trial.misfit), _LEAST_GROWTH)
        recovery = jnp.clip(_FIRST_HORIZON / self.horizon, 1, 2)
        growth = jnp.where(trial.misfit < self.recent, growth, recovery)
        longer = jnp.minimum(self.horizon * growth, _LONGEST_HORIZON)
        shorter = jnp.maximum(jnp.minimum(self.horizon, trial.worth) / 2, 1)
        recent = jnp.maximum(trial.new_residual, _FADING * self.recent)
        is_further = accepted & (trial.distance > 1.01 * self.farthest)
        pace = self._replace(
            horizon=jnp.where(plain, self.horizon, jnp.where(accepted, longer, shorter)),
            recent=jnp.where(accepted, recent, self.recent),
            farthest=jnp.where(is_further, trial.distance, self.farthest),
        )
        if noise is None:
            return pace
        has_risen = plain & accepted & (trial.rise > jnp.maximum(noise, self.rise * trial.calls))
        return pace._replace(rise=jnp.where(has_risen, trial.rise / trial.calls, self.rise))

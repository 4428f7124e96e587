"""What a turn is for, and what follows from a trial. These functions see only scalars."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_POOR, _GOOD = 0.25, 0.75  # of the predicted reduction (Nocedal and Wright, Algorithm 4.1)
_PATIENCE = 2  # trials in a row that may show no progress


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    # The point itself, to linearise there.
    START = 0
    RESTART = 1  # forgetting the scaling and the radius, which may be what stopped the solve
    RETURN = 2  # after a step that had to be undone, or as a flow begins or ends
    # A trial, which may become the point.
    STEP = 3  # within the trust region
    RECOMBINE = 4  # of the past steps
    FLOW = 5  # in pseudo-time, which may go uphill
    SIMPLIFY = 6  # the point without a part that seems needless
    # A probe, for the stopping rule.
    FAR = 7  # many times the undamped step
    NEAR = 8  # a fraction of it, backwards
    LEAVE = 9  # a little way off in every entry


def is_trial(phase: Array) -> Array:
    return (phase >= Phase.STEP) & (phase <= Phase.SIMPLIFY)


class Reduction(NamedTuple):
    """Of the cost, by a trial."""

    actual: Array
    predicted: Array
    noise: Array  # of `actual`
    is_whole: Array  # the radius did not shorten the step
    is_felt: Array  # some residual changed
    is_smooth: Array  # the residuals' curvature explains how far the prediction missed

    @property
    def is_blind(self) -> Array:
        """The cost cannot confirm so small a step."""
        return ~(self.is_felt & (self.predicted > self.noise))

    @property
    def is_too_short(self) -> Array:
        """To be felt, so that the radius has yet to grow."""
        return ~self.is_felt & ~self.is_whole & (self.predicted <= self.noise)

    @property
    def ratio(self) -> Array:
        """ρ, for an accepted step."""
        return jnp.where(self.is_blind, 1, self.actual / self.predicted)


def is_accepted(trial: Reduction) -> Array:
    """If it lowers the cost. Where the cost cannot tell, the model is believed."""
    is_believed = trial.is_blind & trial.is_whole & (trial.actual >= -trial.noise)
    return (trial.predicted > 0) & ((trial.actual > 0) | is_believed | trial.is_too_short)


def next_radius(radius: Array, length: Array, ratio: Array) -> Array:
    """After a step of that length. The `ratio` of a refused one is 0."""
    grown = jnp.where(ratio > _GOOD, jnp.maximum(radius, 3 * length), radius)
    return jnp.where(ratio >= _POOR, grown, length / jnp.where(ratio > 0, 2, 4))


class Patience(NamedTuple):
    """Whether the solve still advances."""

    idle: Array  # trials since it did
    least_promise: Array  # ‖Jδ‖ for the undamped step δ, since the cost last fell
    has_restarted: Array  # since then

    @classmethod
    def fresh(cls, zero: Array) -> "Patience":
        return cls(jnp.int32(0), zero + jnp.inf, jnp.bool_(False))

    @property
    def is_spent(self) -> Array:
        return self.idle > _PATIENCE

    def after(
        self, has_gained: Array, is_idle: Array, promise: Array, restarts: Array
    ) -> "Patience":
        """Once the cost is lost in noise, progress is a step that promises less than any before."""
        is_record = has_gained | restarts | (promise < 0.9 * self.least_promise)
        return Patience(
            jnp.where(is_record, 0, self.idle + is_idle),
            jnp.where(is_record, promise, self.least_promise),
            (self.has_restarted | restarts) & ~has_gained,
        )


def progress_of(trial: Reduction, moved: Array, is_close: Array) -> tuple[Array, Array]:
    """Whether a trial gained, and whether it was idle. One that only shows the radius is neither.

    Within the standard errors (`is_close`) a poor step is put down to noise in the function, unless
    it is smooth. Outside them, a step that does as predicted has gained, however little.
    """
    is_noise = is_close & ~trial.is_smooth & ~(moved & (trial.ratio >= _POOR))
    is_foreseen = ~is_close & (abs(trial.actual - trial.predicted) < _POOR * trial.predicted)
    has_gained = moved & ((trial.actual > trial.noise) | is_foreseen) & ~is_noise
    return has_gained, is_noise | (trial.is_blind & ~has_gained & ~(moved & trial.is_too_short))

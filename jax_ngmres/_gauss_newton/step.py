"""Chooses the next trial: a trust-region step, bent along the valley or recombined."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.linear_model import LinearModel
from jax_ngmres._gauss_newton.recombination import Past, recombined_step
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._gauss_newton.trust_region import Damped
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.reductions import sums_of

_MOST_BEND = 0.75  # of the step, as Transtrum and Sethna advise
_HOPELESS_BEND = 2
_LEAST_EFFECT = 0.3
_LEAST_SIZE = 0.01  # of the largest entry, or of 1


class Trial(NamedTuple):
    step: Array
    expected: Array  # gain, in the model's units
    length: Array  # in the trust region's units
    is_whole: Array  # the radius did not shorten it
    is_lost: Array  # the step is zero, so that the radius falls
    is_recombined: Array


def least_units(model: LinearModel, x: Array) -> Array:
    """Units in which no entry is free to move by many times its size, however small its effect.

    With its column's norm for a unit, a rate that has died out would be sent to infinity. An entry
    of 0, or of 1e-10 beside others of 1, has yet to show its size.
    """
    sizes = jnp.maximum(abs(x), _LEAST_SIZE * jnp.minimum(jnp.max(abs(x)), 1))
    return jnp.where(x == 0, 0, _LEAST_EFFECT * jnp.max(model.column_norms * abs(x)) / sizes)


def bent(damped: Damped, model: LinearModel, units: Array, curvature: Rows | None) -> Trial:
    """Geodesic acceleration (Transtrum and Sethna, 2012), given the second derivative.

    The bend cancels what the residuals' curvature along the step would add to them.
    """
    step, bend = damped.step, jnp.zeros_like(damped.step)
    if curvature is not None:
        bend = -damped.spectrum.solve(model.transposed_times(curvature), damped.damping)
    squares = sums_of([(units * step) ** 2, (units * bend) ** 2])
    length, ratio = jnp.sqrt(squares[0]), jnp.sqrt(squares[1] / squares[0])
    # A step that bends far more is not worth trying. It is lost, and the radius falls to suit.
    is_lost = ratio > _HOPELESS_BEND
    length = jnp.where(is_lost, length * jnp.maximum(_HOPELESS_BEND / ratio, 1e-3), length)
    trial = jnp.where(is_lost, 0, step + jnp.where(ratio <= _MOST_BEND, bend / 2, 0))
    return Trial(trial, model.gain(step), length, damped.damping == 0, is_lost, jnp.bool_(False))


def recombined_if(
    wanted: Array, trial: Trial, past: Past, model: LinearModel, damped: Damped
) -> Trial:
    def recombine(trial: Trial) -> Trial:
        step = recombined_step(past, model.grad, model.size, damped)
        expected = -jnp.sum(model.grad * step) / 2
        yes = jnp.bool_(True)
        return vec.select(expected > 0, Trial(step, expected, trial.length, yes, ~yes, yes), trial)

    return once_if(wanted, recombine, trial)


def next_radius(radius: Array, length: Array, ratio: Array) -> Array:
    """After a step of that length, which gained `ratio` times what was expected."""
    grown = jnp.where(ratio > 0.75, jnp.maximum(radius, 3 * length), radius)
    return jnp.where(ratio >= 0.25, grown, length / jnp.where(ratio > 0, 2, 4))

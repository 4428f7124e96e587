"""Measures the noise in a loss, as the part of its change that the slopes cannot explain.

Over a short step the trapezoid rule on the two slopes is far more accurate than the difference
of the two values. See also Moré and Wild, SIAM J. Sci. Comput. 33 (2011).
"""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.objective import Objective

_CLEAR_FALL = 100  # times the noise: the loss is then another size, and so is its noise


def short_step(objective: Objective) -> float:
    """The relative length at which the trapezoid rule's own error is that of rounding."""
    return objective.value_eps ** (1 / 3)


def noise_in(
    objective: Objective,
    change: Array,
    first_slope: Array,
    last_slope: Array,
    extent: Array,
    is_short: Array | bool,
) -> Array:
    """What a step shows of the noise, or 0. The slopes are along the whole step."""
    misfit = jnp.abs(change - (first_slope + last_slope) / 2)
    # A kink, or a gradient of the wrong sign, gives at most half of this.
    unexplained = (misfit > 2 * (jnp.abs(first_slope) + jnp.abs(last_slope))) | (change == 0)
    # More than this is a jump, or a hill that a long step has crossed.
    most = extent * jnp.where(is_short, short_step(objective), objective.value_eps)
    return jnp.where(unexplained & (misfit <= most), misfit, 0)


def remembered(noise: Array, seen: Array, change: Array) -> Array:
    """The estimate after a trial that showed `seen`. One that is not confirmed fades."""
    noise = jnp.maximum(noise / 2, seen)
    return jnp.where(-change > _CLEAR_FALL * noise, 0, noise)

"""Under-relaxes a step that overshoots its fixed point so far that its own loop would explode.

What is accelerated is then x + ω·(step(x) − x), where ω is the relaxation factor. A point's
`residual` is that map's, while its `error` stays the step's own. ω is right if a plain step changes
the residual by about itself. `revised` says what it should be, and the method acts on that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.trial import Trial
from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.vector import Vector

_MOST_RESPONSE = 16  # of a step that is left whole, since recombination alone copes with that
_LEAST_RESPONSE = 0.25  # of a damped one, which is kept within that factor of 1
_MOST_CHANGE = 100  # of the factor at one time, since far out a step may be far from linear
_LEAST_FACTOR = 1e-30
LEAP = 100  # times the point that it starts from
WIPED_OUT = 1e-3  # of the residual before
_NARROW = 1.01  # a bracket, across which the step jumps


def relaxed(layout: Layout, z: Vector, point: Point, factor: Array) -> Point:
    """`point` is the step's output for `z`."""
    move = vec.scale(factor, point.residual)
    x = vec.select(factor < 1, layout.round(vec.add(z, move)), point.x)
    return point._replace(x=x, grad=move)


class Bracket(NamedTuple):
    """Factors that have been tried at the present point."""

    too_short: Array  # or 0
    too_long: Array  # or infinity

    @classmethod
    def blank(cls, like: Array) -> "Bracket":
        return cls(jnp.zeros_like(like), jnp.full_like(like, jnp.inf))


class Situation(NamedTuple):
    """What the method knows of a trial."""

    is_plain: Array
    is_first: Array  # no step has been kept yet
    lowers_loss: Array  # False if there is none
    eps: float


class Revision(NamedTuple):
    factor: Array
    bracket: Bracket
    is_new: Array  # the last move is to be made again, with this factor
    is_untried: Array  # the factor may be far too short here, so a small residual proves nothing


def revised(factor: Array, bracket: Bracket, trial: Trial, known: Situation) -> Revision:
    is_damped, wipes_out = factor < 1, trial.new_residual < WIPED_OUT * trial.old_residual
    overshoots = trial.is_finite & ~known.lowers_loss
    # Along the residual only, since entries in different units may pass on any multiple.
    limit = jnp.where(is_damped, 1 / _LEAST_RESPONSE, _MOST_RESPONSE)
    too_long = overshoots & (trial.response_along > limit)
    # A leap to where the residual is lost beside the new x may have found the fixed point, or a
    # plateau. Only a shorter step that leaves the residual as it was shows the first.
    leaps = trial.largest.old_residual > LEAP * trial.largest.old_input
    leaps &= overshoots & wipes_out & (bracket.too_short == 0)
    # Left too short, the step would seem to have converged anywhere.
    too_short = is_damped & trial.is_finite & (trial.response < _LEAST_RESPONSE)
    # A NaN may be an overflow, but not in a step that has been sound at its full length.
    overflows = ~trial.is_finite & (known.is_first | is_damped) & (factor > _LEAST_FACTOR)
    overflows &= trial.largest.old_residual > known.eps * trial.largest.old_output

    low = jnp.where(too_short, factor, bracket.too_short)
    high = jnp.where(too_long | overflows, factor, bracket.too_long)
    change = jnp.clip(1 / trial.response, 1 / _MOST_CHANGE, _MOST_CHANGE)
    wanted = factor * jnp.where(overflows | leaps, 1 / _MOST_CHANGE, change)
    # A leap that has been borne out is made in full.
    wanted = jnp.where(too_short & (high == jnp.inf) & (wanted > _LEAST_RESPONSE), 1, wanted)
    wanted = jnp.where((low < wanted) & (wanted < high), wanted, jnp.sqrt(low) * jnp.sqrt(high))
    wanted = jnp.fmin(wanted, 1)
    is_off = (too_long | overflows | leaps | too_short) & (high > _NARROW * low)
    is_new = known.is_plain & (trial.old_residual > 0) & is_off & (wanted != factor)
    kept = vec.select(is_new, (wanted, Bracket(low, high)), (factor, Bracket.blank(factor)))
    return Revision(*kept, is_new, is_untried=is_damped & wipes_out)

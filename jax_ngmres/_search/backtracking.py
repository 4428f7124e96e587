"""A line search as the judge of one trial at a time. The caller's loop does the evaluating."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._search.chord import Chord
from jax_ngmres._search.more_thuente import BACK_OFF
from jax_ngmres._search.noise import noise_in, remembered, short_step
from jax_ngmres._search.path import LEAP, Kinks
from jax_ngmres._trees import vector as vec

_SHORTEST, _LONGEST = 0.05, 0.66  # the share of a rejected trial that is tried next
_GROWTH = 4  # after a trial at which the loss still falls steeply
_FARTHEST = 100  # the same, if a parabola says how much further to go


class Backtracking(NamedTuple):
    """How far the search for one step has come."""

    step: Array  # the multiple of the direction to try next
    trials: Array
    length: Array  # the sum of the multiples that were accepted

    @classmethod
    def start(cls, dtype: jnp.dtype) -> "Backtracking":
        return cls(jnp.ones((), dtype), jnp.int32(0), jnp.zeros((), dtype))

    def restarted_if(self, wanted: Array) -> "Backtracking":
        return vec.select(wanted, Backtracking.start(self.step.dtype), self)


class SearchUpdate(NamedTuple):
    search: Backtracking  # with the trial counted
    is_accepted: Array
    shows_curvature: Array  # well enough to learn from
    is_over: Array  # the step is complete, or the search has given up
    is_uphill: Array
    noise: Array  # of the loss, as last measured


class Wolfe(NamedTuple):
    """The constants of Wolfe's conditions, and the most trials for one step."""

    c1: float
    c2: float
    max_trials: int


def weigh(
    wolfe: Wolfe,
    search: Backtracking,
    objective: Objective,
    start: Point,
    trial: Point,
    chord: Chord,
    kinks: Kinks | None,
) -> SearchUpdate:
    """Accepts a trial that lowers the loss enough, and says where to look next.

    The conditions are Wolfe's: (3.6) in Nocedal and Wright, Numerical Optimization, 2nd edition.
    """
    rise, noise_seen = _rise(objective, start, trial, chord)
    is_accepted = (
        jnp.isfinite(trial.value + chord.curvature)
        & (trial.value <= jnp.maximum(objective.scales.first_value, start.value))
        & meets_armijo(wolfe, chord.slope, rise)
        & ~chord.ends_on_plateau(objective, start, rise)
    )
    is_uphill = ~(chord.descent < 0)
    is_futile = (chord.travel <= 8 * objective.layout.eps * chord.reach) & (search.trials >= 2)
    has_flattened = meets_curvature(wolfe, chord.slope, chord.onward)
    is_over = jnp.where(is_accepted, has_flattened, is_uphill | is_futile)
    is_over |= search.trials + 1 >= wolfe.max_trials

    step, shows_curvature = _next_step(wolfe, search.step, chord, rise, is_accepted, kinks)
    length = search.length + jnp.where(is_accepted, search.step, 0)
    assert objective.measured_noise is not None
    change = jnp.where(is_accepted, trial.value - start.value, 0)
    noise = remembered(objective.measured_noise, noise_seen, change)
    search = Backtracking(step, search.trials + 1, length)
    return SearchUpdate(search, is_accepted, shows_curvature, is_over, is_uphill, noise)


def meets_armijo(wolfe: Wolfe, slope: Array, rise: Array) -> Array:
    """(3.6a): the actual reduction is a share of the one that the slope predicts."""
    return (slope < 0) & (rise <= wolfe.c1 * slope)


def meets_curvature(wolfe: Wolfe, slope: Array, far_slope: Array) -> Array:
    """(3.6b): the loss no longer falls as steeply."""
    return far_slope >= wolfe.c2 * slope


def _rise(objective: Objective, start: Point, trial: Point, chord: Chord) -> tuple[Array, Array]:
    """The loss's change, and the noise that the trial shows.

    The trapezoid rule on the two slopes stays accurate long after the values have stopped telling.
    Where the two differ by noise, it counts (as in Hager and Zhang, SIAM J. Optim. 16, 2005).
    """
    slope, far_slope = chord.slope, chord.slope + chord.curvature
    measured, trapezoid = trial.value - start.value, slope + chord.curvature / 2
    misfit = abs(measured - trapezoid)
    is_blurred = misfit <= objective.noise(start.value)
    is_short = chord.travel <= short_step(objective) * chord.reach
    seen = noise_in(objective, measured, slope, far_slope, objective.extent(start.value), is_short)
    rise = jnp.where(is_blurred | (seen > 0), trapezoid, measured)
    return rise, jnp.where(is_blurred, misfit, seen)


def _next_step(
    wolfe: Wolfe, step: Array, chord: Chord, rise: Array, is_accepted: Array, kinks: Kinks | None
) -> tuple[Array, Array]:
    """The multiple to try after `step`, and whether the trial's pair shows the curvature."""
    slope, curvature = chord.slope, chord.curvature
    # A slope that has hardly changed points far ahead. That is believed only of a parabola.
    distance = jnp.where(curvature > 0, -slope / curvature, jnp.inf)
    vertex = step * distance
    is_believed = chord.is_parabola(rise) & (vertex < (jnp.inf if kinks is None else kinks.first))
    shows_curvature = is_accepted & (meets_curvature(wolfe, slope, slope + curvature) | is_believed)
    longer, shorter = _GROWTH * step, step * _least_share(chord, rise)
    if kinks is not None:
        longer, shorter = _within(kinks, chord, step, vertex, longer, shorter)
    newton = jnp.minimum(1, _FARTHEST / distance)  # along the direction that the new pair gives
    chosen = jnp.where(shows_curvature, newton, jnp.where(is_accepted, longer, shorter))
    return chosen.astype(step.dtype), shows_curvature


def _least_share(chord: Chord, rise: Array) -> Array:
    """Where along a rejected chord the loss is least, by Moré and Thuente's first case.

    That is where the cubic through both ends is least, or half way from there to a nearer vertex
    of the parabola that ignores the far slope.
    """
    end, height = -1 - chord.curvature / chord.slope, rise / -chord.slope  # for a first slope of −1
    a = end - 1 - 3 * height
    b = jnp.sqrt(a * a + end)
    cubic, vertex = 1 - (end + b - a) / (end + 1 + 2 * b), 0.5 / (height + 1)
    share = jnp.maximum(jnp.minimum(cubic, (cubic + vertex) / 2), _SHORTEST)
    share = jnp.where(chord.is_parabola(rise), vertex, share)
    return jnp.where((share > 0) & (chord.slope < 0), jnp.minimum(share, _LONGEST), BACK_OFF)


def _within(
    kinks: Kinks, chord: Chord, step: Array, vertex: Array, longer: Array, shorter: Array
) -> tuple[Array, Array]:
    """The next multiple after an accepted and after a rejected trial, where there are bounds."""
    # If the loss does not stop its fall, the box will.
    leap = jnp.minimum(jnp.minimum(vertex, kinks.last), LEAP * step)
    is_near = jnp.isfinite(kinks.last) & (LEAP * longer > kinks.first)
    longer = jnp.where(is_near, jnp.maximum(longer, leap), longer)

    # An entry that its bound would hold is let reach it. Else it creeps up and jams the others.
    shorter *= jnp.minimum(1, kinks.last / step)
    is_wanted = (step > kinks.first) & ((chord.stopped > 0) | (chord.slope >= 0))
    return longer, jnp.where(is_wanted, jnp.maximum(shorter, kinks.first), shorter)

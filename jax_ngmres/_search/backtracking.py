"""A line search as the judge of one trial at a time. The caller's loop does the evaluating."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._search.chord import Chord
from jax_ngmres._search.more_thuente import BACK_OFF
from jax_ngmres._search.noise import noise_in, remembered, short_step
from jax_ngmres._search.path import LEAP, Kinks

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


class Outcome(NamedTuple):
    search: Backtracking  # with the trial counted
    accepted: Array
    shows_curvature: Array  # well enough to learn from
    is_over: Array  # the step is complete, or the search has given up
    is_uphill: Array
    noise: Array  # of the loss, as last measured

    @classmethod
    def idle(cls, search: Backtracking, noise: Any) -> "Outcome":
        """Of a turn that was no trial."""
        no = jnp.bool_(False)
        return cls(search, no, no, no, no, noise)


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
) -> Outcome:
    """Accepts a trial that lowers the loss enough, and says where to look next.

    The loss's change is predicted from the slopes by the trapezoid rule, which stays accurate
    long after the values have stopped telling. Where the two differ by noise, the slopes count.
    """
    step, slope, curvature = search.step, chord.slope, chord.curvature
    measured, trapezoid = trial.value - start.value, slope + curvature / 2
    misfit = abs(measured - trapezoid)
    blurred = misfit <= objective.noise(start.value)
    is_short = chord.travel <= short_step(objective) * chord.reach
    seen = noise_in(
        objective, measured, slope, slope + curvature, objective.extent(start.value), is_short
    )
    rise = jnp.where(blurred | (seen > 0), trapezoid, measured)

    accepted = (
        jnp.isfinite(trial.value + curvature)
        & (trial.value <= jnp.maximum(objective.scales.first_value, start.value))
        & (slope < 0)
        & (rise <= wolfe.c1 * slope)
        & ~chord.ends_on_plateau(objective, start, rise)
    )
    is_uphill = ~(chord.descent < 0)
    is_futile = (chord.travel <= 8 * objective.layout.eps * chord.reach) & (search.trials >= 2)
    is_over = jnp.where(accepted, chord.onward >= wolfe.c2 * slope, is_uphill | is_futile)
    is_over |= search.trials + 1 >= wolfe.max_trials

    # A slope that has hardly changed points far ahead. That is believed only of a parabola.
    distance = jnp.where(curvature > 0, -slope / curvature, jnp.inf)
    vertex = step * distance
    is_believed = chord.is_parabola(rise) & (vertex < (jnp.inf if kinks is None else kinks.first))
    shows_curvature = accepted & ((slope + curvature >= wolfe.c2 * slope) | is_believed)
    longer, shorter = _GROWTH * step, step * _least_share(chord, rise)
    if kinks is not None:
        longer, shorter = _within(kinks, chord, step, vertex, longer, shorter)

    length = search.length + jnp.where(accepted, step, 0)
    newton = jnp.minimum(1, _FARTHEST / distance)  # along the direction that the new pair gives
    step = jnp.where(shows_curvature, newton, jnp.where(accepted, longer, shorter)).astype(
        step.dtype
    )
    seen, gain = jnp.where(blurred, misfit, seen), jnp.where(accepted, measured, 0)
    assert objective.measured_noise is not None
    noise = remembered(objective.measured_noise, seen, gain)
    search = Backtracking(step, search.trials + 1, length)
    return Outcome(search, accepted, shows_curvature, is_over, is_uphill, noise)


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

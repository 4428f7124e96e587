"""Where a search looks: along a line, or along its projection into a box."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.box import Box
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._search.more_thuente import BACK_OFF, Interval
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

LEAP = 10_000  # times the step; an overshoot by that much costs four trials to undo


class Kinks(NamedTuple):
    """The multiples of a direction by which the first and the last entry have met their bounds."""

    first: Array
    last: Array

    @classmethod
    def of(cls, box: Box, x: Vector, direction: Vector) -> "Kinks":
        """Both are a little beyond, so that rounding leaves no entry short of its bound."""
        faces = box.facing(direction)
        rates = vec.each(
            lambda x, p, face: jnp.where(p == 0, 0, p / (face - x)), x, direction, faces
        )
        kinks = vec.each(lambda p, rate: jnp.where(p == 0, 0, 1 / abs(rate)), direction, rates)
        beyond, tiny = 1 + 8 * vec.eps(x), jnp.finfo(x[0].dtype).tiny
        return cls(beyond / vec.largest(rates) + tiny, beyond * vec.largest(kinks) + tiny)


class Slopes(NamedTuple):
    """Of the loss, for each unit of step."""

    first: Array  # at the start, along the chord to a trial
    last: Array  # at the trial, along that chord
    onward: Array  # at the trial, along the path
    bent: Any = None  # whether the path has a kink before the trial

    @property
    def promised(self) -> Array:
        """The slope of which a share must be realised. A chord may start uphill."""
        return self.first if self.bent is None else jnp.minimum(self.first, 0)


@dataclasses.dataclass(frozen=True)
class Line:
    start: Point
    direction: Vector
    slope: Array

    def first_step(self) -> Array:
        return jnp.ones_like(self.slope)

    def at(self, step: Array) -> Vector:
        return vec.add(self.start.x, vec.scale(step, self.direction))

    def slopes(self, step: Array, trial: Point) -> Slopes:
        # A non-finite gradient entry makes this NaN even where the direction is zero.
        slope = vec.dot(trial.grad, self.direction).astype(self.slope.dtype)
        return Slopes(self.slope, slope, slope)

    def is_flat(self, slopes: Slopes, c2: float) -> Array:
        """Wolfe's strong condition on the curvature."""
        return jnp.abs(slopes.onward) <= -c2 * self.slope

    def next_step(self, old: Interval, new: Interval, slopes: Slopes) -> Array:
        return new.trial


@dataclasses.dataclass(frozen=True)
class ClippedLine(Line):
    """clip(x + t·p). Short of its first kink a search along it is one along the line."""

    box: Box
    first_kink: Array
    end: Array  # the step by which every entry has stopped

    def first_step(self) -> Array:
        return jnp.minimum(1, self.end)

    def at(self, step: Array) -> Vector:
        return self.box.clip(super().at(step))

    def slopes(self, step: Array, trial: Point) -> Slopes:
        stopped = self.box.blocks(self.at(step), self.direction)
        chord, bent = vec.subtract(trial.x, self.start.x), vec.any_of(stopped)
        onward = vec.dot(trial.grad, vec.without(stopped, self.direction)).astype(step.dtype)
        first = jnp.where(bent, vec.dot(self.start.grad, chord) / step, self.slope)
        last = jnp.where(bent, vec.dot(trial.grad, chord) / step, onward)
        return Slopes(first, last, onward, bent)

    def is_flat(self, slopes: Slopes, c2: float) -> Array:
        """The path's lowest point may be a kink, where it is never flat. Past that will do."""
        return super().is_flat(slopes, c2) | (slopes.bent & (slopes.onward > 0))

    def next_step(self, old: Interval, new: Interval, slopes: Slopes) -> Array:
        # A cubic through a kink means little, least of all if the loss is singular on the bound.
        least = old.best.step + BACK_OFF * (old.trial - old.best.step)
        is_higher = slopes.bent & (new.best.step < old.trial)
        step = jnp.where(is_higher, jnp.maximum(new.trial, least), new.trial)
        # While the loss is concave, nothing but the box will stop its fall.
        is_concave = ~new.bracketed & jnp.isinf(new.wall) & (slopes.last <= slopes.first)
        leap = LEAP * old.trial
        step = jnp.where(is_concave & (leap > self.first_kink) & jnp.isfinite(self.end), leap, step)
        return jnp.minimum(step, self.end)


def path_from(objective: Objective, start: Point, direction: Vector) -> Line:
    box, dtype = objective.box, start.value.dtype
    if box is None:
        return Line(start, direction, vec.dot(start.grad, direction).astype(dtype))
    direction = box.feasible(start, direction)
    slope = vec.dot(start.grad, direction).astype(dtype)
    first, last = (kink.astype(dtype) for kink in Kinks.of(box, start.x, direction))
    return ClippedLine(start, direction, slope, box, first, last)

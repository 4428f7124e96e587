"""Measures how much loss is left to gain at a point, from the gradients around it.

Each length comes from an entry's own size or from its effect on the loss, so nothing here
depends on the units of the loss or of any parameter.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.box import Box
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import rare_loop
from jax_ngmres._search.noise import noise_in
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window.secants import Pair, Secants

T = TypeVar("T")

_NUDGES = 3  # to one side, to the other, and away from zero
_MOST_DIRECTIONS = 12  # spans a fitted model; a larger problem gets a lower bound on its gain
_MOST_NUMBERS = 2**17  # in the stored directions, so that a large problem needs no more memory
_CLEAR = 100  # times its rounding error, a quantity is known to two digits
_LONGEST_NUDGE = 1e-3  # of an entry: too short to climb off exp(−x), which underflows by x = 750
_LONGEST_NOISY_NUDGE = 1e-2  # such a slope sinks into noise ten times sooner


class Floor(NamedTuple):
    """An entry that tends to zero has no size of its own, and takes a share of its start's."""

    start: Vector
    share: Array

    def sizes(self, x: Vector) -> Vector:
        start = _tied(self.start, to=x)
        return vec.each(lambda x, start: abs(x) + self.share * abs(start), x, start)


class Findings(NamedTuple):
    secants: Secants  # the inverse Hessian: a diagonal from the nudges, then conjugate pairs
    noise: Array  # of the loss, or what moving the parameters by `tolerance` would cause
    gain: Array  # the most that a Newton step along one direction would lower the loss
    steepness: Array  # each gradient entry over its change in a nudge: the mean square
    recedes: Array  # away from zero, the loss shows no sign of turning up


def tolerance(layout: Layout) -> float:
    """The relative change of the parameters that is ignored. It leaves ten digits, or all."""
    return max(2 * layout.eps, 1e-11)


def spans(layout: Layout) -> bool:
    """Whether there is a direction for each unknown, so that they measure the whole Hessian."""
    return layout.size <= _MOST_DIRECTIONS


def num_probes(layout: Layout) -> int:
    return _NUDGES + min(layout.size, max(_num_stored(layout), 2))


def examine(objective: Objective, centre: Point, floor: Floor, wanted: Array) -> Findings:
    """Spends `num_probes` evaluations if `wanted`, and otherwise none.

    The nudges find the curvature of each entry. In those units, conjugate directions take the
    steep walls out one by one, until what is left is the slope along a valley's floor.
    """
    layout = objective.layout
    loss, fall = (v.astype(layout.dtype) for v in (abs(centre.value), objective.fall(centre.value)))

    def probe(carry: tuple[Array, Findings]) -> tuple[Array, Findings]:
        index, found = carry
        point, nudging = _tied(centre, to=index), index < _NUDGES
        # The square root of eps balances rounding against the third derivative.
        least = vec.scale(layout.eps**0.5, floor.sizes(point.x))
        lengths = vec.select(index == 0, least, _lengthened(least, point, found, loss + fall))
        nudge = vec.each(lambda length, x: length * _pattern(x, index), lengths, point.x)
        move = vec.select(nudging, nudge, _fitted(found.secants.unexplored(point.grad), lengths))
        trial = objective.evaluate(layout.round(vec.add(point.x, move)))
        pair = Pair.between(point, vec.select(trial.finite, trial, point))
        slope = vec.dot(pair.s, point.grad)

        diagonal, steepness = _curvatures(found, point, least, lengths, pair)
        measured = diagonal, steepness, pair.curvature <= slope / -2
        known = found.secants.diagonal, found.steepness, found.recedes
        diagonal, steepness, recedes = vec.select(nudging, measured, known)
        secants = found.secants._replace(diagonal=diagonal).noting(pair, slope, ~nudging)

        # The curvature that the move would meet if no entry's effect cancelled another's.
        walls = vec.absolute_dot(pair.s, vec.each(jnp.divide, pair.s, diagonal))
        of_tolerance = (index == 0) * walls * (tolerance(layout) ** 2 / layout.eps)
        seen = noise_in(objective, point, trial, slope, slope + pair.curvature, is_short=True)
        noise = jnp.maximum(found.noise, jnp.maximum(seen.astype(layout.dtype), of_tolerance))
        # Between very steep walls the curvature is lost in rounding. With too many unknowns to
        # span, the sign of such walls is a fall from far above them.
        is_lost = abs(pair.curvature) < _CLEAR * layout.eps * walls
        if not spans(layout):
            is_lost |= (index == _NUDGES) & (fall * layout.eps > _CLEAR * walls)
        gain = _gain(loss, slope, pair.curvature, is_lost, noise, layout.eps)
        gain = vec.select(gain > found.gain, gain, found.gain)  # and not if it is NaN
        return index + 1, Findings(secants, noise, gain, steepness, recedes)

    secants = Secants.empty(centre, _num_stored(layout))
    # Tied to `wanted`, or XLA would allocate these before the solve that they are to examine.
    rows = vec.scale(wanted, secants.s)
    unknown = vec.scale(wanted * jnp.finfo(layout.dtype).max, secants.diagonal)
    secants = secants._replace(s=rows, y=rows, diagonal=unknown)
    noise, zero = objective.noise(centre.value).astype(layout.dtype), jnp.zeros((), layout.dtype)
    blank = Findings(secants, noise, zero, zero, jnp.bool_(False))
    limit = num_probes(layout) * wanted
    return rare_loop(lambda carry: carry[0] < limit, probe, (jnp.int32(0), blank))[1]


def examine_face(
    objective: Objective, box: Box, centre: Point, floor: Floor, wanted: Array, known: Vector | None
) -> Findings:
    """`examine`, inside `box`. Held entries stay where they are and keep their `known` diagonal."""
    held = box.held(centre)

    def on_face(x: Vector) -> Point:
        point = objective.evaluate(vec.where(held, centre.x, box.clip(x)))
        return point._replace(grad=vec.without(held, point.grad))

    found = examine(objective._replace(evaluate=on_face), box.projected(centre), floor, wanted)
    diagonal = vec.where(held, known or found.secants.diagonal, found.secants.diagonal)
    return found._replace(
        secants=found.secants._replace(diagonal=diagonal),
        recedes=found.recedes & box.is_open_beyond(centre),
    )


def _lengthened(lengths: Vector, point: Point, found: Findings, extent: Array) -> Vector:
    """Far enough for the loss to feel. This gives units to an entry that tends to zero.

    A noisy loss has a noisy gradient, so the limit is the root of the noise's share of `extent`.
    """
    share = found.noise / (extent + jnp.finfo(extent.dtype).tiny)
    low, high = map(share.dtype.type, (_LONGEST_NUDGE, _LONGEST_NOISY_NUDGE))
    longest = lax.clamp(low, jnp.sqrt(share), high)

    def lengthen(length: Array, inverse_curvature: Array, x: Array) -> Array:
        felt = jnp.sqrt(_CLEAR * found.noise) * jnp.sqrt(inverse_curvature)
        return jnp.maximum(length, jnp.minimum(felt, longest * jnp.maximum(abs(x), 1)))

    return vec.each(lengthen, lengths, found.secants.diagonal, point.x)


def _fitted(direction: Vector, lengths: Vector) -> Vector:
    """The longest multiple of `direction` that moves no entry by more than its length."""
    tiny = jnp.finfo(lengths[0].dtype).tiny
    excess = vec.largest(vec.each(lambda d, length: d / (length + tiny), direction, lengths))
    return vec.scale(vec.inverse_or_zero(excess), direction)


def _curvatures(
    found: Findings, point: Point, least: Vector, lengths: Vector, nudge: Pair
) -> tuple[Vector, Array]:
    """The inverse curvatures after a nudge, and the steepness."""
    limits = jnp.finfo(found.noise.dtype)

    def change(y: Array, g: Array, least: Array, old: Array) -> Array:
        """The largest so far, since in one nudge the other entries' effects may cancel."""
        return jnp.maximum(jnp.maximum(abs(y), abs(g)), least / old + limits.tiny)

    def inverse(length: Array, change: Array) -> Array:
        # An entry that was not moved is next moved until its slope alone would be felt.
        length = vec.select(length > 0, length, _CLEAR * found.noise / change)
        return lax.clamp(limits.tiny, length / change, limits.max)

    changes = vec.each(change, nudge.y, point.grad, least, found.secants.diagonal)
    ratios = vec.each(jnp.divide, point.grad, changes)
    steepness = vec.absolute_dot(ratios, ratios) / vec.size(ratios)
    return vec.each(inverse, lengths, changes), steepness


def _gain(
    loss: Array, slope: Array, curvature: Array, is_lost: Array, noise: Array, eps: float
) -> Array:
    """By a Newton step along a move, which ends when it has doubled the parameters."""
    slope, curvature = abs(slope), abs(curvature)
    doubling = slope / eps**0.5
    newton = slope * (slope / curvature) / 2
    # Without a curvature, a slope that would take a tenth off the loss counts in full.
    runs_on = is_lost & (doubling > loss / 10) & (loss > _CLEAR * noise)
    return vec.select((newton < doubling) & ~runs_on, newton, doubling)


def _tied(constant: T, to: Any) -> T:
    """Stops XLA from moving work on a large `constant` out of a loop, and keeping it in memory."""
    is_large = vec.size(tuple(jax.tree.leaves(constant))) > _MOST_NUMBERS // 2
    return lax.optimization_barrier((constant, to))[0] if is_large else constant


def _num_stored(layout: Layout) -> int:
    return max(min(layout.size, _MOST_DIRECTIONS, _MOST_NUMBERS // layout.size), 1)


def _pattern(x: Array, index: Array) -> Array:
    """The multiple of its length by which each entry moves in nudge `index`."""
    irregular = (1 - 2 * index).astype(x.dtype) * vec.scrambled(x, seed=index >> 1)
    return vec.select(index == _NUDGES - 1, 1 - 2 * (x < 0).astype(x.dtype), irregular)

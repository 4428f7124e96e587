"""Measures how much loss is left to gain at a point, from the gradients around it.

Each length comes from an entry's own size or from its effect on the loss, so nothing here
depends on the units of the loss or of any parameter.
"""

from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import rare_loop
from jax_ngmres._search.chord import Pair
from jax_ngmres._search.noise import noise_in
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window.secants import Secants
from jax_ngmres.methods._fused import Fused
from jax_ngmres.methods._fused_memory import FusedMemory
from jax_ngmres.methods._stepper import Phase

T = TypeVar("T")

_PERTURBATIONS = 3  # to one side, to the other, and away from zero
_OUTWARD = _PERTURBATIONS - 1  # the index of that last one
_MOST_DIRECTIONS = 12  # spans a fitted model; a larger problem gets a lower bound on its gain
_MOST_NUMBERS = 2**17  # in the stored directions, so that a large problem needs no more memory
_CLEAR = 100  # times its rounding error, a quantity is known to two digits
# A share of an entry that is too short to climb off exp(−x), which underflows by x = 750.
_LONGEST_PERTURBATION = 1e-3
_LONGEST_NOISY_PERTURBATION = 1e-2  # such a slope sinks into noise ten times sooner


class Floor(NamedTuple):
    """An entry that tends to zero has no size of its own, and takes a share of its start's."""

    start: Vector
    share: Array

    def sizes(self, x: Vector) -> Vector:
        start = _tied(self.start, to=x)
        return vec.each(lambda x, start: abs(x) + self.share * abs(start), x, start)


class Measured(NamedTuple):
    """What the probes of one examination have shown so far."""

    made: Array  # how many
    noise: Array  # of the loss, or what moving the parameters by `tolerance` would cause
    gain: Array  # the most that a Newton step along one direction would lower the loss
    steepness: Array  # each gradient entry over its change in a perturbation: the mean square
    recedes: Array  # away from zero or to one side, the loss shows no sign of turning up

    @classmethod
    def blank(cls, layout: Layout) -> "Measured":
        zero = jnp.zeros((), layout.dtype)
        return cls(jnp.int32(0), zero, zero, zero, jnp.bool_(False))


def tolerance(layout: Layout) -> float:
    """The relative change of the parameters that is ignored. It leaves ten digits, or all."""
    return max(2 * layout.eps, 1e-11)


def spans(layout: Layout) -> bool:
    """Whether there is a direction for each unknown, so that they measure the whole Hessian."""
    return layout.size <= _MOST_DIRECTIONS


def num_probes(objective: Objective) -> int:
    """Steps that a preconditioner has brought to rest leave little for the directions to find."""
    layout = objective.layout
    count = num_stored(layout) if spans(layout) or objective.precondition is None else 0
    return _PERTURBATIONS + min(layout.size, max(count, 2))


class Probe(NamedTuple):
    """The next look around a point, for a turn of `Fused`. Active entries stay where they are.

    The perturbations find the curvature of each entry. In those units, conjugate directions take
    the steep walls out one by one, until what is left is the slope along a valley's floor.
    """

    centre: Point  # with no value, error or aux
    loss: Array  # its size there
    fall: Array  # since the start
    floor: Floor
    measured: Measured

    @classmethod
    def at(cls, objective: Objective, point: Point, floor: Floor, found: Measured) -> "Probe":
        sizes = abs(point.value), objective.fall(point.value), objective.rounding(point.value)
        loss, fall, rounding = (size.astype(objective.layout.dtype) for size in sizes)
        centre = Point(point.x, *cast(Any, (None, point.grad, None, None)))
        noise = jnp.where(found.made == 0, rounding, found.noise)
        return cls(centre, loss, fall, floor, found._replace(noise=noise))

    @property
    def keeps_pair(self) -> Array:
        return self.measured.made >= _PERTURBATIONS

    def move(
        self, objective: Objective, direction: Vector, diagonal: Vector
    ) -> tuple[Vector, Array]:
        lengths, index = self._lengths(objective, diagonal)[1], self.measured.made
        perturbation = vec.each(
            lambda length, x: length * _pattern(x, index), lengths, self.centre.x
        )
        multiple = _longest_multiple(direction, lengths)
        return vec.select(self.keeps_pair, vec.scale(multiple, direction), perturbation), multiple

    def measure(
        self, objective: Objective, pair: Pair, diagonal: Vector, seen: tuple[Array, Array, Array]
    ) -> tuple[Vector, Measured]:
        layout, box, found = objective.layout, objective.box, self.measured
        is_finite = jnp.isfinite(seen[0] + seen[2])
        change, slope, curvature = (jnp.where(is_finite, v, 0).astype(layout.dtype) for v in seen)
        pair = vec.select(is_finite, pair, Pair(*map(vec.zeros_like, pair)))
        diagonal, ratios = self._curvatures(objective, pair.y, diagonal)
        # The curvature that the move would meet if no entry's effect cancelled another's.
        effects = vec.each(lambda s, d: s / d * s, pair.s, diagonal)
        walls, steepness = vec.sums(effects, vec.multiply(ratios, ratios))

        noise = noise_in(objective, change, slope, slope + curvature, self.loss + self.fall, True)
        of_tolerance = jnp.where(found.made == 0, walls * (tolerance(layout) ** 2 / layout.eps), 0)
        noise = jnp.maximum(found.noise, jnp.maximum(noise, of_tolerance))
        # Between very steep walls the curvature is lost in rounding. With too many unknowns to
        # span, the sign of such walls is a fall from far above them.
        is_lost = abs(curvature) < _CLEAR * layout.eps * walls
        if not spans(layout):
            is_lost |= (found.made == _PERTURBATIONS) & (self.fall * layout.eps > _CLEAR * walls)
        gain = _gain(self.loss, slope, curvature, is_lost, noise, layout.eps)
        gain = jnp.where(gain > found.gain, gain, found.gain)  # and not if it is NaN

        # Rounding can put a wall on one side of an asymptote. The slope then holds on the other.
        recedes = found.recedes | jnp.where(
            found.made == _OUTWARD, curvature <= slope / -2, abs(curvature) < abs(slope) / 2
        )
        if box is not None:
            recedes &= box.is_open_beyond(self.centre)
        shape = vec.select(
            self.keeps_pair, (found.steepness, found.recedes), (steepness / layout.size, recedes)
        )
        return diagonal, Measured(found.made + 1, noise, gain, *shape)

    def _lengths(self, objective: Objective, diagonal: Vector) -> tuple[Vector, Vector]:
        """How far each entry moves: at least, and so that the loss feels it.

        The square root of eps balances rounding against the third derivative. Going further gives
        units to an entry that tends to zero. A noisy loss has a noisy gradient, so the limit on
        that is the root of the noise's share of the loss.
        """
        layout, box, (made, noise, *_) = objective.layout, objective.box, self.measured
        share = jnp.sqrt(noise / (self.loss + self.fall + jnp.finfo(layout.dtype).tiny))
        longest = jnp.where(
            made == 0, 0, jnp.clip(share, _LONGEST_PERTURBATION, _LONGEST_NOISY_PERTURBATION)
        )

        def lengthen(length: Array, inverse_curvature: Array, x: Array) -> Array:
            felt = jnp.sqrt(_CLEAR * noise) * jnp.sqrt(inverse_curvature)
            return jnp.maximum(length, jnp.minimum(felt, longest * jnp.maximum(abs(x), 1)))

        least = vec.scale(layout.eps**0.5, self.floor.sizes(self.centre.x))
        lengths = vec.each(lengthen, least, diagonal, self.centre.x)
        return least, lengths if box is None else vec.without(box.active(self.centre), lengths)

    def _curvatures(self, objective: Objective, y: Vector, known: Vector) -> tuple[Vector, Vector]:
        """The inverse curvatures after a perturbation, and each gradient entry over its change."""
        limits, box = jnp.finfo(objective.layout.dtype), objective.box
        (made, noise, *_), grad = self.measured, objective.projected(self.centre).grad
        least, lengths = self._lengths(objective, known)

        def change(y: Array, g: Array, least: Array, old: Array) -> Array:
            """The largest so far, since in any one the other entries' effects may cancel."""
            before = jnp.where(made == 0, 0, least / old)
            return jnp.maximum(jnp.maximum(abs(y), abs(g)), before + limits.tiny)

        def inverse(length: Array, change: Array, old: Array) -> Array:
            # An entry that was not moved is next moved until its slope alone would be felt.
            length = jnp.where(length > 0, length, _CLEAR * noise / change)
            return jnp.where(
                self.keeps_pair, old, jnp.clip(length / change, limits.tiny, limits.max)
            )

        changes = vec.each(change, y, grad, least, known)
        diagonal = vec.each(inverse, lengths, changes, known)
        if box is not None:
            diagonal = vec.where(box.active(self.centre), known, diagonal)
        return diagonal, vec.each(jnp.divide, grad, changes)


def examine(
    objective: Objective, centre: Point, first: Probe, wanted: Array, known: Vector | None
) -> tuple[Secants, Measured]:
    """All the probes in a loop of their own, for a method that takes no turns.

    It spends `num_probes` evaluations if `wanted`. Active entries keep their `known` diagonal.
    """
    method = Fused(num_stored(objective.layout))._stepper(objective.layout)
    cursor = method._begin(objective, centre, False)[1]._replace(phase=jnp.int32(Phase.PROBE))

    def look(carry: tuple[FusedMemory, Measured]) -> tuple[FusedMemory, Measured]:
        memory, found = carry
        point, probe = _tied((centre, first._replace(measured=found)), to=found.made)
        turn = method._advance(objective, point, memory, cursor, jnp.int32(1), probe)
        return turn.step.memory, turn.measured

    memory = method._init(objective, centre)
    # Tied to `wanted`, or XLA would allocate these before the solve that they are to examine.
    rows, ones = (vec.scale(wanted, v) for v in (memory.secants.s, memory.secants.diagonal))
    last_slot = jnp.int32(method.lengths.slots - 1)  # so that the pairs fill the slots from 0
    secants = memory.secants._replace(s=rows, y=rows, diagonal=known or ones, head=last_slot)
    limit, start = num_probes(objective) * wanted, memory._replace(secants=secants)
    memory, found = rare_loop(lambda carry: carry[1].made < limit, look, (start, first.measured))
    return memory.secants, found


def _longest_multiple(direction: Vector, lengths: Vector) -> Array:
    """Of `direction`, that moves no entry by more than its length."""
    tiny = jnp.finfo(lengths[0].dtype).tiny
    excess = vec.largest(vec.each(lambda d, length: d / (length + tiny), direction, lengths))
    return vec.inverse_or_zero(excess)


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


def num_stored(layout: Layout) -> int:
    return max(min(layout.size, _MOST_DIRECTIONS, _MOST_NUMBERS // layout.size), 1)


def _pattern(x: Array, index: Array) -> Array:
    """The multiple of its length by which each entry moves in perturbation `index`."""
    irregular = (1 - 2 * index).astype(x.dtype) * vec.scrambled(x, seed=index >> 1)
    return vec.select(index == _OUTWARD, 1 - 2 * (x < 0).astype(x.dtype), irregular)

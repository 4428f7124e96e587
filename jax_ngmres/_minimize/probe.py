"""Measures the loss around a point, for the default stopping rule.

A probe is a short move s, and the change y of the gradient over it. Along it the loss is
f + t gᵀs + t² yᵀs/2, so a Newton step predicts a reduction of (gᵀs)²/(2yᵀs). There are two kinds:

1. Three perturbations of every entry estimate the inverse Hessian's diagonal, Dᵢ = |sᵢ|/|yᵢ|.
2. The rest follow conjugate gradients, preconditioned by D, with y for the Hessian's products
   (Nocedal and Wright, Numerical Optimization, 2nd edition, §7.1 and (8.20)). They take out a
   valley's steep walls one by one, until the slope along its floor is left.

Each length comes from an entry's own size or from its effect on the loss, so nothing here depends
on the scaling of the loss or of any parameter. Active entries stay where they are.
"""

from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import plain_loop
from jax_ngmres._search.chord import Pair
from jax_ngmres._search.noise import noise_in
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window.length import Workload
from jax_ngmres._window.secants import Secants
from jax_ngmres.methods._fused import Fused
from jax_ngmres.methods._fused_memory import FusedMemory
from jax_ngmres.methods._stepper import Phase

T = TypeVar("T")

_PERTURBATIONS = 3  # to one side, to the other, and away from zero
_OUTWARD = _PERTURBATIONS - 1  # the index of that last one
_MOST_DIRECTIONS = 12  # spans a fitted model; a larger problem gets a lower bound on its reduction
_MOST_NUMBERS = 2**17  # in the stored directions, so that a large problem needs no more memory
_TWO_DIGITS = 100  # are known of a quantity that is this many times its rounding error
# A share of an entry that is too short to climb off exp(−x), which underflows by x = 750.
_LONGEST_PERTURBATION = 1e-3
_LONGEST_NOISY_PERTURBATION = 1e-2  # such a slope sinks into noise ten times sooner


class Origin(NamedTuple):
    """Where the solve began. An entry that tends to zero takes a `share` of its size there."""

    x: Vector
    share: Array
    largest: Array  # entry at the first start, which is not `x` for a resumed solve

    def sizes(self, x: Vector) -> Vector:
        return vec.each(lambda x, first: abs(x) + self.share * abs(first), x, tied(self.x, to=x))

    def grown(self, x: Vector) -> Vector:
        """`x`, with zeros for the entries that have not doubled since."""

        def entry(x: Array, first: Array) -> Array:
            return jnp.where(abs(x) > 2 * jnp.minimum(abs(first), self.largest), x, 0)

        return vec.each(entry, x, tied(self.x, to=x))


class Measured(NamedTuple):
    """What the probes of one review have shown so far."""

    made: Array  # how many
    noise: Array  # in the loss's values
    resolution: Array  # the loss's change if every entry moves by `tolerance`, and none cancels
    reduction: Array  # the greatest that a Newton step along one probe predicts
    steepness: Array  # each gradient entry over its change in a perturbation: the mean square
    recedes: Array  # away from zero or to one side, the loss shows no sign of turning up
    # The slope along the way that the solve has come, over its mean there: see `_way_come`.
    slope_left: Array
    slope_error: Array
    dips: Array  # the loss did not curve upward along some conjugate direction

    @classmethod
    def blank(cls, layout: Layout) -> "Measured":
        zero, no = jnp.zeros((), layout.dtype), jnp.bool_(False)
        return cls(jnp.int32(0), zero, zero, zero, zero, no, zero, zero, no)

    @property
    def blur(self) -> Array:
        """The least change of the loss that means anything."""
        return jnp.maximum(self.noise, self.resolution)


def tolerance(layout: Layout) -> float:
    """The relative change of the parameters that is ignored. It leaves ten digits, or all."""
    return max(2 * layout.eps, 1e-11)


def spans(layout: Layout) -> bool:
    """Whether there is a direction for each unknown, so that they measure the whole Hessian."""
    return layout.size <= _MOST_DIRECTIONS


def num_stored(layout: Layout) -> int:
    return max(min(layout.size, _MOST_DIRECTIONS, _MOST_NUMBERS // layout.size), 1)


def num_probes(objective: Objective) -> int:
    """Steps that a preconditioner has brought to rest leave little for the directions to find."""
    layout = objective.layout
    count = num_stored(layout) if spans(layout) or objective.precondition is None else 0
    return _PERTURBATIONS + min(layout.size, max(count, 2))


class NextProbe(NamedTuple):
    """A `Probe` for a turn of `Fused`, whose window makes the directions conjugate."""

    centre: Point  # with no value, error or aux
    loss_size: Array  # there
    fall: Array  # since the start
    origin: Origin
    measured: Measured

    @classmethod
    def at(cls, objective: Objective, point: Point, origin: Origin, known: Measured) -> "NextProbe":
        sizes = abs(point.value), objective.fall(point.value), objective.rounding(point.value)
        loss_size, fall, rounding = (size.astype(objective.layout.dtype) for size in sizes)
        centre = Point(point.x, *cast(Any, (None, point.grad, None, None)))
        noise = jnp.where(known.made == 0, rounding, known.noise)
        return cls(centre, loss_size, fall, origin, known._replace(noise=noise))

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
        layout, known = objective.layout, self.measured
        is_finite = jnp.isfinite(seen[0] + seen[2])
        change, slope, curvature = (jnp.where(is_finite, v, 0).astype(layout.dtype) for v in seen)
        pair = vec.select(is_finite, pair, Pair(*map(vec.zeros_like, pair)))
        diagonal, ratios = self._diagonal(objective, pair.y, diagonal)
        # sᵀD⁻¹s is the curvature that the move would meet if no entry's effect cancelled another's.
        effects = vec.each(lambda s, d: s / d * s, pair.s, diagonal)
        walls, steepness = vec.sums(effects, vec.multiply(ratios, ratios))
        way_come = tied(self, to=(walls, steepness))._way_come(objective, diagonal)
        slope_left, slope_variance = vec.sums(*way_come)

        extent = self.loss_size + self.fall
        noise = noise_in(objective, change, slope, slope + curvature, extent, True)
        # The first move is √eps of each entry, and `walls` goes as the square of that.
        resolution = walls * (tolerance(layout) ** 2 / layout.eps)
        new = known._replace(
            made=known.made + 1,
            noise=jnp.maximum(known.noise, noise),
            resolution=jnp.where(known.made == 0, resolution, known.resolution),
        )

        # Between very steep walls the curvature is lost in rounding. With too many unknowns to
        # span, the sign of such walls is a fall from far above them.
        is_lost = abs(curvature) < _TWO_DIGITS * layout.eps * walls
        if not spans(layout):
            has_plunged = self.fall * layout.eps > _TWO_DIGITS * walls
            is_lost |= (known.made == _PERTURBATIONS) & has_plunged
        is_lost &= self.loss_size > _TWO_DIGITS * new.blur
        reduction = predicted_reduction(self.loss_size, slope, curvature, is_lost, layout.eps)
        dips = known.dips | (self.keeps_pair & (curvature <= 0))
        new = new._replace(reduction=jnp.fmax(reduction, known.reduction), dips=dips)

        recedes = known.recedes | slope_holds(slope, curvature, known.made == _OUTWARD)
        if objective.box is not None:
            recedes &= objective.box.is_open_beyond(self.centre)
        perturbed = new._replace(
            steepness=steepness / layout.size,
            recedes=recedes,
            slope_left=abs(slope_left),
            slope_error=jnp.sqrt(slope_variance),
        )
        return diagonal, vec.select(self.keeps_pair, new, perturbed)

    def _way_come(self, objective: Objective, diagonal: Vector) -> tuple[Vector, Vector]:
        """The terms of gᵀd / fall, and of its variance, where d is the way out from the start.

        The fall is the mean slope along d, so at a minimum this ratio is 0, and on an endless slope
        it is 1. Rounding x changes gᵢ by about eps |xᵢ| / Dᵢ, and we take that for gᵢ's error.
        """
        way, grad = self.origin.grown(self.centre.x), objective.projected(self.centre).grad
        if objective.box is not None:
            way = vec.without(objective.box.active(self.centre), way)
        fall = self.fall + _TWO_DIGITS * self.measured.blur + jnp.finfo(self.fall.dtype).tiny
        errors = vec.each(lambda x, d: objective.layout.eps * x / d * x / fall, way, diagonal)
        return vec.each(lambda x, g: g * x / fall, way, grad), vec.multiply(errors, errors)

    def _lengths(self, objective: Objective, diagonal: Vector) -> tuple[Vector, Vector]:
        """How far each entry moves: at least, and so that the loss feels it.

        √eps of its size balances rounding against the third derivative (Nocedal and Wright, §8.1).
        One that tends to zero goes on until sᵢ²/Dᵢ stands clear of the noise. A noisy loss has a
        noisy gradient, so the limit on that is twice the root of that noise's share of the loss.
        """
        layout, box, blur = objective.layout, objective.box, self.measured.blur
        excess = jnp.maximum(blur - objective.rounding(self.loss_size).astype(blur.dtype), 0)
        share = 2 * jnp.sqrt(excess / (self.loss_size + self.fall + jnp.finfo(layout.dtype).tiny))
        longest = jnp.clip(share, _LONGEST_PERTURBATION, _LONGEST_NOISY_PERTURBATION)
        longest = jnp.where(self.measured.made == 0, 0, longest)

        def lengthen(length: Array, inverse_curvature: Array, x: Array) -> Array:
            felt = jnp.sqrt(_TWO_DIGITS * blur) * jnp.sqrt(inverse_curvature)
            return jnp.maximum(length, jnp.minimum(felt, longest * jnp.maximum(abs(x), 1)))

        least = vec.scale(layout.eps**0.5, self.origin.sizes(self.centre.x))
        lengths = vec.each(lengthen, least, diagonal, self.centre.x)
        return least, lengths if box is None else vec.without(box.active(self.centre), lengths)

    def _diagonal(self, objective: Objective, y: Vector, known: Vector) -> tuple[Vector, Vector]:
        """D after a perturbation, and each gradient entry over its change."""
        limits, box = jnp.finfo(objective.layout.dtype), objective.box
        made, grad = self.measured.made, objective.projected(self.centre).grad
        least, lengths = self._lengths(objective, known)

        def change(y: Array, g: Array, least: Array, old: Array) -> Array:
            """The largest so far, since in any one the other entries' effects may cancel."""
            before = jnp.where(made == 0, 0, least / old)
            return jnp.maximum(jnp.maximum(abs(y), abs(g)), before + limits.tiny)

        def inverse(length: Array, change: Array, old: Array) -> Array:
            # An entry that was not moved is next moved until its slope alone would be felt.
            length = jnp.where(length > 0, length, _TWO_DIGITS * self.measured.blur / change)
            return jnp.where(
                self.keeps_pair, old, jnp.clip(length / change, limits.tiny, limits.max)
            )

        changes = vec.each(change, y, grad, least, known)
        diagonal = vec.each(inverse, lengths, changes, known)
        if box is not None:
            diagonal = vec.where(box.active(self.centre), known, diagonal)
        return diagonal, vec.each(jnp.divide, grad, changes)


def predicted_reduction(
    loss_size: Array, slope: Array, curvature: Array, is_lost: Array, eps: float
) -> Array:
    """By a Newton step along a probe, within a trust region of the parameters' own size.

    The probe is √eps of that size, so the region's edge is 1/√eps probes away. Where the curvature
    `is_lost`, a slope that would take a tenth off the loss by there is believed.
    """
    slope, curvature = abs(slope), abs(curvature)
    to_the_edge, newton = slope / eps**0.5, slope * (slope / curvature) / 2
    runs_on = is_lost & (to_the_edge > loss_size / 10)
    return vec.select((newton < to_the_edge) & ~runs_on, newton, to_the_edge)


def slope_holds(slope: Array, curvature: Array, is_outward: Array) -> Array:
    """Whether half of the slope is left at a probe's far end, as on an asymptote.

    Rounding can put a wall on one side of an asymptote, so either side counts.
    """
    return jnp.where(is_outward, curvature <= slope / -2, abs(curvature) < abs(slope) / 2)


def examine(
    objective: Objective, centre: Point, first: NextProbe, wanted: Array, known: Vector | None
) -> tuple[Secants, Measured]:
    """All the probes in a loop of their own, for a method that takes whole steps.

    It spends `num_probes` evaluations if `wanted`. Active entries keep their `known` diagonal.
    """
    method = Fused(num_stored(objective.layout))._stepper(Workload(objective.layout.size))
    cursor = method._begin(objective, centre, False)[1]._replace(phase=jnp.int32(Phase.PROBE))

    def look(carry: tuple[FusedMemory, Measured]) -> tuple[FusedMemory, Measured]:
        memory, measured = carry
        point, probe = tied((centre, first._replace(measured=measured)), to=measured.made)
        turn = method._advance(objective, point, memory, cursor, jnp.int32(1), probe)
        return turn.step.memory, turn.measured

    memory = method._init(objective, centre)
    # Tied to `wanted`, or XLA would allocate these before the solve that they are to examine.
    rows, ones = (vec.scale(wanted, v) for v in (memory.secants.s, memory.secants.diagonal))
    last_slot = jnp.int32(method.lengths.slots - 1)  # so that the pairs fill the slots from 0
    secants = memory.secants._replace(s=rows, y=rows, diagonal=known or ones, head=last_slot)
    limit, start = (
        num_probes(objective) * wanted,
        (memory._replace(secants=secants), first.measured),
    )
    memory, measured = plain_loop(lambda carry: carry[1].made < limit, look, start)
    return memory.secants, measured


def _longest_multiple(direction: Vector, lengths: Vector) -> Array:
    """Of `direction`, that moves no entry by more than its length."""
    tiny = jnp.finfo(lengths[0].dtype).tiny
    excess = vec.largest(vec.each(lambda d, length: d / (length + tiny), direction, lengths))
    return vec.inverse_or_zero(excess)


def tied(constant: T, to: Any) -> T:
    """Stops XLA from moving work on a large `constant` out of a loop, and keeping it in memory."""
    is_large = vec.size(tuple(jax.tree.leaves(constant))) > _MOST_NUMBERS // 2
    return lax.optimization_barrier((constant, to))[0] if is_large else constant


def _pattern(x: Array, index: Array) -> Array:
    """The multiple of its length by which each entry moves in perturbation `index`."""
    irregular = (1 - 2 * index).astype(x.dtype) * vec.scrambled(x, seed=index >> 1)
    return vec.select(index == _OUTWARD, 1 - 2 * (x < 0).astype(x.dtype), irregular)

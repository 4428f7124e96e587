"""Looks for a way down from a point that has no slope.

A solve from a symmetric start keeps the symmetry, and may end on a saddle. So conjugate gradients
run on Hp = b for an irregular b, with a change of the gradient for each product. While every
curvature is positive, the residual keeps its parts along the negative eigenvectors. So it either
becomes too small to have any, or a direction curves downward (Royer, O'Neill and Wright, Math.
Program. 180, 2020). Long trials along that direction then decide: only a lower loss counts.

Where H is singular the directions sink into its null space, which hides a way down. The search then
starts again from their latest product, which has no part in that space.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.box import Box
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import computed_once
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_MOST_PRODUCTS, _MOST_RESTARTS = 40, 2
_MOST_NOISY_PRODUCTS = 6  # that may be mere rounding, as where parameters are redundant
_MARGIN = 4  # times the noise, a fall is real
_CLEAR = 10  # times another, a quantity stands clear of it
_FLAT = 1e-3  # of the steepest curvature: float32 measures little less than that
_PATIENCE = 2  # products in a row that may fail to lower the least curvature by a third


class Surroundings(NamedTuple):
    """The point, and what a solver knows of it."""

    centre: Point
    sizes: Vector  # of the entries, and never 0
    units: Vector  # in which the entries have like effects; 0 for one that must stay
    loss_unit: Array  # about the effect of one of those, so that no square overflows
    noise: Array  # of the loss
    eps: float
    box: Box | None
    project: Callable[[Vector], Vector] = lambda v: v  # on the directions in doubt, in those units

    @property
    def short(self) -> float:
        """The length of a product's move. A gradient by differences needs more than √eps."""
        return max(self.eps**0.5, 1e-6)

    def is_above(self, seen: Point) -> Array:
        is_lower = seen.value < self.centre.value - _MARGIN * self.noise
        return is_lower & jnp.isfinite(seen.value + seen.error)


def sizes_at(x: Vector, largest: Array) -> Vector:
    """An entry at or near 0 has no size of its own. `largest` is that of any entry so far."""
    least = jnp.where(largest > 0, jnp.minimum(largest, 1), 1)
    return vec.each(lambda x: jnp.maximum(abs(x), least.astype(x.dtype)), x)


class Progress(NamedTuple):
    """A search's scalars. Lengths are shares of the entries' sizes."""

    is_on: Array
    products: Array
    least_products: Array  # it makes more only on some sign that H is not positive definite
    restarts: Array
    first_square: Array  # of the residual, or 0 before the first product of a start
    steepest: Array  # curvature so far, in the units
    flattest: Array
    idle: Array  # products since that fell
    length: Array  # of the next trial, or 0 if a product is next
    bend: Array  # a trial of length t should lower the loss by bend·t²

    @classmethod
    def begun_if(cls, wanted: Array, least_products: Array | int, like: Vector) -> "Progress":
        zero, count = jnp.zeros((), like[0].dtype), jnp.int32(0)
        return cls(
            is_on=wanted,
            products=count,
            least_products=count + least_products,
            restarts=count,
            first_square=zero,
            steepest=zero,
            flattest=zero + jnp.inf,
            idle=count,
            length=zero,
            bend=zero,
        )

    def restarted(self) -> "Progress":
        zero, is_on = jnp.zeros_like(self.length), self.restarts < _MOST_RESTARTS
        return self._replace(
            is_on=is_on, restarts=self.restarts + 1, first_square=zero, length=zero
        )


class SaddleSearch(NamedTuple):
    progress: Progress
    residual: Vector  # in the units; or during trials, H times the direction
    direction: Vector

    @classmethod
    def off(cls, like: Vector) -> "SaddleSearch":
        zeros = vec.zeros_like(like)
        return cls(Progress.begun_if(jnp.bool_(False), 0, like), zeros, zeros)

    @classmethod
    def of(cls, progress: Progress, at: Surroundings) -> "SaddleSearch":
        """b favours the entries that have no slope at all, since those have never moved."""
        seed = progress.least_products  # were it a constant, XLA would store b all through a solve

        def entry(unit: Array, g: Array) -> Array:
            return vec.scrambled(unit, seed) * jnp.where(unit == 0, 0, jnp.where(g == 0, _CLEAR, 1))

        b = vec.each(entry, at.units, at.centre.grad)
        b = at.project(b if at.box is None else at.box.turned_inward(at.centre.x, b))
        return cls(progress, b, vec.multiply(at.units, b))

    @property
    def is_on(self) -> Array:
        return self.progress.is_on

    def only_if(self, wanted: Array) -> "SaddleSearch":
        return self._replace(progress=self.progress._replace(is_on=self.is_on & wanted))

    def move(self, at: Surroundings) -> Vector:
        """From the centre, to where the loss is to be evaluated next."""
        longest = vec.largest(vec.each(jnp.divide, self.direction, at.sizes))
        length = jnp.maximum(self.progress.length, at.short)
        return vec.scale(length * vec.inverse_or_zero(longest), self.direction)

    def after(self, at: Surroundings, seen: Point) -> "SaddleSearch":
        """If `seen` is lower than the centre, the search stays as it is."""
        (s, y), r, old = _pair(at, seen), self.residual, self.progress
        rise, is_lower = (seen.value - at.centre.value).astype(old.bend.dtype), at.is_above(seen)
        sums, rise = computed_once((_Sums.of(s, y, r), rise))
        cases = [(is_lower, _Update.none(old)), (old.length > 0, _after_trial(old, at, rise))]
        update = computed_once(vec.first_of(cases, _after_product(old, at, sums, vec.size(r))))

        def combined(shares: tuple[Array, ...]) -> Vector:
            """What has no share may be NaN."""
            terms = (
                vec.select(a != 0, vec.scale(a, v), vec.zeros_like(v))
                for a, v in zip(shares, (r, y, s), strict=False)
            )
            return functools.reduce(vec.add, terms)

        direction = vec.multiply(at.units, combined(update.direction))
        direction = vec.select(update.turns, direction, self.direction)
        return SaddleSearch(update.progress, combined(update.residual), direction)


class _Sums(NamedTuple):
    """Products of the move s, of y = Hs, and of the residual r."""

    sy: Array
    ss: Array
    yy: Array
    sr: Array
    yr: Array
    rr: Array

    @classmethod
    def of(cls, s: Vector, y: Vector, r: Vector) -> "_Sums":
        return cls(*map(vec.dot, (s, s, y, s, y, r), (y, s, y, r, r, r)))


class _Update(NamedTuple):
    """The new scalars, and the new vectors as multiples of r, y and s."""

    progress: Progress
    residual: tuple[Array, Array]
    direction: tuple[Array, Array, Array]
    turns: Array  # if not, the direction stays

    @classmethod
    def of(cls, progress: Progress, residual: tuple, direction: tuple) -> "_Update":
        cast = functools.partial(jnp.asarray, dtype=progress.bend.dtype)
        return cls(
            progress, jax.tree.map(cast, residual), jax.tree.map(cast, direction), jnp.bool_(True)
        )

    @classmethod
    def none(cls, progress: Progress) -> "_Update":
        return cls.of(progress, (1, 0), (0, 0, 0))._replace(turns=jnp.bool_(False))


def _after_trial(old: Progress, at: Surroundings, rise: Array) -> _Update:
    """The next is at the least point of −bend·t² + q·t⁴, within reason."""
    fall = old.bend * old.length**2
    length = old.length * jnp.fmin(jnp.fmax(jnp.sqrt(fall / (2 * (rise + fall))), 0.1), 0.5)
    # A bend that comes from a third derivative, as for a·b·c at 0, grows with the length.
    could_show = (old.bend * length**3 / at.short > _MARGIN * at.noise) & (length > at.short)
    afresh = _Update.of(old.restarted(), (1, 0), (1, 0, 0))
    return vec.select(could_show, _Update.none(old._replace(length=length)), afresh)


def _after_product(old: Progress, at: Surroundings, sums: _Sums, size: int) -> _Update:
    (sy, ss, yy, sr, yr, rr), loss_unit = sums, at.loss_unit.astype(old.bend.dtype)
    step, curvature = sr / sy, sy / ss
    new = old._replace(
        products=old.products + 1,
        first_square=jnp.where(old.first_square > 0, old.first_square, rr),
        steepest=jnp.maximum(old.steepest, jnp.sqrt(yy / ss)),
        flattest=jnp.minimum(old.flattest, curvature),
        idle=jnp.where(curvature < 2 / 3 * old.flattest, 0, old.idle + 1),
        bend=-sy / 2 * loss_unit,
    )

    # A clear curvature is followed as far as the noise demands, whatever the sizes say.
    felt = jnp.sqrt(_CLEAR**2 * at.noise / new.bend).astype(sy.dtype)
    is_clear = (curvature < -new.steepest / _CLEAR) & jnp.isfinite(felt)
    trying = new._replace(length=jnp.where(is_clear, jnp.maximum(felt, 1), 1))
    is_flat = (curvature < _FLAT * new.steepest) & (old.restarts == 0)
    cases = [
        (sy < 0, _Update.of(trying, (0, 1), (0, 0, 1))),
        (is_flat, _Update.of(new.restarted(), (0, 1), (0, 1, 0))),
    ]

    is_on = _may_yet_turn_down(new, rr - step * (2 * yr - step * yy), size)
    is_noise = new.steepest * ss * at.short * loss_unit < at.noise
    is_on &= ~is_noise | (new.products < _MOST_NOISY_PRODUCTS)
    conjugate = 1, -step, (step * yy - yr) / sy
    return vec.first_of(cases, _Update.of(new._replace(is_on=is_on), (1, -step), conjugate))


def _pair(at: Surroundings, seen: Point) -> tuple[Vector, Vector]:
    """The move of length 1 and H times it, in the units of the entries and of the loss."""
    per_loss = (1 / at.loss_unit).astype(at.units[0].dtype)
    s = vec.each(
        lambda new, x, unit: (new - x) / at.short / jnp.where(unit == 0, 1, unit),
        *(seen.x, at.centre.x, at.units),
    )
    y = vec.each(
        lambda new, g, unit: jnp.where(unit != 0, (new - g) * unit * per_loss, 0) / at.short,
        *(seen.grad, at.centre.grad, at.units),
    )
    return s, at.project(y)


def _may_yet_turn_down(progress: Progress, square: Array, size: int) -> Array:
    """Given the residual's `square`. A part of b along any one eigenvector is about 1/√n of it.

    After a restart that part has also been multiplied by its eigenvalue, which may be small.
    """
    left, is_singular = square / progress.first_square, progress.restarts > 0
    is_cleared = left * float(size) < jnp.where(is_singular, _CLEAR**-4, _CLEAR**-2)
    is_in_doubt = is_singular | (progress.idle <= _PATIENCE) | (left > 2)
    is_wanted = is_in_doubt | (progress.products < progress.least_products)
    return is_wanted & ~is_cleared & (progress.products < _MOST_PRODUCTS) & jnp.isfinite(left)

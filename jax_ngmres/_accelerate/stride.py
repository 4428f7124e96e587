"""A stride: plain steps, at the cost of the plain loop or less.

They are taken in *legs*, and only the last call of a leg is measured. A stride ends early once it
is at rest, or if the step explodes. It runs on if it will soon be at rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.damping import LEAP, WIPED_OUT
from jax_ngmres._accelerate.positive import lift_for
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import while_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.vector import Vector

# Of a vector and its carried leaves; and for a stride, of the number of calls to make first.
Apply = Callable[..., Point]
Excess = Callable[[Point], Array]  # a residual, in units of its tolerance

_REVERSED = 1e-4  # the square of the sum of two residuals, over that of one


class Limits(NamedTuple):
    """In calls."""

    usual: Array
    spare: Array  # beyond those, if they would bring the stride to rest
    most: Array
    is_calm: Array  # the step has not exploded in the stride before
    ceiling: Array  # not in calls: a residual that grows beyond it explodes, however slowly

    def next_leg(self, calls: Array, needed: Array) -> Array:
        """Legs double from 1, or are half a stride. Odd ones show a mode that changes sign."""
        half = self.usual // 2
        length = jnp.maximum(jnp.where(self.is_calm, half, jnp.minimum(calls, half)), calls // 3)
        left = self.usual - calls
        left = jnp.where(needed <= left + self.spare, needed, left)
        return jnp.clip(jnp.minimum(length | 1, left), 0, self.most - calls)


class Stride(NamedTuple):
    point: Point
    before: Point  # the end of the leg before
    calls: Array
    legs: Array
    next_leg: Array  # 0 at the end
    first_norm: Array  # of the residual after one call
    rate: Array  # by which its logarithm fell with each call of the last leg
    has_proof: Array  # it is at rest, and `point` is the step's output for `before`
    explodes: Array

    @classmethod
    def of_one_call(cls, old: Point, new: Point) -> "Stride":
        one, no, zero = jnp.int32(1), jnp.bool_(False), jnp.zeros_like(old.error)
        return cls(new, old, one, one, 0 * one, zero, zero, no, no)

    @classmethod
    def begun(cls, old: Point, z: Vector, limits: Limits) -> "Stride":
        """From `z`, with the residual of `old` to compare its first with."""
        zero, first_leg = jnp.int32(0), jnp.minimum(limits.most, 1)
        blank = cls.of_one_call(old, old._replace(x=z))
        return blank._replace(calls=zero, legs=zero, next_leg=first_leg)

    def finished(self, apply: Apply, excess: Excess, is_plain: Array, limits: Limits) -> "Stride":
        """`is_plain` if it began at the old point itself."""
        return while_loop(
            lambda now: now.next_leg > 0,
            lambda now: now._after_leg(apply, excess, is_plain, limits),
            self,
        )

    def is_settled(self, layout: Layout, positive: Array) -> Array:
        """Whether it has proved to be at rest, with no tiny entry that wants a lift."""
        lift = lift_for(layout, self.point, self.point.error, positive)
        return self.has_proof & (vec.largest(lift) == 0)

    def _after_leg(self, apply: Apply, excess: Excess, is_plain: Array, limits: Limits) -> "Stride":
        """The first call is always kept. Later legs are dropped if they explode."""
        last, is_first, calls = self.point, self.calls == 0, self.calls + self.next_leg
        new = apply(last.x, last.aux, self.next_leg - 1)
        unit = last.error + jnp.finfo(last.error.dtype).tiny
        s, r = (vec.scale(1 / unit, point.residual) for point in (last, new))
        y = vec.subtract(r, s)
        ss, rr, sy, yy = vec.sums(*map(vec.multiply, (s, r, s, y), (s, r, y, y)))
        rate = jnp.log(ss / rr) / (2 * self.next_leg).astype(ss.dtype)

        follows = ~is_first | is_plain  # the new residual from the last, by plain steps
        # Over many calls a residual may grow and turn as it leaves a saddle, but not be reversed.
        is_telling = follows & ((self.next_leg == 1) | (sy < -2 * ss))
        grows = is_telling & _grows(ss, rr, sy, yy, new.error / last.error)
        grows |= ~is_first & (new.error > jnp.maximum(last.error, limits.ceiling))
        # After a leap a small residual may be that of a plateau. Only `damping` can tell.
        began, ended = vec.largests(vec.subtract(last.x, last.residual), new.x)
        leaps = (ended > LEAP * began) & (new.error * self.next_leg < WIPED_OUT * ended)
        is_bad = ~jnp.isfinite(yy + new.value) | grows | leaps
        gap = jnp.log(excess(new))
        is_at_rest = ~is_bad & (gap <= 0)
        has_proof = is_at_rest & ~is_first & (self.next_leg == 1)
        is_proved = has_proof | (is_at_rest & is_first & is_plain)  # then `old` is the one before

        needed = jnp.where(follows & (rate > 0), gap / rate, jnp.inf)
        needed = jnp.where(is_at_rest, 1, jnp.ceil(jnp.clip(needed, 1, 2**30)))
        next_leg = limits.next_leg(calls, needed.astype(jnp.int32))
        return Stride(
            point=vec.select(is_first | ~is_bad, new, last),
            before=last,
            calls=calls,
            legs=self.legs + 1,
            next_leg=jnp.where(is_bad | is_proved, 0, next_leg),
            first_norm=jnp.where(is_first, unit * jnp.sqrt(rr), self.first_norm),
            rate=rate,
            has_proof=has_proof,
            explodes=is_bad & follows,
        )


def _grows(ss: Array, rr: Array, sy: Array, yy: Array, of_largest: Array) -> Array:
    """Whether a residual s has become r = s + y through a mode that only recombination settles.

    For one call and one eigenvalue, that is |λ| > 1 or λ = −1. It leaves out the real λ from 1 to
    3, with which an iteration leaves a saddle. And the largest entry must grow too: a front that
    widens, as in a dynamic programme, raises only the norm.
    """
    return ((yy > 2 * abs(sy)) & (of_largest > 1)) | (2 * (ss + rr) - yy < _REVERSED * ss)

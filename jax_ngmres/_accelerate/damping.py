"""Shortens a step that overshoots its fixed point so far that its own loop would explode.

What is accelerated is then x + share · (step(x) − x). A point's `residual` is that map's, while
its `error` stays the step's own.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.anderson import Advice, Anderson, AndersonMemory, Next
from jax_ngmres._accelerate.pace import Pace
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._stepper import Step, WholeSteps

_MOST_RESPONSE = 16  # of a step that is left whole, since recombination alone copes with that
_LEAST_RESPONSE = 0.25  # of a damped one, which is kept within that factor of 1
_MOST_CHANGE = 100  # of the share at one time, since far out a step may be far from linear
_LEAST_SHARE = 1e-30
_LOST = 1e-3  # of the residual before
_NARROW = 1.01  # a bracket, across which the step jumps


def damped(layout: Layout, z: Vector, point: Point, share: Array) -> Point:
    """`point` is the step's output for `z`."""
    move = vec.scale(share, point.residual)
    x = vec.select(share < 1, layout.round(vec.add(z, move)), point.x)
    return point._replace(x=x, grad=move)


class DampedMemory(NamedTuple):
    """The two shares bracket the right one at the present point. They are not stored."""

    inner: AndersonMemory
    too_short: Array  # or 0
    too_long: Array  # or infinity

    @classmethod
    def of(cls, inner: AndersonMemory) -> "DampedMemory":
        return cls(inner, 0 * inner.pace.share, jnp.inf * inner.pace.share)


@dataclasses.dataclass(frozen=True)
class Damped(WholeSteps):
    inner: Anderson
    start: Vector  # the first input, which is lost in the rounding of a huge first output
    _monotone = False

    def _init(self, objective: Objective, point: Point) -> DampedMemory:
        return DampedMemory.of(self.inner._init(objective, point))

    def _resume(self, point: Point, memory: DampedMemory) -> DampedMemory:
        return memory

    def _advised(self, memory: DampedMemory, advice: Advice) -> DampedMemory:
        return memory._replace(inner=self.inner._advised(memory.inner, advice))

    def _step(self, objective: Objective, old: Point, memory: DampedMemory, budget: Array) -> Step:
        before, layout = memory.inner, objective.layout
        share, is_first = before.pace.share, vec.largest(before.momentum) == 0

        def apply(z: Vector, carried: PyTree) -> Point:
            return damped(layout, z, self.inner.apply(z, carried), share)

        step = dataclasses.replace(self.inner, apply=apply)._step(objective, old, before, budget)
        z, kept = vec.select(is_first, self.start, vec.subtract(old.x, old.residual)), step.memory
        new_share, low, high = self._new_share(layout, z, old, step, memory)

        # The move that led to `old` is made again, with the new share.
        move = vec.scale(new_share / share, old.residual)
        again = old._replace(x=layout.round(vec.add(z, move)), grad=move)
        pace = Pace.at(again)._replace(share=new_share, rise=kept.pace.rise)
        # The overshoot that is taken back must not count as distance travelled.
        undone = vec.scale(~is_first, vec.subtract(again.x, old.x))
        changes = new_share != share
        point, momentum, plan, pace, bracket = vec.select(
            changes,
            (again, vec.add(before.momentum, undone), jnp.int32(Next.PLAIN), pace, (low, high)),
            (step.point, kept.momentum, kept.plan, kept.pace, tuple(DampedMemory.of(kept)[1:])),
        )
        window = kept.window.cleared(changes)
        kept = kept._replace(window=window, momentum=momentum, plan=plan, pace=pace)
        # A new share counts as a step, so that the budget bounds them, but proves nothing. Nor does
        # a damped step that wiped out its residual: the share may be far too short where it is.
        is_untried = (share < 1) & _wipes_out(old, step.point)
        return step._replace(
            point=point,
            memory=DampedMemory(kept, *bracket),
            length=jnp.maximum(step.length, changes | is_untried),
            moved=step.moved | changes,
            stuck=step.stuck & ~changes,
        )

    def _new_share(
        self, layout: Layout, z: Vector, old: Point, step: Step, memory: DampedMemory
    ) -> tuple[Array, Array, Array]:
        """And its bracket. It is right if a plain step changes its residual by about itself."""
        share, size = memory.inner.pace.share, vec.norm(old.residual)
        change = vec.subtract(step.point.residual, old.residual)
        response, is_plain = vec.norm(change) / size, (step.length == 0) & (size > 0)
        # Along the residual only, since entries in different units may pass on any multiple.
        along = response * abs(vec.cosine(change, old.residual))
        too_long = along > jnp.where(share < 1, 1 / _LEAST_RESPONSE, _MOST_RESPONSE)
        # A leap to where the residual is lost beside the new x may have found the fixed point, or a
        # plateau. Only a shorter step that leaves the residual as it was shows the first.
        leaps = vec.largest(old.residual) > _MOST_CHANGE * vec.largest(z)
        leaps &= _wipes_out(old, step.point) & (memory.too_short == 0)
        if self.inner.has_loss:
            too_long &= ~(step.point.value <= old.value)
            leaps &= ~(step.point.value <= old.value)
        # Left too short, the step would seem to have converged anywhere.
        too_short = (share < 1) & (response < _LEAST_RESPONSE) & ~step.stuck
        # A NaN may be an overflow, but not in a step that has been sound at its full length.
        is_suspect = (vec.largest(memory.inner.momentum) == 0) | (share < 1)
        moves = vec.largest(old.residual) > layout.eps * vec.largest(old.x)
        overflows = step.stuck & is_suspect & moves & (share > _LEAST_SHARE)

        factor = jnp.clip(1 / response, 1 / _MOST_CHANGE, _MOST_CHANGE)
        factor = jnp.where(overflows | leaps, 1 / _MOST_CHANGE, factor)
        low = jnp.where(too_short, share, memory.too_short)
        high = jnp.where(too_long | overflows, share, memory.too_long)
        # A leap that has been borne out is made in full.
        is_cleared = too_short & (high == jnp.inf) & (share * factor > _LEAST_RESPONSE)
        wanted = jnp.where(is_cleared, 1, share * factor)
        wanted = jnp.where((low < wanted) & (wanted < high), wanted, jnp.sqrt(low) * jnp.sqrt(high))
        is_off = (too_long | overflows | leaps | too_short) & (high > _NARROW * low)
        return jnp.where(is_plain & is_off, jnp.fmin(wanted, 1), share), low, high


def _wipes_out(old: Point, new: Point) -> Array:
    return vec.norm(new.residual) < _LOST * vec.norm(old.residual)

"""Shortens a step that overshoots its fixed point so far that its own loop would explode.

What is accelerated is then x + share · (step(x) − x). A point's `residual` is that map's, while
its `error` stays the step's own.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.anderson import VERIFY, Anderson, AndersonMemory
from jax_ngmres._accelerate.pace import Pace
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._method import Step

_MOST_RESPONSE = 16  # of a step that is left whole, since recombination alone copes with that
_LEAST_RESPONSE = 0.25  # of a damped one, which is kept within that factor of 1
_MOST_CHANGE = 100  # of the share at one time, since far out a step may be far from linear
_LEAST_SHARE = 1e-30


def damped(layout: Layout, z: Vector, point: Point, share: Array) -> Point:
    """`point` is the step's output for `z`."""
    move = vec.scale(share, point.residual)
    x = vec.select(share < 1, layout.round(vec.add(z, move)), point.x)
    return point._replace(x=x, grad=move)


@dataclasses.dataclass(frozen=True)
class Damped:
    inner: Anderson
    start: Vector  # the first input, which is lost in the rounding of a huge first output

    @property
    def _monotone(self) -> bool:
        return self.inner._monotone

    def _init(self, objective: Objective, point: Point) -> AndersonMemory:
        return self.inner._init(objective, point)

    def _resume(self, point: Point, memory: AndersonMemory) -> AndersonMemory:
        return memory

    def _step(
        self, objective: Objective, old: Point, memory: AndersonMemory, budget: Array
    ) -> Step:
        share, layout = memory.pace.share, objective.layout

        def apply(z: Vector, carried: PyTree) -> Point:
            return damped(layout, z, self.inner.apply(z, carried), share)

        step = dataclasses.replace(self.inner, apply=apply)._step(objective, old, memory, budget)

        factor, kept = self._factor(layout, old, step, memory), step.memory
        before, is_first = old.residual, vec.largest(memory.momentum) == 0
        z = vec.select(is_first, self.start, vec.subtract(old.x, before))
        move = vec.scale(factor, before)
        again = old._replace(x=layout.round(vec.add(z, move)), grad=move)
        new_share = jnp.where(factor >= 1 / share, 1, share * factor)
        pace = Pace.at(again)._replace(share=new_share, rise=kept.pace.rise)
        # The overshoot that is taken back must not count as distance travelled.
        undone = vec.scale(~is_first, vec.subtract(again.x, old.x))

        changes = factor != 1
        point, momentum, plan, pace = vec.select(
            changes,
            (again, vec.add(memory.momentum, undone), jnp.int32(VERIFY), pace),
            (step.point, kept.momentum, kept.plan, kept.pace),
        )
        # A new share counts as a step, so that the budget bounds them, but proves nothing.
        return step._replace(
            point=point,
            memory=kept._replace(
                window=kept.window.cleared(changes), momentum=momentum, plan=plan, pace=pace
            ),
            length=jnp.maximum(step.length, changes),
            moved=step.moved | changes,
            stuck=step.stuck & ~changes,
        )

    def _factor(self, layout: Layout, old: Point, step: Step, memory: AndersonMemory) -> Array:
        """For the share: it is right if a plain step changes its residual by about itself."""
        share, size = memory.pace.share, vec.norm(old.residual)
        change = vec.subtract(step.point.residual, old.residual)
        response, is_plain = vec.norm(change) / size, (step.length == 0) & (size > 0)
        # Along the residual only, since entries in different units may pass on any multiple.
        along = response * abs(vec.cosine(change, old.residual))
        too_long = along > jnp.where(share < 1, 1 / _LEAST_RESPONSE, _MOST_RESPONSE)
        if self.inner.has_loss:
            too_long &= ~(step.point.value <= old.value)
        # Left too short, the step would seem to have converged anywhere.
        too_short = (share < 1) & (response < _LEAST_RESPONSE) & ~step.stuck
        factor = jnp.where(
            too_long | too_short, jnp.clip(1 / response, 1 / _MOST_CHANGE, _MOST_CHANGE), 1
        )
        # A NaN may be an overflow, but not in a step that has been sound at its full length.
        is_suspect = (vec.largest(memory.momentum) == 0) | (share < 1)
        moves = (vec.largest(old.residual) > layout.eps * vec.largest(old.x)) & (
            share > _LEAST_SHARE
        )
        factor = jnp.where(step.stuck & is_suspect & moves, 1 / _MOST_CHANGE, factor)
        return jnp.where(is_plain, jnp.minimum(factor, 1 / share), 1)

"""Recombination for an iteration without gradients: Anderson's form of Step II.

A `Point` here is an output x of the step, with the residual x − (the input that gave it).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window.least_squares import Window
from jax_ngmres.methods._method import Step

# What to try next. Each rejection moves one down the list. Numbers past the end count
# down the plain steps of a warm-up.
RECOMBINE, MOMENTUM, RESTART, VERIFY = range(4)


def extrapolation(window: Window, residual: Vector) -> tuple[Vector, Array]:
    """The least-squares move from the step's output, and whether it points with the step.

    One that points back is heading for a saddle or an unstable fixed point.
    """
    move = window.recombine(residual)
    direction = vec.scale(vec.inverse_or_zero(vec.largest(residual)), residual)
    return move, vec.dot(vec.add(move, residual), direction) > 0


class AndersonMemory(NamedTuple):
    window: Window
    momentum: Vector  # the difference of the last two accepted outputs
    positive: Array  # for each leaf, whether no output has had a negative entry
    plan: Array

    def verifying(self, condition: Array) -> "AndersonMemory":
        """Makes the next step a plain one, whose residual can prove convergence."""
        return self._replace(plan=jnp.where(condition, VERIFY, self.plan))


@dataclasses.dataclass(frozen=True)
class Anderson:
    """Extrapolates, applies the step there, and keeps the output if it is better.

    Judging outputs means that the loss is only ever asked about points that the step vouches for.
    """

    apply: Callable[[Vector, PyTree], Point]
    window: int
    has_loss: bool
    keep_positive: bool
    warm_up: int
    _monotone: bool

    def _init(self, objective: Objective, point: Point) -> AndersonMemory:
        window, positive = Window.empty(point.x, self.window), self._positive(objective, point)
        return AndersonMemory(
            window, vec.zeros_like(point.x), positive, jnp.int32(VERIFY + self.warm_up)
        )

    def _resume(self, point: Point, memory: AndersonMemory) -> AndersonMemory:
        return memory

    def _step(
        self, objective: Objective, point: Point, memory: AndersonMemory, budget: Array
    ) -> Step:
        window, momentum, positive, plan = memory
        move, forward = extrapolation(window, point.residual)
        plan = jnp.where((plan == RECOMBINE) & ~forward, MOMENTUM, plan)
        plain = plan >= RESTART
        z = vec.add(point.x, vec.select(plan == RECOMBINE, move, momentum))
        if self.keep_positive:
            z = _stay_positive(objective.layout, point.x, z, positive)
        trial = self.apply(vec.select(plain, point.x, objective.layout.round(z)), point.aux)

        # Where the loss cannot tell the two apart, the residual does.
        rise, noise = trial.value - point.value, objective.noise(point.value)
        better = (rise < -noise) | (
            (rise <= noise) & (vec.norm(trial.residual) < vec.norm(point.residual))
        )
        if not self.has_loss:
            # Leaving a plateau, the residual grows while the step still points our way.
            onward = vec.cosine(trial.residual, vec.subtract(z, point.x)) > 0
            better |= onward & (trial.value < 2 * point.value)
        accept = trial.finite & (plain | better)

        # A rejected trial still teaches the window something about the step.
        difference = vec.subtract(trial.x, point.x)
        change = vec.subtract(trial.residual, point.residual)
        measurable = objective.scales.relative(change, point.x) > objective.layout.eps
        window = window.cleared(plan == RESTART).advance()
        window = window.with_newest(difference, vec.scale(measurable, change))
        new = vec.select(accept, trial, point)
        following = jnp.where(accept, RECOMBINE, jnp.minimum(plan + 1, RESTART))
        memory = AndersonMemory(
            window,
            vec.select(accept, difference, momentum),
            positive & self._positive(objective, new),
            jnp.where(plan > VERIFY, plan - 1, following),
        )
        length = jnp.where(plain, 0, 1).astype(point.error.dtype)
        return Step(new, memory, jnp.int32(1), length, accept, plan == RESTART, plain & ~accept)

    def _positive(self, objective: Objective, point: Point) -> Array:
        layout = objective.layout
        if not self.keep_positive:
            return jnp.zeros(len(layout.dtypes), bool)
        leaves = zip(layout.split(point.x), layout.dtypes, strict=True)
        return jnp.stack([(jnp.min(leaf) >= 0) & (dtype.kind != "c") for leaf, dtype in leaves])


@dataclasses.dataclass(frozen=True)
class Plain:
    """The iteration as it is."""

    apply: Callable[[Vector, PyTree], Point]
    _monotone: bool

    def _init(self, objective: Objective, point: Point) -> None:
        return None

    def _resume(self, point: Point, memory: None) -> None:
        return memory

    def _step(self, objective: Objective, point: Point, memory: None, budget: Array) -> Step:
        trial = self.apply(point.x, point.aux)
        new, length = vec.select(trial.finite, trial, point), jnp.zeros_like(point.error)
        return Step(
            new, memory, jnp.int32(1), length, trial.finite, jnp.bool_(False), ~trial.finite
        )


def _stay_positive(layout: Layout, x: Vector, z: Vector, positive: Array) -> Vector:
    """Holds back entries that would near zero, in leaves that the step keeps non-negative.

    Multiplicative updates never undo a change of sign, and take very long to revive a tiny
    entry. The leaf's sum is put back, since a step may rely on being given it.
    """

    def guard(x: Array, z: Array, positive: Array) -> Array:
        least = jnp.maximum(0.1 * x, jnp.minimum(x, 1e-3 * jnp.mean(x)))
        bounded = jnp.where(z < least, x, z)
        ratio = jnp.sum(z) / jnp.sum(bounded)
        return jnp.where(positive, jnp.where(ratio > 0.5, ratio, 1) * bounded, z)

    return layout.join(list(map(guard, layout.split(x), layout.split(z), positive)))

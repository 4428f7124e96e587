"""Acceleration of an iteration without gradients: extrapolate, apply the step there, and judge.

A `Point` here is an output x of the step, with the residual x − (the input that gave it).
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.pace import Pace, Trial
from jax_ngmres._accelerate.positive import Sprouts, reflected, signs_of
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window import flow
from jax_ngmres._window.least_squares import Window
from jax_ngmres.methods._stepper import Step, WholeSteps


class Next(enum.IntEnum):
    """What to try. The numbers are stored."""

    LIFT = -1  # entries that may be stuck near zero; if there are none, as PLAIN
    RECOMBINE = 0
    RETRY = 1  # after a rejection
    RESTART = 2  # after two: a plain step, which forgets the older half of the window
    PLAIN = 3  # the only kind of step whose residual can prove convergence


class Advice(NamedTuple):
    """From the stopping rule."""

    seems_at_rest: Array
    wants_plain_step: Array


Apply = Callable[[Vector, PyTree], Point]


class AndersonMemory(NamedTuple):
    window: Window
    momentum: Vector  # the sum of the accepted moves
    positive: Array  # for each leaf, whether no output has had a negative entry
    plan: Array  # a `Next`
    pace: Any = None  # the default is for pickles of format 1


@dataclasses.dataclass(frozen=True)
class Anderson(WholeSteps):
    """Judging outputs means that the loss is only asked about points that the step vouches for."""

    apply: Apply
    window: int
    has_loss: bool
    keep_positive: bool
    _monotone: bool

    def _init(self, objective: Objective, point: Point) -> AndersonMemory:
        positive = signs_of(objective.layout, point.x) & self.keep_positive
        window, plan = flow.empty(point.x, self.window), jnp.int32(Next.PLAIN.value)
        return AndersonMemory(window, vec.zeros_like(point.x), positive, plan, Pace.at(point))

    def _advised(self, memory: AndersonMemory, advice: Advice) -> AndersonMemory:
        plan = jnp.where(advice.wants_plain_step, Next.PLAIN.value, memory.plan)
        return memory._replace(
            plan=jnp.where(advice.seems_at_rest & (plan != Next.PLAIN.value), Next.LIFT.value, plan)
        )

    def _step(
        self, objective: Objective, old: Point, memory: AndersonMemory, budget: Array
    ) -> Step:
        (window, momentum, positive, plan, pace), layout = memory, objective.layout
        recombines, lifts = (
            (plan == Next.RECOMBINE.value) | (plan == Next.RETRY.value),
            jnp.bool_(False),
        )
        move, horizon = flow.extrapolation(
            window, old.residual, pace.horizon, pace.farthest, recombines
        )
        z, pace = vec.add(old.x, move), pace._replace(horizon=horizon)
        if self.keep_positive:
            sprouts = Sprouts.of(layout, old, positive)
            lifts = (plan == Next.LIFT.value) & sprouts.exist
            z = vec.select(
                lifts, vec.add(old.x, sprouts.lift), reflected(layout, old.x, z, positive)
            )
        plain = ~recombines & ~lifts
        new = self.apply(vec.select(plain, old.x, layout.round(z)), old.aux)

        difference, change = vec.subtract(new.x, old.x), vec.subtract(new.residual, old.residual)
        trial = Trial(old, new, vec.subtract(difference, change))
        noise = objective.noise(old.value) if self.has_loss else None
        better = pace.approves(trial, noise)
        if self.keep_positive:
            revives = sprouts.still_grow(new) & (noise is None or pace.allows_loss(trial, noise))
            better = jnp.where(lifts, revives, better)
        accept = new.finite & (plain | better)

        # A rejected trial still teaches the window something about the step.
        window = window._replace(size=window.size >> (plan == Next.RESTART.value)).cleared(
            lifts & accept
        )
        fallback = jnp.where(
            lifts,
            Next.PLAIN.value,
            jnp.where(plan == Next.RECOMBINE.value, Next.RETRY.value, Next.RESTART.value),
        )
        point = vec.select(accept, new, old)
        momentum = vec.select(accept, vec.add(momentum, difference), momentum)
        further = vec.norm(momentum) > 1.01 * pace.farthest
        pace = pace._replace(farthest=jnp.where(further, vec.norm(momentum), pace.farthest))
        memory = AndersonMemory(
            flow.extended(window, difference, change),
            momentum,
            positive & signs_of(layout, point.x) if self.keep_positive else positive,
            jnp.where(accept, Next.RECOMBINE.value, fallback).astype(jnp.int32),
            pace.after(trial, accept, ~recombines, noise),
        )
        length = jnp.where(plain, 0, 1).astype(point.error.dtype)
        outcome = accept, plan == Next.RESTART.value, plain & ~accept
        return Step(point, memory, jnp.int32(1), length, *outcome, got_further=further)


@dataclasses.dataclass(frozen=True)
class Plain(WholeSteps):
    """The iteration as it is, for a step that always lowers its loss."""

    apply: Apply
    _monotone = True

    def _init(self, objective: Objective, point: Point) -> None:
        return None

    def _step(self, objective: Objective, point: Point, memory: None, budget: Array) -> Step:
        trial = self.apply(point.x, point.aux)
        new, length = vec.select(trial.finite, trial, point), jnp.zeros_like(point.error)
        return Step(
            new, memory, jnp.int32(1), length, trial.finite, jnp.bool_(False), ~trial.finite
        )

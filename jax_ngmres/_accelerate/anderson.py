"""Acceleration of an iteration without gradients: extrapolate, apply the step there, and judge.

A `Point` here is an output x of the step, with the residual x − (the input that gave it).
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate import damping
from jax_ngmres._accelerate.clock import Clock, within_reason
from jax_ngmres._accelerate.damping import Bracket, Situation
from jax_ngmres._accelerate.decision import Attempt, Decision, Next, amended, decided
from jax_ngmres._accelerate.pace import Pace
from jax_ngmres._accelerate.positive import (
    Multiplicative,
    feasible_share,
    lift_for,
    reflected,
    signs_of,
    still_grow,
    thinned,
)
from jax_ngmres._accelerate.schedule import Schedule, revised
from jax_ngmres._accelerate.stopping import Advice, Evidence
from jax_ngmres._accelerate.stride import Apply, Stride
from jax_ngmres._accelerate.trial import Trial
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import computed_once, lockstep_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window import flow
from jax_ngmres._window.least_squares import Window
from jax_ngmres.methods._stepper import Step, WholeSteps

_MOST_OF_IT = 0.9  # of a trial. One that may go so far is not worth a test of the step
LOOP = functools.partial(lockstep_loop, in_place=Window)


class AndersonMemory(NamedTuple):
    """The part that is stored."""

    window: Window
    momentum: Vector  # the sum of the accepted moves
    positive: Array  # for each leaf, whether no output has had a negative entry
    plan: Array  # a `Next`
    pace: Pace


class Workspace(NamedTuple):
    memory: AndersonMemory
    target: Array  # the window's input moves times the residual, over `_residual_size`
    clock: Clock
    bracket: Bracket
    multiplicative: Multiplicative
    is_first: Array  # no step has been kept yet
    multiple: Array  # see `schedule`
    num_measured: Array  # calls that ended a leg. Only those evaluate the loss


class Proposal(NamedTuple):
    z: Vector  # the input
    attempt: Attempt
    horizon: Array
    lapse: Array  # of the clock
    lift: Vector | None
    worth: Array  # how many plain steps the recombination is long


@dataclasses.dataclass(frozen=True)
class Anderson(WholeSteps):
    """Judging outputs means that the loss is only asked about points that the step vouches for."""

    apply: Apply
    window: int
    has_loss: bool
    start_size: Array  # its largest entry. The iterates' own may be one that they blew up to
    # The first input of a user's step, which may need damping and may rely on positive entries.
    # It is kept since it is lost in the rounding of a huge first output. None for a CP sweep.
    start: Vector | None
    schedule: Schedule | None = None  # None if each step is one call
    opening: Stride | None = None  # the first stride, if it has been taken already

    @property
    def _monotone(self) -> bool:
        return self.start is None

    def _init(self, objective: Objective, point: Point) -> Workspace:
        positive = signs_of(objective.layout, point.x) & (self.start is not None)
        window, plan = flow.empty(point.x, self.window), jnp.int32(Next.PLAIN)
        memory = AndersonMemory(window, vec.zeros_like(point.x), positive, plan, Pace.at(point))
        blanks = Clock.blank(window), Bracket.blank(point.error), Multiplicative.unknown(positive)
        return Workspace(
            memory, window.scales, *blanks, jnp.bool_(True), jnp.int32(0), jnp.int32(0)
        )

    def _resume(self, point: Point, memory: AndersonMemory) -> Workspace:
        target = flow.target_of(memory.window, _direction(point, memory.pace))
        unknown = Multiplicative.unknown(memory.positive)
        blanks = Clock.blank(memory.window), Bracket.blank(point.error), unknown
        is_first = vec.largest(memory.momentum) == 0
        return Workspace(memory, target, *blanks, is_first, jnp.int32(0), jnp.int32(0))

    def _stored(self, work: Workspace) -> AndersonMemory:
        return work.memory

    def _advised(self, work: Workspace, advice: Advice) -> Workspace:
        plan = jnp.where(advice.wants_plain_step, jnp.int32(Next.PLAIN), work.memory.plan)
        may_lift = advice.seems_at_rest & (plan != Next.PLAIN.value)
        plan = jnp.where(may_lift, jnp.int32(Next.LIFT), plan)
        return work._replace(memory=work.memory._replace(plan=plan))

    def _step(self, objective: Objective, old: Point, work: Workspace, budget: Array) -> Step:
        memory, layout = work.memory, objective.layout
        proposal = self._propose(layout, old, work)
        stride = self._stride(old, work, proposal, budget)
        new, old_input = stride.point, vec.subtract(old.x, old.residual)
        extra = (stride.calls - 1).astype(old.error.dtype)
        multiplicative, tests = work.multiplicative, proposal.attempt.tests
        if self.start is not None:
            shown = Multiplicative.shown_by(layout, old.x, proposal.z, new.x)
            multiplicative = vec.select(tests, shown, multiplicative)
            new = damping.relaxed(layout, proposal.z, new, memory.pace.share)
            old_input = vec.select(work.is_first, self.start, old_input)
        horizon = proposal.horizon + extra
        trial = Trial.of(old, new, old_input, memory.momentum, horizon, self.start_size)
        trial = computed_once(trial._replace(calls=1 + extra))
        decision, bracket = self._decide(objective, old, work, proposal, new, trial, stride)
        lapse = within_reason(proposal.lapse + extra, trial, layout.eps)
        pair_size = jnp.where(decision.remakes | tests, 0, trial.pair_size)
        decision, bracket, lapse, pair_size = computed_once((decision, bracket, lapse, pair_size))

        point, positive = vec.select(decision.accepts, new, old), memory.positive
        moved = decision.accepts | decision.remakes  # so that the budget bounds the revisions
        if self.start is not None:
            move = vec.scale(decision.pace.share / memory.pace.share, old.residual)
            again = old._replace(x=layout.round(vec.add(old_input, move)), grad=move)
            point = vec.select(decision.remakes, again, point)
            positive &= signs_of(layout, new.x) | ~moved
        # An overshoot that is taken back must not count as distance travelled.
        is_first = work.is_first & ~decision.accepts
        momentum = vec.add(memory.momentum, vec.scale(~is_first, vec.subtract(point.x, old.x)))

        # A rejected trial still teaches the window something about the step.
        differences = vec.subtract(new.x, old.x), vec.subtract(new.residual, old.residual)
        pair, direction = flow.Pair(*differences, pair_size), _direction(point, decision.pace)
        window, target = flow.extended(
            memory.window, decision.pairs_kept, pair, direction, wanted=budget > 0
        )
        clock = work.clock.after(lapse, decision.accepts, decision.remakes, window)
        kept = AndersonMemory(window, momentum, positive, decision.plan, decision.pace)
        evidence = Evidence.of(trial.relative, trial.turns, decision.accepts, decision.can_prove)
        evidence = evidence._replace(
            got_further=decision.pace.farthest > memory.pace.farthest,
            share=memory.pace.share,
            source=self.schedule and stride.before,
            is_stride=stride.calls > 1,
        )
        if self.start is not None:  # a sweep's spare components may wander, and that is no failure
            evidence = evidence._replace(time=abs(clock.time))
        multiple = self._multiple(work, proposal, stride, trial, decision.accepts)
        counts = multiple, work.num_measured + stride.legs
        return Step(
            point,
            Workspace(kept, target, clock, bracket, multiplicative, is_first, *counts),
            num_evals=stride.calls,
            length=(~proposal.attempt.is_plain).astype(point.error.dtype),
            moved=moved,
            restarted=memory.plan == Next.RESTART.value,
            stuck=proposal.attempt.is_plain & ~moved,
            evidence=evidence,
        )

    def _stride(self, old: Point, work: Workspace, proposal: Proposal, budget: Array) -> Stride:
        if self.schedule is None:
            return Stride.of_one_call(old, self.apply(proposal.z, old.aux))
        attempt, plan = proposal.attempt, work.memory.plan
        is_check = ~work.is_first & ((plan == Next.PLAIN.value) | (plan == Next.LIFT.value))
        is_alone = is_check | attempt.tests | (work.memory.pace.share < 1)
        most = jnp.where(is_alone, jnp.minimum(budget, 1), budget)
        limits = self.schedule.limits(work.multiple, work.is_first, most)
        stride = Stride.begun(old, proposal.z, limits)
        if self.opening is not None:
            stride = vec.select(work.num_measured == 0, self.opening, stride)
        return stride.finished(self.apply, self.schedule.excess, attempt.is_plain, limits)

    def _multiple(
        self, work: Workspace, proposal: Proposal, stride: Stride, trial: Trial, is_kept: Array
    ) -> Array:
        if self.schedule is None:
            return work.multiple
        pays = is_kept & self.schedule.pays(proposal.worth, trial.old_residual, stride)
        return revised(work.multiple, stride, proposal.attempt.recombines, pays, work.is_first)

    def _propose(self, layout: Layout, old: Point, work: Workspace) -> Proposal:
        window, _, positive, plan, pace = work.memory
        recombines = (plan == Next.RECOMBINE.value) | (plan == Next.RETRY.value)
        weights, horizon = flow.extrapolation(
            window, work.target, pace.horizon, pace.farthest, recombines
        )
        size = _residual_size(old, pace)
        weights *= size
        move, lapse = flow.combination(window, weights), work.clock.lapse(weights)
        attempt = Attempt(plan, recombines, jnp.zeros_like(recombines))
        if self.start is None:
            z, worth = layout.round(vec.add(old.x, move)), vec.largest(move) / size
            return Proposal(z, attempt, horizon, lapse, None, worth)

        share = feasible_share(layout, old.x, move, positive & ~work.multiplicative.leaves)
        tests = recombines & (share < _MOST_OF_IT) & ~work.multiplicative.is_known
        z = vec.add(old.x, vec.scale(share, move))
        z, lift = reflected(layout, old.x, z, positive), lift_for(layout, old, size, positive)
        highest, meant, made = vec.largests(lift, move, vec.subtract(z, old.x))
        attempt = attempt._replace(lifts=(plan == Next.LIFT.value) & (highest > 0), tests=tests)
        inputs = [
            (tests, thinned(layout, old.x, positive)),
            (recombines, z),
            (attempt.lifts, vec.add(old.x, lift)),
        ]
        z = vec.first_of(inputs, otherwise=old.x)
        lapse *= jnp.fmin(made / meant, 1)
        return Proposal(layout.round(z), attempt, horizon, lapse, lift, made / size)

    def _decide(
        self,
        objective: Objective,
        old: Point,
        work: Workspace,
        proposal: Proposal,
        new: Point,
        trial: Trial,
        stride: Stride,
    ) -> tuple[Decision, Bracket]:
        attempt, pace = proposal.attempt, work.memory.pace._replace(horizon=proposal.horizon)
        noise = objective.noise(old.value) if self.has_loss else None
        revives = attempt.lifts if proposal.lift is None else still_grow(proposal.lift, new)
        decision = decided(attempt, trial, pace, work.memory.window.size, noise, revives)
        is_single = stride.calls == 1
        if self.schedule is not None:
            proves = decision.accepts & stride.is_settled(objective.layout, work.memory.positive)
            # The first trial looks as many steps ahead, however many calls a step is.
            horizon = decision.pace.horizon * jnp.where(work.is_first, trial.calls, 1)
            decision = decision._replace(
                can_prove=jnp.where(is_single, decision.can_prove, proves),
                pace=decision.pace._replace(horizon=horizon),
                pairs_kept=self.schedule.pairs_kept(decision.pairs_kept, work.multiple, stride),
            )
        if self.start is None:
            return decision, work.bracket
        lowers_loss = (trial.rise <= 0) & self.has_loss
        is_plain = attempt.is_plain & is_single
        situation = Situation(is_plain, work.is_first, lowers_loss, objective.layout.eps)
        revision = damping.revised(pace.share, work.bracket, trial, situation)
        return amended(decision, revision, trial), revision.bracket


def _residual_size(point: Point, pace: Pace) -> Array:
    return point.error * pace.share + jnp.finfo(point.error.dtype).tiny


def _direction(point: Point, pace: Pace) -> Vector:
    return vec.scale(1 / _residual_size(point, pace), point.residual)

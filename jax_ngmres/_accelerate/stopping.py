"""When `accelerate` stops, and whether that is a success.

Residuals are measured entry by entry, relative to x. A success passes two tests:

1. A plain step moves x by no more than the tolerance.
2. That residual, kept up for all the time on the `clock`, would not have brought x here. A drift
   passes the first test once x is large enough, and never passes this one.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.clock import slack
from jax_ngmres._accelerate.trial import Relative, shares
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._solve.rule import Rule, Verdict, first_status
from jax_ngmres._solve.state import Records
from jax_ngmres._solve.status import Status
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._stepper import Step

_PATIENCE = 30  # attempts without a record, after which a solve is idle
_LAST_PATIENCE = 5 * _PATIENCE  # a plateau can be long
_CHECK_EVERY = 8  # attempts, while idle, so that there are plain steps to judge by
_CLEAR_FALL = 100  # of a residual. One that has not fallen so may be that of a very short step
_NOISE_MARGIN = 100  # times the tolerance


class Evidence(NamedTuple):
    """From the method, about its latest point."""

    relative: Array  # the residual, entry by entry; infinite if the trial was not kept
    is_plain: Array  # the point is the step's own output for the one before
    turns: Array  # the residual, by more than 60 degrees
    has_grown: Array  # some entry has doubled since the start
    got_further: Array  # from the start than ever before
    share: Array  # the relaxation factor
    time: Array  # on the clock
    source: Point | None = None  # the point's input, if the step took several calls to get there
    is_stride: Array | bool = False

    @classmethod
    def of(cls, sizes: Relative, turns: Array, accepted: Array, can_prove: Array) -> "Evidence":
        """For a method with no damping and no clock."""
        relative = jnp.where(accepted, sizes.residual, jnp.inf)
        has_grown, one = accepted & sizes.has_grown, jnp.ones_like(relative)
        return cls(relative, can_prove, turns, has_grown, jnp.bool_(False), one, 0 * one)

    def may_drift(self, relative: Array | float, eps: float) -> Array:
        """Whether a residual of this size, and its rounding error, could account for x."""
        return self.has_grown & ((relative + eps) * self.time > 1 / slack(eps))


class Advice(NamedTuple):
    """To the method."""

    seems_at_rest: Array
    wants_plain_step: Array


class Reading(NamedTuple):
    """What one attempt has shown."""

    old: Point
    new: Point
    eps: float
    relative: Array  # the residual of the user's own step, entry by entry
    is_plain: Array
    is_idle: Array
    is_noise: Array  # the residual is small, and points anywhere
    meets_tolerance: Array


@dataclasses.dataclass(frozen=True)
class SmallResidual(Rule):
    """A plain step from the returned point moves it by no more than the tolerance."""

    tol: Array | None
    value_is_of_output: bool

    def holds_at_start(self, error: Array) -> Array:
        return jnp.bool_(False)  # the first residual is the start's, not its output's

    def most_noise(self, eps: float) -> float:
        """The largest relative residual that is put down to the step's rounding."""
        return max(tolerance(eps), min(_NOISE_MARGIN * tolerance(eps), 1e-4))

    def excess(self, point: Point, start_size: Array, eps: float) -> Array:
        """The residual, in units of the tolerance."""
        if self.tol is not None:
            return point.error / (self.tol + jnp.finfo(point.error.dtype).tiny)
        size = jnp.maximum(start_size, vec.largest(point.x))
        return vec.largest(shares(point.residual, point.x, size)) / tolerance(eps)

    def is_at_rest(self, seen: Reading) -> Array:
        """By default, with no `tol`."""
        return seen.meets_tolerance | seen.is_noise

    def judge(
        self, objective: Objective, old: Point, step: Step, records: Records, budget: Array
    ) -> Verdict:
        new, eps, evidence = step.point, objective.layout.eps, step.evidence
        if evidence.source is not None:
            old = vec.select(evidence.is_stride, evidence.source, old)
        records = records.after(objective, new)
        # On a long way the residual need not fall.
        records = records._replace(idle_for=records.idle_for * ~evidence.got_further)
        is_plain, is_idle = evidence.is_plain, records.out_of_patience(_PATIENCE)
        # On a plateau the residual may grow for long, but unlike noise it keeps its direction.
        wanders = is_plain & is_idle & evidence.turns
        relative = _of_the_whole_step(evidence, eps)
        is_noise = wanders & (relative <= self.most_noise(eps))
        has_fallen = new.error <= (1 / _CLEAR_FALL) * records.greatest_error
        is_within = relative <= jnp.where(has_fallen | is_idle, tolerance(eps), eps)
        seen = Reading(old, new, eps, relative, is_plain, is_idle, is_noise, is_within)
        drifts = evidence.may_drift(evidence.relative, eps)
        is_small = self.is_at_rest(seen) & ~drifts if self.tol is None else new.error <= self.tol

        converged = is_small & is_plain
        is_at_limit = is_noise | (is_plain & is_idle & (relative <= eps))
        status = first_status(
            (step.stuck, Status.NON_FINITE),
            # Far enough out, x + 1 rounds to x. That is no fixed point.
            (evidence.may_drift(0, eps) | records.ran_away(), Status.DIVERGED),
            (converged, Status.CONVERGED),
            (is_at_limit & ~drifts, Status.PRECISION_LIMIT),
            (wanders & records.out_of_patience(_LAST_PATIENCE), Status.STALLED),
        )
        # The residual just measured belongs to the point before, so that is the answer.
        measured = new._replace(
            x=old.x, aux=old.aux, value=old.value if self.value_is_of_output else new.value
        )
        moved = step.moved & (~converged | evidence.is_stride)
        step = step._replace(point=vec.select(converged, measured, new), moved=moved)
        is_due = is_idle & (records.attempts % _CHECK_EVERY == 0)
        return Verdict(status, step, records, Advice(is_small, wants_plain_step=is_due))


def tolerance(eps: float) -> float:
    """The default, relative to each entry: ten digits, or six, or all that the dtype has."""
    return max(eps, min(8 * eps, 1e-6), 1e-10)


def _of_the_whole_step(evidence: Evidence, eps: float) -> Array:
    """The relative residual without the relaxation factor, as far as that has left it digits."""
    least_share = min(_NOISE_MARGIN * eps / tolerance(eps), 1)
    return evidence.relative / jnp.maximum(evidence.share, least_share)

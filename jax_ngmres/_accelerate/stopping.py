"""When `accelerate` stops, and whether that is a success."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.anderson import Advice
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._runtime.loops import cond
from jax_ngmres._solve.rule import Rule, Verdict, first_status
from jax_ngmres._solve.state import Records
from jax_ngmres._solve.status import Status
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._stepper import Step

_PATIENCE = 30  # attempts without a record, after which a solve is idle
_LAST_PATIENCE = 5 * _PATIENCE  # a plateau can be long
_CHECK_EVERY = 8  # attempts, while idle, so that there are plain steps to judge by
_CLEAR = 100  # times smaller, or larger, is beyond doubt


class Reading(NamedTuple):
    """What one attempt has shown."""

    old: Point
    new: Point
    eps: float
    relative: Array  # the residual, entry by entry
    is_plain: Array  # the step was the iteration's own
    is_idle: Array
    is_noise: Array  # the residual is small, and points anywhere
    meets_tolerance: Array


@dataclasses.dataclass(frozen=True)
class SmallResidual(Rule):
    """A plain step from the returned point moves it by no more than the tolerance."""

    tol: Array | None
    value_is_of_output: bool
    start_size: Array  # its largest entry. The iterates' own may be one that they blew up to

    def holds_at_start(self, error: Array) -> Array:
        return jnp.bool_(False)  # the first residual is the start's, not its output's

    def most_noise(self, eps: float) -> float:
        """The largest relative residual that is put down to the step's rounding."""
        return max(_tolerance(eps), min(_CLEAR * _tolerance(eps), 1e-4))

    def is_at_rest(self, seen: Reading) -> Array:
        """By default, with no `tol`."""
        return seen.meets_tolerance | seen.is_noise

    def judge(
        self, objective: Objective, old: Point, step: Step, records: Records, budget: Array
    ) -> Verdict:
        new, eps = step.point, objective.layout.eps
        records = records.after(objective, new)
        if step.got_further is not None:  # on a long way the residual need not fall
            records = records._replace(idle_for=records.idle_for * ~step.got_further)
        is_plain = step.moved & (step.length == 0)
        is_idle = records.out_of_patience(_PATIENCE)
        # On a plateau the residual may grow for long, but unlike noise it keeps its direction.
        wanders = is_plain & cond(is_idle, lambda: _turns(old, new), lambda: is_idle)
        size, first_size = vec.largest(new.x), jnp.maximum(self.start_size, records.first_size)
        scales = records.scales._replace(size=jnp.maximum(self.start_size, size))
        relative = _relative_residual(objective, new, scales)
        # A residual that has never fallen may be a very short step, or small only beside a far x.
        has_fallen = new.error <= (1 / _CLEAR) * records.greatest_error
        relative = jnp.where(has_fallen | (size <= _CLEAR * first_size), relative, jnp.inf)
        is_noise = wanders & (relative <= self.most_noise(eps))
        is_within = relative <= jnp.where(has_fallen | is_idle, _tolerance(eps), eps)
        seen = Reading(old, new, eps, relative, is_plain, is_idle, is_noise, is_within)
        is_small = self.is_at_rest(seen) if self.tol is None else new.error <= self.tol

        converged = is_small & is_plain
        status = first_status(
            (step.stuck, Status.NON_FINITE),
            (_is_lost_in_rounding(records, eps) | records.ran_away(), Status.DIVERGED),
            (converged, Status.CONVERGED),
            (is_noise | (is_plain & is_idle & (relative <= eps)), Status.PRECISION_LIMIT),
            (wanders & records.out_of_patience(_LAST_PATIENCE), Status.STALLED),
        )
        # The residual just measured belongs to the point before, so that is the answer.
        measured = new._replace(
            x=old.x, aux=old.aux, value=old.value if self.value_is_of_output else new.value
        )
        step = step._replace(
            point=vec.select(converged, measured, new), moved=step.moved & ~converged
        )
        is_due = is_idle & (records.attempts % _CHECK_EVERY == 0)
        return Verdict(status, step, records, Advice(is_small, wants_plain_step=is_due))


def _tolerance(eps: float) -> float:
    """The default, relative to each entry: ten digits, or six, or all that the dtype has."""
    return max(eps, min(8 * eps, 1e-6), 1e-10)


def _relative_residual(objective: Objective, point: Point, scales: Scales) -> Array:
    """Of the user's own step, whose size is `error`, as far as damping has left it digits."""
    eps, taken = objective.layout.eps, objective.layout.largest(point.residual)
    share = jnp.where(taken < point.error, taken / point.error, 1)
    relative = scales.relative(point.residual, point.x)
    return relative / jnp.maximum(share, min(_CLEAR * eps / _tolerance(eps), 1))


def _is_lost_in_rounding(records: Records, eps: float) -> Array:
    """Far enough out, x + 1 rounds to x. That is no fixed point."""
    size = records.scales.size
    return (eps * size >= 0.1 * records.greatest_error) & (size > 10 * records.first_size)


def _turns(old: Point, new: Point) -> Array:
    return ~(vec.cosine(old.residual, new.residual) > 0.5)

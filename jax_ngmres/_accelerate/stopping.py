"""When `accelerate` stops, and whether that is a success."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.anderson import LIFT, VERIFY, AndersonMemory
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import cond
from jax_ngmres._solve.rule import Rule, Verdict, first_status
from jax_ngmres._solve.state import Records
from jax_ngmres._solve.status import Status
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._method import Step

_PATIENCE = 30  # attempts without a record, after which a solve is idle
_LAST_PATIENCE = 5 * _PATIENCE  # a plateau can be long
_CHECK_EVERY = 8  # attempts, while idle, so that there are plain steps to judge by
_CLEAR = 100  # times smaller, or larger, is beyond doubt
_NEGLIGIBLE = 1e-6  # as a share of the loss, for the square of a residual


@dataclasses.dataclass(frozen=True)
class SmallResidual(Rule):
    """A plain step from the returned point moves it by no more than the tolerance."""

    tol: Array | None
    value_is_of_output: bool
    noise_level: float | None  # the relative residual that the step's rounding may leave
    least_value: float | None  # a loss that cannot be bettered
    noise_is_rest: Array | None = None  # if false, a residual that is all noise is no success

    def holds_at_start(self, error: Array) -> Array:
        return jnp.bool_(False)  # the first residual is the start's, not its output's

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
        relative = _relative_residual(step, records, eps)
        is_noise = wanders & (relative <= max(_most_noise(eps), self.noise_level or 0))
        if self.tol is None:
            # A residual that was always this small may just be a very short step.
            has_fallen = new.error <= (1 / _CLEAR) * records.greatest_error
            is_small = relative <= jnp.where(has_fallen | is_idle, _tolerance(eps), eps)
            if self.least_value is not None:
                # After a plain step it is the point before that would be returned.
                value = jnp.where(is_plain, old.value, new.value)
                # Near an exact fit, a small residual can still be most of what is left.
                is_small &= relative**2 <= _NEGLIGIBLE * value
                is_small |= value <= self.least_value
                is_small |= _fits_to_rounding(value, new.value, is_idle, eps)
            is_small |= is_noise if self.noise_is_rest is None else is_noise & self.noise_is_rest
        else:
            is_small = new.error <= self.tol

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
        if isinstance(step.memory, AndersonMemory):
            # Only a plain step's residual can prove convergence.
            is_due = is_idle & (records.attempts % _CHECK_EVERY == 0)
            plan = jnp.where(is_due, VERIFY, step.memory.plan)
            plan = jnp.where(is_small & (plan != VERIFY), LIFT, plan)
            step = step._replace(memory=step.memory._replace(plan=plan))
        return Verdict(status, step, records)


def _fits_to_rounding(value: Array, next_value: Array, is_idle: Array, eps: float) -> Array:
    """Spare components of an exact fit wander for ever. Only rounding lets a sweep raise a loss."""
    floor = _most_noise(eps) ** 2 / 2
    return (is_idle & (value <= floor)) | ((value < next_value) & (next_value <= floor))


def _tolerance(eps: float) -> float:
    """The default, relative to each entry: ten digits, or six, or all that the dtype has."""
    return max(eps, min(8 * eps, 1e-6), 1e-10)


def _most_noise(eps: float) -> float:
    """The largest relative residual that is put down to the step's rounding."""
    return max(_tolerance(eps), min(_CLEAR * _tolerance(eps), 1e-4))


def _relative_residual(step: Step, records: Records, eps: float) -> Array:
    """Of the user's own step, as far as damping has left it digits."""
    relative = records.scales.relative(step.point.residual, step.point.x)
    if not isinstance(step.memory, AndersonMemory):
        return relative
    return relative / jnp.maximum(step.memory.pace.share, min(_CLEAR * eps / _tolerance(eps), 1))


def _is_lost_in_rounding(records: Records, eps: float) -> Array:
    """Far enough out, x + 1 rounds to x. That is no fixed point."""
    size = records.scales.size
    return (eps * size >= 0.1 * records.greatest_error) & (size > 10 * records.first_size)


def _turns(old: Point, new: Point) -> Array:
    return ~(vec.cosine(old.residual, new.residual) > 0.5)

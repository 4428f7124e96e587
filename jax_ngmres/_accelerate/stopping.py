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
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._method import Step

_PATIENCE = 30


@dataclasses.dataclass(frozen=True)
class SmallResidual(Rule):
    """A plain step from the returned point moves it by no more than the tolerance."""

    tol: Array | None
    value_is_of_output: bool
    noise_level: float | None  # the relative residual that the step's rounding may leave
    least_value: float | None  # a loss that cannot be bettered

    def holds_at_start(self, error: Array) -> Array:
        return jnp.bool_(False)  # the first residual is the start's, not its output's

    def judge(
        self, objective: Objective, old: Point, step: Step, records: Records, budget: Array
    ) -> Verdict:
        new, eps = step.point, objective.layout.eps
        records = records.after(objective, new)
        if step.got_further is not None:  # on a long way the residual need not fall
            records = records._replace(idle_for=records.idle_for * ~step.got_further)
        verified = step.moved & (step.length == 0)
        weary = records.out_of_patience(_PATIENCE)
        # On a plateau the residual may grow for long, but unlike noise it keeps its direction.
        stalled = verified & cond(weary, lambda: _turns(old.residual, new.residual), lambda: weary)
        fell = new.error <= 1e-2 * records.greatest_error
        relative = records.scales.relative(new.residual, new.x)
        rounding = max(eps, min(8 * eps, 1e-6), 1e-10)
        if isinstance(step.memory, AndersonMemory):
            # The tolerance is for the step's own residual, as far as damping has left it digits.
            relative /= jnp.maximum(step.memory.pace.share, min(100 * eps / rounding, 1))
        noisy = max(rounding, min(100 * rounding, 1e-4))
        is_noise = stalled & (relative <= max(noisy, self.noise_level or 0))
        if self.tol is None:
            # A residual that was always this small may just be a very short step.
            small = is_noise | (relative <= jnp.where(fell | weary, rounding, eps))
            if self.least_value is not None:
                # Near an exact fit, a small residual can still be most of what is left.
                small &= is_noise | (relative**2 <= 1e-6 * new.value)
                # Spare components of an exact fit wander for ever, and change nothing.
                small |= new.value <= jnp.where(weary, noisy**2 / 2, self.least_value)
        else:
            small = new.error <= self.tol

        # Far enough out, x + 1 rounds to x. That is no fixed point.
        swamped = (eps * records.scales.size >= 0.1 * records.greatest_error) & (
            records.scales.size > 10 * records.first_size
        )
        converged = small & verified
        status = first_status(
            (step.stuck, Status.NON_FINITE),
            (swamped | records.ran_away(), Status.DIVERGED),
            (converged, Status.CONVERGED),
            (is_noise | (verified & weary & (relative <= eps)), Status.PRECISION_LIMIT),
            (stalled & records.out_of_patience(5 * _PATIENCE), Status.STALLED),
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
            plan = jnp.where(weary & (records.attempts % 8 == 0), VERIFY, step.memory.plan)
            plan = jnp.where(small & (plan != VERIFY), LIFT, plan)
            step = step._replace(memory=step.memory._replace(plan=plan))
        return Verdict(status, step, records)


def _turns(before: Vector, after: Vector) -> Array:
    return ~(vec.cosine(before, after) > 0.5)

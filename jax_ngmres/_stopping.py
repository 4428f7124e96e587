"""When `minimize` stops, and whether that is a success."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jax_ngmres import _vector as vec
from jax_ngmres._driver import Rule, Verdict, first_status
from jax_ngmres._objective import Objective, Point
from jax_ngmres._probe import NUM_PROBES, is_stationary, negligible_move
from jax_ngmres._records import Records
from jax_ngmres._result import Status
from jax_ngmres.methods._method import Step

_SETTLED_STEPS = 3
_LEVEL_STEPS = 24


@dataclasses.dataclass(frozen=True)
class SmallGradient(Rule):
    """The gradient is within `tol`; or, for None, the iterates have settled where it is nil."""

    tol: Array | None
    monotone: bool

    def holds_at_start(self, error: Array) -> Array:
        return error <= (0 if self.tol is None else self.tol)

    def judge(
        self, objective: Objective, old: Point, step: Step, records: Records, budget: Array
    ) -> Verdict:
        new = step.point
        records = records.after(objective, new)
        # A method that ran out of evaluations has not shown that it is stuck.
        stalled = (step.stuck & (budget > 0)) | records.out_of_patience(15 if self.monotone else 60)
        converged = self.holds_at_start(new.error)

        if self.tol is None:
            records, settled = _count_settled(objective, old, step, records)
            # Parameters can drift along flat directions for long after the loss has levelled.
            level = records.level_for % _LEVEL_STEPS == _LEVEL_STEPS - 1
            in_doubt = ~converged | (records.attempts == 1)
            probed = (stalled | settled | level) & in_doubt & (budget >= NUM_PROBES)
            # The last step gained nothing, so it is the point before that we judge and keep.
            stationary = is_stationary(objective, old, records, probed, stalled | settled)
            step = step._replace(
                point=vec.select(stationary, old, new),
                moved=step.moved & ~stationary,
                num_evals=step.num_evals + jnp.int32(NUM_PROBES) * probed,
            )
            converged |= stationary
            stalled &= probed
            # After a false alarm, wait longer before the next.
            wait = -records.attempts // 2 - _SETTLED_STEPS
            records = records._replace(
                settled=jnp.where(probed & settled & ~stationary, wait, records.settled)
            )

        first = records.scales.first_value
        limits = jnp.finfo(objective.layout.dtype)
        huge_fall = new.value < jnp.minimum(2 * first, -(float(limits.max) ** 0.5))
        status = first_status(
            (converged & (step.point.value <= first + objective.noise(first)), Status.CONVERGED),
            (records.ran_away(), Status.DIVERGED),
            (stalled & (huge_fall | records.grew_by(1 / float(limits.eps))), Status.DIVERGED),
            (
                stalled & (records.least_error < 1e-3 * records.greatest_error),
                Status.PRECISION_LIMIT,
            ),
            (stalled, Status.STALLED),
        )
        return Verdict(status, step, records)


def _count_settled(
    objective: Objective, old: Point, step: Step, records: Records
) -> tuple[Records, Array]:
    """Counts steps that change neither the point nor the loss. One is enough at the start."""
    move = records.scales.relative(vec.subtract(step.point.x, old.x), old.x)
    level = old.value - step.point.value <= objective.noise(old.value, cancelling=True)
    negligible = level & (move <= negligible_move(objective))
    count = jnp.where(negligible, records.settled + 1, jnp.minimum(records.settled, 0))
    return records._replace(settled=count), count >= jnp.minimum(_SETTLED_STEPS, records.attempts)

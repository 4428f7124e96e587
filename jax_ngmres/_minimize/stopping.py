"""When `minimize` stops, and whether that is a success."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jax_ngmres._minimize.probe import NUM_PROBES, is_stationary, negligible_move
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._solve.result import PAUSED, RUNNING, Status
from jax_ngmres._solve.rule import Rule, Verdict, first_status
from jax_ngmres._solve.state import Records, Run
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._method import Step

_SETTLED_STEPS = 3
_LEVEL_STEPS = 24


@dataclasses.dataclass(frozen=True)
class SmallGradient(Rule):
    """The gradient is within `tol`."""

    tol: Array | float
    monotone: bool

    def holds_at_start(self, error: Array) -> Array:
        return error <= self.tol

    def judge(
        self, objective: Objective, old: Point, step: Step, records: Records, budget: Array
    ) -> Verdict:
        new = step.point
        records = records.after(objective, new)
        # A method that ran out of evaluations has not shown that it is stuck.
        stalled = (step.stuck & (budget > 0)) | records.out_of_patience(15 if self.monotone else 60)
        limits = jnp.finfo(objective.layout.dtype)
        abyss = jnp.minimum(2 * records.scales.first_value, -(float(limits.max) ** 0.5))
        fled = (new.value < abyss) | records.grew_by(1 / float(limits.eps))
        fell = new.error < 1e-3 * records.greatest_error
        status = first_status(
            ((new.error <= self.tol) & _no_worse(objective, new), Status.CONVERGED),
            (records.ran_away() | (stalled & fled), Status.DIVERGED),
            (stalled & fell, Status.PRECISION_LIMIT),
            (stalled, Status.STALLED),
        )
        return Verdict(status, step, records)


class NegligibleGradient(SmallGradient):
    """The default: once the iterates have come to rest, probes decide if the gradient is nil."""

    reviews = True

    def judge(
        self, objective: Objective, old: Point, step: Step, records: Records, budget: Array
    ) -> Verdict:
        status, step, records = super().judge(objective, old, step, records, budget)
        move = records.scales.relative(vec.subtract(step.point.x, old.x), old.x)
        no_gain = old.value - step.point.value <= objective.noise(old.value, cancelling=True)
        negligible = no_gain & (move <= negligible_move(objective))
        count = jnp.where(negligible, records.settled + 1, jnp.minimum(records.settled, 0))
        records = records._replace(settled=count)
        # If the very first step changes nothing, the start may be the answer: look at that.
        needless = negligible & (records.attempts == 1) & step.moved & (budget >= NUM_PROBES)
        step = step._replace(
            point=vec.select(needless, old, step.point), moved=step.moved & ~needless
        )
        # Parameters can drift along flat directions for long after the loss has levelled.
        level = records.level_for % _LEVEL_STEPS == _LEVEL_STEPS - 1
        pause = needless | ((status == RUNNING) & (_is_settled(records) | level))
        return Verdict(jnp.where(pause, PAUSED, status), step, records)

    def review(self, objective: Objective, run: Run, budget: Array) -> Run:
        point, records = run.state.point, run.state.records
        stalled = (run.status == Status.STALLED) | (run.status == Status.PRECISION_LIMIT)
        settled = _is_settled(records)
        probed = (stalled | (run.status == PAUSED)) & (budget >= NUM_PROBES)
        stationary = is_stationary(objective, point, records, probed, stalled | settled)
        status = first_status(
            (stationary & _no_worse(objective, point), Status.CONVERGED),
            (stalled & ~probed, Status.MAX_EVALS),
            (run.status != PAUSED, run.status),
        )
        # After a false alarm, wait longer before the next.
        wait = jnp.where(settled, -records.attempts // 2 - _SETTLED_STEPS, records.settled)
        records = records._replace(settled=jnp.where(probed, wait, records.settled))
        return run._replace(
            state=run.state._replace(records=records),
            status=status,
            num_evals=run.num_evals + jnp.int32(NUM_PROBES) * probed,
        )


def rule_for(tol: Array | None, monotone: bool) -> Rule:
    return NegligibleGradient(0.0, monotone) if tol is None else SmallGradient(tol, monotone)


def _is_settled(records: Records) -> Array:
    return records.settled >= jnp.clip(records.attempts, 1, _SETTLED_STEPS)


def _no_worse(objective: Objective, point: Point) -> Array:
    first = objective.scales.first_value
    return point.value <= first + objective.noise(first)

"""When `minimize` stops, and whether that is a success.

The default rule has one principle: a point is a minimum if nothing is left to gain but noise. It
lets the method run until it rests or is stuck, and then has `probe` measure both. If there is more
to gain, the method goes on with the curvature just measured, for as long as that lowers the loss.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._minimize import probe
from jax_ngmres._minimize.probe import Measured
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._solve.rule import Rule, Verdict, first_status
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import PAUSED, RUNNING, Status
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._method import Method, SearchingMethod
from jax_ngmres.methods._stepper import Step

_RESTING_STEPS = 3  # one or two short steps are common on the way
_STEPS_PER_ULP = 16  # steps and the jitter from rounding both grow with the condition number
_LONG_SOLVE = 200  # attempts; a fitted model is at its answer by then, however small that is
_LAST_DIGIT = 10.0  # times the noise may be left to gain, by a method that has tried twice
_STEEPEST = 0.25**2  # on a kink the gradient is at least half of its change
_SOUND_FALL = 1e-3  # of the gradient; a kink or a wrong gradient stops a solve sooner
_PATIENCE = 15  # attempts without a record; four times that for a method whose loss may rise


@dataclasses.dataclass(frozen=True)
class SmallGradient(Rule):
    """The gradient is within `tol`."""

    tol: Array | float
    method: Method

    def holds_at_start(self, error: Array) -> Array:
        return error <= self.tol

    def judge(
        self, objective: Objective, old: Point, step: Step, records: Records, budget: Array
    ) -> Verdict:
        new, records = step.point, records.after(objective, step.point)
        status = first_status(
            ((new.error <= self.tol) & _no_worse(objective, new), Status.CONVERGED),
            (records.ran_away(), Status.DIVERGED),
            (_is_stuck(self.method, step, records, budget), _why_stuck(objective, new, records)),
        )
        return Verdict(status, step, records)


class _Memo(NamedTuple):
    measured: Measured  # by the probes of the review that is under way
    last_review: Array  # the loss when the last one ended


@dataclasses.dataclass(frozen=True)
class NothingToGain(Rule):
    """The default: the iterates are at rest, and a Newton step would gain only noise."""

    method: Method
    start: Vector

    def holds_at_start(self, error: Array) -> Array:
        return error == 0

    def first_memo(self, objective: Objective, point: Point) -> _Memo:
        return _Memo(Measured.blank(objective.layout), jnp.full_like(point.value, jnp.inf))

    def judge(
        self, objective: Objective, old: Point, step: Step, records: Records, budget: Array
    ) -> Verdict:
        new, eps = step.point, objective.layout.eps
        move = self._relative_move(objective, old, new, records)
        jitter = records.attempts.astype(move.dtype) * (self.method._jitters * eps / _STEPS_PER_ULP)
        negligible = move <= jnp.maximum(probe.tolerance(objective.layout), jitter)
        resting = vec.select(negligible, records.settled + 1, jnp.minimum(records.settled, 0))
        records = records.after(objective, new)._replace(settled=resting)

        # A gradient of zero at the foot of a fall is proof enough, unless it may have underflowed.
        is_zero, faded = new.error == 0, _has_faded(old, records, move, eps)
        # If the very first step changes nothing, the start may be the answer: look at that.
        needless = negligible & (records.attempts == 1)
        is_stuck = _is_stuck(self.method, step, records, budget)
        status = first_status(
            (is_zero & ~(faded | needless) & _has_fallen(objective, new), Status.CONVERGED),
            (records.ran_away(), Status.DIVERGED),
            (is_zero | needless | is_stuck | (resting >= _RESTING_STEPS), PAUSED),
        )
        step = step._replace(
            point=vec.select(needless, old, new),
            moved=step.moved & ~needless,
            length=jnp.where(needless, 0, step.length),
        )
        return Verdict(status, step, records)

    def next_probe(self, objective: Objective, run: Run) -> probe.Probe:
        (point, _, _, records), (found, last_review) = run.state, run.memo
        is_slow = (last_review < jnp.inf) | (records.attempts > _LONG_SOLVE)
        floor = self._floor(objective, objective.projected(point), records, is_slow)
        return probe.Probe.at(objective, point, floor, found)

    def after_probe(
        self, objective: Objective, old: Run, new: Run, measured: Measured, budget: Array
    ) -> Run:
        """A paused run stays so until its last probe. It begins only if it can pay for them all."""
        point, cost, last_review = old.state.point, probe.num_probes(objective), old.memo[1]
        status = first_status(
            (old.status == PAUSED, PAUSED),
            ((new.status == PAUSED) & (budget < cost), Status.MAX_EVALS),
            (jnp.bool_(True), new.status),
        )
        going_on = status, new.state.records, _Memo(measured, last_review)
        ended = (
            *self.conclude(objective, point, old.state.records, measured, last_review),
            _Memo(Measured.blank(objective.layout), point.value),
        )
        status, records, memo = vec.select(measured.made == cost, ended, going_on)
        return new._replace(state=new.state._replace(records=records), status=status, memo=memo)

    def review(self, objective: Objective, run: Run, budget: Array) -> Run:
        assert isinstance(self.method, SearchingMethod)
        objective = objective._replace(precondition=None)  # it is a step, and no product
        point, best, memory, records = run.state
        cost, paused = probe.num_probes(objective), run.status == PAUSED
        point = point if best is None else vec.select(paused, best, point)
        probed = paused & (budget >= cost)
        first = self.next_probe(objective, run._replace(state=run.state._replace(point=point)))
        known = objective.box and self.method._diagonal(memory, point.x)
        secants, found = probe.examine(objective, point, first, probed, known)
        verdict, renewed = self.conclude(objective, point, records, found, run.memo.last_review)
        status = first_status((~paused, run.status), (~probed, Status.MAX_EVALS), (probed, verdict))

        # A whole Hessian is also worth more to a later solve than the last steps' noise.
        adopt = probed if probe.spans(objective.layout) else status == RUNNING
        memory = self.method._restart(memory, secants, adopt)
        return run._replace(
            state=State(point, best, memory, vec.select(probed, renewed, records)),
            status=status,
            num_evals=run.num_evals + jnp.int32(cost) * probed,
            memo=run.memo._replace(last_review=point.value),
        )

    def conclude(
        self,
        objective: Objective,
        point: Point,
        records: Records,
        found: Measured,
        last_review: Array,
    ) -> tuple[Array, Records]:
        """The status and the records after the last probe."""
        objective = objective._replace(measured_noise=None)  # the probes measure it afresh
        in_vain = point.value >= last_review - objective.noise(point.value)
        is_minimum = (
            (found.gain <= found.noise * jnp.where(in_vain, _LAST_DIGIT, 1.0))
            & (found.steepness <= _STEEPEST)
            & _no_worse(objective, point)
        )
        status = first_status(
            (_is_far_out(objective, point, records, is_minimum) & found.recedes, Status.DIVERGED),
            (is_minimum, Status.CONVERGED),
            (in_vain, _why_stuck(objective, point, records)),
        )
        # After a false alarm the method goes on with what was measured, and is given time.
        again = status == RUNNING
        return status, records._replace(
            settled=jnp.where(again, -(records.attempts >> 3), records.settled),
            idle_for=records.idle_for * ~again,
        )

    def _relative_move(
        self, objective: Objective, old: Point, new: Point, records: Records
    ) -> Array:
        free = objective.projected(old)
        sizes = self._floor(objective, free, records, records.attempts > _LONG_SOLVE).sizes(old.x)
        return free.share_of(vec.subtract(new.x, old.x), sizes)

    def _floor(
        self, objective: Objective, point: Point, records: Records, is_slow: Array
    ) -> probe.Floor:
        """Tiny, so that a tiny answer is found. But all of x can shrink for ever, and slowly."""
        share = probe.tolerance(objective.layout)
        unit = jnp.maximum(records.first_size, 1)
        in_use = vec.each(lambda x, g: x * jnp.sign(g), point.x, point.grad)
        has_shrunk = vec.largest(in_use) * unit < share**0.5 * records.first_size
        tends_to_zero = (has_shrunk & is_slow).astype(unit.dtype)
        return probe.Floor(self.start, jnp.maximum(0.1 * tends_to_zero / unit, share))


def rule_for(tol: Array | None, method: Method, start: Vector) -> Rule:
    return NothingToGain(method, start) if tol is None else SmallGradient(tol, method)


def _is_stuck(method: Method, step: Step, records: Records, budget: Array) -> Array:
    patience = _PATIENCE if method._monotone else 4 * _PATIENCE
    # A method that ran out of evaluations has not shown that it is stuck.
    return (step.stuck & (budget > 0)) | records.out_of_patience(patience)


def _has_faded(point: Point, records: Records, move: Array, eps: float) -> Array:
    """The gradient is below the rounding of the greatest while steps are long, or its square."""
    return point.error <= vec.select(move > eps**0.5, eps, eps**2) * records.greatest_error


def _is_far_out(objective: Objective, point: Point, records: Records, is_minimum: Array) -> Array:
    """On an asymptote the gradient underflows, or the loss sinks into its own rounding."""
    limits = jnp.finfo(objective.layout.dtype)
    has_sunk = is_minimum & (abs(point.value) < limits.eps * records.scales.first_value)
    return (point.error < limits.tiny / limits.eps) | (has_sunk & records.grew_by(10))


def _why_stuck(objective: Objective, point: Point, records: Records) -> Array:
    limits = jnp.finfo(objective.layout.dtype)
    far_below = jnp.minimum(2 * records.scales.first_value, -(float(limits.max) ** 0.5))
    return first_status(
        ((point.value < far_below) | records.grew_by(1 / float(limits.eps)), Status.DIVERGED),
        (point.error < _SOUND_FALL * records.greatest_error, Status.PRECISION_LIMIT),
        (jnp.bool_(True), Status.STALLED),
    )


def _has_fallen(objective: Objective, point: Point) -> Array:
    first = objective.scales.first_value
    return point.value < first - objective.noise(first)


def _no_worse(objective: Objective, point: Point) -> Array:
    first = objective.scales.first_value
    return point.value <= first + objective.noise(first)

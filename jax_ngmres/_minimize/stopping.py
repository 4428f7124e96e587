"""When `minimize` stops, and whether that is a success.

By default the method runs until it rests or is stuck. A *review* then has `probe` measure the loss
around the point, and `is_minimum` judges by that. If it is no minimum, the method goes on with the
curvature just measured, for as long as that lowers the loss. If it is one as far as slopes can
tell, `second_order` looks for a way down, from which the method starts afresh.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._minimize import probe, second_order
from jax_ngmres._minimize.probe import Measured, NextProbe, Origin
from jax_ngmres._minimize.second_order import Doubt, InTurns
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._solve.rule import Rule, Verdict, first_status
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import PAUSED, PROBING, RUNNING, Status
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._method import Method, SearchingMethod
from jax_ngmres.methods._stepper import Step

_RESTING_STEPS = 3  # one or two short steps are common on the way
_LONG_SOLVE = 200  # attempts; a fitted model is at its answer by then, however small that is
_LAST_DIGIT = 10.0  # times the noise may be left, by a method that has tried twice
_UNSEEN = 1e3  # times what a few probes predict may lie in the directions that they miss
_STEPS_PER_RESOLUTION = 10  # measured on chains of up to 6000 unknowns in float32
_LEVEL_SHARE = 2 / 3  # of a solve, in which a slope would have shown in the loss
_STEEPEST = 0.25**2  # on a kink the gradient is at least half of its change
_LEVEL = 0.1  # of the mean slope on the way; on an endless slope all of it is left
_STRAYED = 30  # times the least gradient so far, which noise alone may have made ten times less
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


def is_minimum(measured: Measured, allowed: Array) -> Array:
    """The three tests of a success.

    1. The predicted reduction is no more than is `allowed`.
    2. The gradient is small beside its change nearby. So this is no kink, and no plateau.
    3. The slope along the way that the solve has come is gone, by more than its rounding error
       could hide. That error grows with x, and would in the end excuse any slope.
    """
    return (
        (measured.reduction <= allowed)
        & (measured.steepness <= _STEEPEST)
        & (measured.slope_left + measured.slope_error <= _LEVEL)
    )


def _long_solve_margin(attempts: Array) -> Array:
    """How many times the reduction that the probes see may hide in flat directions."""
    return 1 + attempts // _STEPS_PER_RESOLUTION


def allowed_reduction(measured: Measured, spans: bool, value: Array, attempts: Array) -> Array:
    """The blur, if the probes span the unknowns. Otherwise theirs is only a lower bound.

    It must then be far within the noise, or within the resolution. A long solve has flat
    directions, and they can hide many times the resolution, unless the loss is itself that small.
    """
    if spans:
        return measured.blur
    has_vanished = abs(value) <= (_UNSEEN * measured.resolution).astype(value.dtype)
    hidden = jnp.where(has_vanished, 1, _long_solve_margin(attempts))
    return jnp.maximum(
        measured.noise / _UNSEEN, measured.resolution / hidden.astype(measured.noise.dtype)
    )


def _may_be_sliding(measured: Measured, records: Records) -> Array:
    """Down a direction that the probes miss, too slowly for the loss to show it yet.

    So iterates that still move get a long solve's margin on the noise too, until the loss has been
    level for most of the solve.
    """
    hidden = _long_solve_margin(records.attempts).astype(measured.noise.dtype)
    negligible = jnp.maximum(measured.noise / _UNSEEN / hidden, measured.resolution)
    is_early = records.level_for < _LEVEL_SHARE * records.attempts
    return (measured.reduction > negligible) & (records.settled == 0) & is_early


class _Reviews(NamedTuple):
    measured: Measured  # in the one that is under way
    last_value: Array  # of the loss in the last one, or infinity
    rest_needed: Array  # the negligible steps in a row that bring on the next


@dataclasses.dataclass(frozen=True)
class NothingToGain(Rule):
    """The default: the iterates are at rest, and a Newton step would gain only noise."""

    method: Method
    start: Vector
    rest_needed: Array | int = _RESTING_STEPS

    def holds_at_start(self, error: Array) -> Array:
        return error == 0

    def first_memo(self, objective: Objective, point: Point) -> _Reviews:
        never = jnp.full_like(point.value, jnp.inf)
        return _Reviews(Measured.blank(objective.layout), never, jnp.int32(_RESTING_STEPS))

    def first_search(self, objective: Objective, point: Point) -> InTurns | None:
        is_large = objective.layout.size > second_order.MOST_IN_TURNS
        return None if is_large or isinstance(self.method, SearchingMethod) else InTurns.off(point)

    def knowing(self, memo: _Reviews) -> "NothingToGain":
        return dataclasses.replace(self, rest_needed=memo.rest_needed)

    def judge(
        self, objective: Objective, old: Point, step: Step, records: Records, budget: Array
    ) -> Verdict:
        new, eps = step.point, objective.layout.eps
        move = self._relative_move(objective, old, new, records)
        negligible = move <= probe.tolerance(objective.layout)
        settled = jnp.where(negligible, records.settled + 1, 0)
        records = records.after(objective, new)._replace(settled=settled)

        # A gradient of zero at the foot of a fall is proof enough, unless it may have underflowed.
        is_zero, faded = new.error == 0, _has_faded(old, records, move, eps)
        # If the very first step changes nothing, the start may be the answer: look at that.
        needless = negligible & (records.attempts == 1)
        is_stuck = _is_stuck(self.method, step, records, budget)
        status = first_status(
            (is_zero & ~(faded | needless) & _has_fallen(objective, new), Status.CONVERGED),
            (records.ran_away(), Status.DIVERGED),
            (is_zero | needless | is_stuck | (settled >= self.rest_needed), PAUSED),
        )
        step = step._replace(
            point=vec.select(needless, old, new),
            moved=step.moved & ~needless,
            length=jnp.where(needless, 0, step.length),
        )
        return Verdict(status, step, records)

    def next_probe(self, objective: Objective, run: Run) -> NextProbe:
        point, records = run.state.point, run.state.records
        is_slow = (run.memo.last_value < jnp.inf) | (records.attempts > _LONG_SOLVE)
        origin = self._origin(objective, objective.projected(point), records, is_slow)
        return NextProbe.at(objective, point, origin, run.memo.measured)

    def after_probe(
        self, objective: Objective, old: Run, new: Run, measured: Measured, budget: Array
    ) -> Run:
        """A paused run stays so until its last probe. It begins only if it can pay for them all."""
        cost, memo = probe.num_probes(objective), old.memo._replace(measured=measured)
        status = first_status(
            (old.status == PAUSED, PAUSED),
            (old.status == PROBING, Status.CONVERGED),  # so that it goes back to `review`
            ((new.status == PAUSED) & (budget < cost), Status.MAX_EVALS),
            (jnp.bool_(True), new.status),
        )
        ended = _concluded(objective, old.state.point, old.state.records, memo)
        going_on = status, new.state.records, memo
        status, records, memo = vec.select(measured.made == cost, ended, going_on)
        return new._replace(state=new.state._replace(records=records), status=status, memo=memo)

    def review(self, objective: Objective, run: Run, budget: Array) -> Run:
        before, diagonal = run.num_evals, self.method._diagonal(run.state.memory, self.start)
        if isinstance(self.method, SearchingMethod):
            run, diagonal = self._probed(self.method, objective, run, budget)
        doubt = Doubt(objective, self.start, run.memo.measured, diagonal)
        search = second_order.searched if run.search is None else second_order.advanced
        run, has_moved = search(doubt, run, budget - (run.num_evals - before))

        # Below a saddle the method starts afresh. The gradient there is no record to beat.
        (point, best, memory, records), zero = run.state, jnp.int32(0)
        fresh = records._replace(least_error=point.error, settled=zero, idle_for=zero)
        records, memo = vec.select(
            has_moved, (fresh, self.first_memo(objective, point)), (records, run.memo)
        )
        memory = self.method._forgotten(objective, point, memory, has_moved)
        return run._replace(state=State(point, best, memory, records), memo=memo)

    def _probed(
        self, method: SearchingMethod, objective: Objective, run: Run, budget: Array
    ) -> tuple[Run, Vector]:
        """The run after all its probes, if it is paused; and their diagonal."""
        objective = objective._replace(precondition=None)  # it is a step, and no product
        point, best, memory, records = run.state
        cost, paused = probe.num_probes(objective), run.status == PAUSED
        point = point if best is None else vec.select(paused, best, point)
        probed = paused & (budget >= cost)
        first = self.next_probe(objective, run._replace(state=run.state._replace(point=point)))
        known = objective.box and method._diagonal(memory, point.x)
        secants, measured = probe.examine(objective, point, first, probed, known)
        memo = run.memo._replace(measured=measured)
        verdict, renewed, memo = _concluded(objective, point, records, memo)
        status = first_status((~paused, run.status), (~probed, Status.MAX_EVALS), (probed, verdict))

        # A whole Hessian is also worth more to a later solve than the last steps' noise.
        adopt = probed if probe.spans(objective.layout) else status == RUNNING
        memory = method._restart(memory, secants, adopt)
        run = run._replace(
            state=State(point, best, memory, vec.select(probed, renewed, records)),
            status=status,
            num_evals=run.num_evals + jnp.int32(cost) * probed,
            memo=memo,
        )
        return run, secants.diagonal

    def _relative_move(
        self, objective: Objective, old: Point, new: Point, records: Records
    ) -> Array:
        free = objective.projected(old)
        sizes = self._origin(objective, free, records, records.attempts > _LONG_SOLVE).sizes(old.x)
        return free.share_of(vec.subtract(new.x, old.x), sizes)

    def _origin(
        self, objective: Objective, point: Point, records: Records, is_slow: Array
    ) -> Origin:
        """Its share is tiny, so that a tiny answer is found.

        But where the answer is 0, x has no digits to settle, and can shrink for ever. A slow solve
        whose x has all shrunk is therefore measured against a tenth of its start.
        """
        share = probe.tolerance(objective.layout)
        unit = jnp.maximum(records.first_size, 1)
        in_use = vec.each(lambda x, g: x * jnp.sign(g), point.x, point.grad)
        has_shrunk = vec.largest(in_use) * unit < share**0.5 * records.first_size
        tends_to_zero = (has_shrunk & is_slow).astype(unit.dtype)
        # An entry may have shrunk only because another, which multiplies it, has grown.
        growth = jnp.maximum(records.scales.size / unit, 1)
        share_of_start = jnp.maximum(0.1 * tends_to_zero / unit, share / growth)
        return Origin(self.start, share_of_start, records.first_size)


def rule_for(tol: Array | None, method: Method, start: Vector) -> Rule:
    return NothingToGain(method, start) if tol is None else SmallGradient(tol, method)


def _concluded(
    objective: Objective, point: Point, records: Records, reviews: _Reviews
) -> tuple[Array, Records, _Reviews]:
    """What follows a review's last probe."""
    objective = objective._replace(measured_noise=None)  # the probes measure it afresh
    measured, layout = reviews.measured, objective.layout
    in_vain = point.value >= reviews.last_value - objective.noise(point.value)
    allowed = allowed_reduction(measured, probe.spans(layout), point.value, records.attempts)
    allowed = jnp.where(in_vain, _LAST_DIGIT * allowed, allowed)
    # A step may have been taken for a lucky value. The gradient then knows a better point.
    has_strayed = (point.error > _STRAYED * records.least_error) & ~in_vain
    has_strayed &= measured.reduction > measured.resolution
    has_arrived = is_minimum(measured, allowed) & _no_worse(objective, point) & ~has_strayed
    # So far out that rounding hides the slope which led there, and with nothing else to follow.
    is_lost = (measured.slope_error > _LEVEL) & (in_vain | (measured.reduction <= measured.blur))
    status = first_status(
        (_is_far_out(objective, point, records, has_arrived) & measured.recedes, Status.DIVERGED),
        (has_arrived & _may_be_sliding(measured, records) & (not probe.spans(layout)), RUNNING),
        (has_arrived, Status.CONVERGED),
        (is_lost & records.grew_by(10), Status.DIVERGED),
        (in_vain, _why_stuck(objective, point, records)),
    )
    # After a false alarm the method is given time, in proportion to what it has needed so far.
    goes_on = status == RUNNING
    records = records._replace(
        settled=records.settled * ~goes_on, idle_for=records.idle_for * ~goes_on
    )
    rest_needed = _RESTING_STEPS + records.attempts // 8
    # What a success has measured is kept for the search, but counts as no probes under way.
    kept = vec.select(
        status == Status.CONVERGED, measured._replace(made=jnp.int32(0)), Measured.blank(layout)
    )
    return status, records, _Reviews(kept, point.value, rest_needed)


def _is_stuck(method: Method, step: Step, records: Records, budget: Array) -> Array:
    patience = _PATIENCE if method._monotone else 4 * _PATIENCE
    # A method that ran out of evaluations has not shown that it is stuck.
    return (step.stuck & (budget > 0)) | records.out_of_patience(patience)


def _has_faded(point: Point, records: Records, move: Array, eps: float) -> Array:
    """The gradient is below the rounding of the greatest while steps are long, or its square."""
    return point.error <= vec.select(move > eps**0.5, eps, eps**2) * records.greatest_error


def _is_far_out(objective: Objective, point: Point, records: Records, has_arrived: Array) -> Array:
    """On an asymptote the gradient underflows, or the loss sinks into its own rounding."""
    limits = jnp.finfo(objective.layout.dtype)
    has_sunk = has_arrived & (abs(point.value) < limits.eps * records.scales.first_value)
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

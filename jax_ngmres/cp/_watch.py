"""Ends a fit that has no minimum, and reins in one that blows up on its hidden entries.

A masked fit is FREE until its model is much larger on the hidden entries than on the observed ones.
It is then GUARDED, by a penalty that vanishes with its error, until it rests, and is freed again to
reach the plain least-squares fit. If it swells once more it is RESEEDED, and guarded from the new
start. After a few such rounds the best guarded fit is the answer.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.stopping import SmallResidual
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._solve.rule import Rule, Verdict, first_status
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import PAUSED, RUNNING, Status
from jax_ngmres._solve.steps import Stepper
from jax_ngmres._trees import vector as vec
from jax_ngmres.cp._contractions import gram_product
from jax_ngmres.methods._method import Step

FREE, RESEEDED, GUARDED = range(3)  # a stage, modulo 3
_ROUNDS = 4

# The hidden entries' mean square, over the observed ones' and then over the guarded fit's. A first
# false alarm costs only time.
_FIRST_SWELLING, _SWELLING = 1.5, 2
_AT_REST = 1e-4  # the residual, as a share of the factors' largest entry
_LARGE, _GROWTH = 4, 1.5  # of a weight: only one that others cancel can be above 1
_LEAST_GAIN = 1e-5  # of the squared error, while a large weight grows by that factor


class Marks(NamedTuple):
    weight: Array  # the largest, and the loss, when last looked at
    value: Array
    most_hidden: Array  # the mean square at which the next stage begins
    guarded: Any  # the lowest point at which a guarded stage came to rest


@dataclasses.dataclass(frozen=True)
class Watch(Rule):
    """The factors are the first of the parameters, and the stage is their one carried leaf."""

    inner: SmallResidual
    method: Stepper
    share: Array | None  # of the entries that are observed, if not all are
    marks: Any = None

    def first_memo(self, point: Point) -> Marks:
        one = jnp.ones_like(point.error)
        guarded = None if self.share is None else point._replace(value=jnp.inf * one)
        return Marks(_LARGE / _GROWTH * one, jnp.inf * one, _FIRST_SWELLING * one, guarded)

    def knowing(self, memo: Marks) -> "Watch":
        return dataclasses.replace(self, marks=memo)

    def holds_at_start(self, error: Array) -> Array:
        return self.inner.holds_at_start(error)

    def judge(
        self, objective: Objective, old: Point, step: Step, records: Records, budget: Array
    ) -> Verdict:
        due = self._due(objective, step.point, self.marks)
        # Rounding hides the slow gains of components that cancel, and they seem to be at rest.
        cancels = due.weight > _LARGE
        inner = dataclasses.replace(self.inner, noise_is_rest=~cancels)
        status, step, records = inner.judge(objective, old, step, records, budget)
        status = jnp.where(cancels & (status == Status.PRECISION_LIMIT), Status.DIVERGED, status)
        ends_guard = self._is_guarded(step.point)
        # A success is none while the hidden entries are swollen, or the guard is on.
        pauses = (due.grown & (status == RUNNING)) | due.swollen | due.rests
        pauses |= ends_guard & (status != RUNNING)
        pauses &= status != Status.NON_FINITE
        return Verdict(jnp.where(pauses, PAUSED, status), step, records)

    def review(self, objective: Objective, run: Run, budget: Array) -> Run:
        point, marks, paused = run.state.point, run.memo, run.status == PAUSED
        due = self._due(objective, point, marks)
        is_degenerate = due.grown & ~due.swollen & (point.value > (1 - _LEAST_GAIN) * marks.value)
        seen = marks._replace(weight=due.weight, value=point.value)
        status = first_status((~paused, run.status), (is_degenerate, Status.DIVERGED))
        run = run._replace(status=status, memo=vec.select(paused & due.grown, seen, marks))
        if self.share is None:
            return run

        gives_up = paused & due.swollen & (point.aux[0] >= 3 * _ROUNDS)
        # The last round may end higher than an earlier one, or be cut short.
        falls_back = gives_up | ((status != RUNNING) & (marks.guarded.value < point.value))
        status = jnp.where(
            gives_up | (falls_back & (status == Status.CONVERGED)), Status.DIVERGED, status
        )
        state = run.state._replace(point=vec.select(falls_back, marks.guarded, point))
        moves_on = (status == RUNNING) & (due.swollen | self._is_guarded(point))
        run = run._replace(status=status.astype(jnp.int32), state=state)
        return once_if(moves_on, lambda run: self._next_stage(objective, run, due.hidden), run)

    def _next_stage(self, objective: Objective, run: Run, hidden: Array) -> Run:
        point, best = run.state.point, run.memo.guarded
        stage, was_guarded = point.aux[0], self._is_guarded(point)
        best = vec.select(was_guarded & (point.value < best.value), point, best)
        # Before a reseeding, go back to the best fit, in case the budget ends here.
        point = vec.select(was_guarded | (stage == FREE), point, best)
        # The loss is now another. From the highest value, the next plain step cannot raise it.
        top = jnp.full_like(point.value, jnp.finfo(point.value.dtype).max / 4)
        point = point._replace(aux=[jnp.maximum(stage + 1, GUARDED)], value=top)
        records = run.state.records._replace(least_value=top, idle_for=jnp.int32(0))
        state = State(point, None, self.method._init(objective, point), records)
        limit = _SWELLING * jnp.maximum(hidden, 1)
        return run._replace(
            state=state, memo=self.first_memo(point)._replace(most_hidden=limit, guarded=best)
        )

    def _is_guarded(self, point: Point) -> Array:
        return jnp.bool_(False) if self.share is None else point.aux[0] % 3 != FREE

    def _due(self, objective: Objective, point: Point, marks: Marks) -> "_Due":
        gram, no = gram_product(objective.layout.unpack(point.x)[0]).real, jnp.bool_(False)
        weight = jnp.sqrt(jnp.max(jnp.diagonal(gram)) * (1 if self.share is None else self.share))
        grown = weight > _GROWTH * marks.weight
        if self.share is None:
            return _Due(weight, grown, weight, no, no)
        # The observed entries have a norm of 1, in the data and nearly so in the model.
        hidden = (gram.sum() - 1) * self.share / jnp.maximum(1 - self.share, 0.01)
        guarded = self._is_guarded(point)
        rests = guarded & (point.error < _AT_REST * vec.largest(point.x))
        return _Due(
            weight, grown & ~guarded, hidden, ~guarded & (hidden > marks.most_hidden), rests
        )


class _Due(NamedTuple):
    weight: Array
    grown: Array
    hidden: Array
    swollen: Array
    rests: Array

"""When a fit by sweeps stops: at rest, at an exact fit, or because it has no minimum."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.stopping import Reading, SmallResidual
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._solve.rule import Verdict, first_status
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import PAUSED, RUNNING, Status
from jax_ngmres._trees import vector as vec
from jax_ngmres.cp._contractions import gram_product
from jax_ngmres.cp._variational import Learning, Posterior, with_crushed_revived
from jax_ngmres.methods._stepper import Step, Stepper

_WARM_UP = 10  # plain sweeps. The first choose the basin, and extrapolating them gains nothing
_NEGLIGIBLE = 1e-6  # as a share of the loss, for the square of a residual
_LARGE, _GROWTH = 4, 1.5  # of a weight: only one that others cancel can be above 1
_LEAST_GAIN = 1e-5  # of the squared error, while a large weight grows by that factor
_SETTLED = 1e-3  # the residual, as a share of the error
_LONGEST_SETTLING = 200  # attempts
_EXEMPT = 30  # sweeps, in which a revived component has no ridge


class Marks(NamedTuple):
    """The largest weight and the loss, when last looked at."""

    weight: Array
    value: Array


@dataclasses.dataclass(frozen=True)
class SweepsAtRest(SmallResidual):
    """The factors are the first leaves of the parameters."""

    share: Array | float  # of the entries that are observed
    marks: Any = None
    cancels: Any = None  # rounding hides the slow gains of such components

    def first_memo(self, objective: Objective, point: Point) -> Marks:
        one = jnp.ones_like(point.error)
        return Marks(_LARGE / _GROWTH * one, jnp.inf * one)

    def knowing(self, memo: Marks) -> "SweepsAtRest":
        return dataclasses.replace(self, marks=memo)

    def most_noise(self, eps: float) -> float:
        """Ill-conditioned solves jitter where the fit cannot feel it."""
        return eps ** (1 / 3)

    def is_at_rest(self, seen: Reading) -> Array:
        # After a plain step it is the point before that would be returned.
        value = jnp.where(seen.is_plain, seen.old.value, seen.new.value)
        # Near an exact fit, a small residual can still be most of what is left.
        is_small = seen.meets_tolerance & (seen.relative**2 <= _NEGLIGIBLE * value)
        return is_small | self.is_exact(seen, value) | (seen.is_noise & ~self.cancels)

    def is_exact(self, seen: Reading, value: Array) -> Array:
        """Spare components may wander for ever. Only rounding lets a sweep raise the loss."""
        floor, later = super().most_noise(seen.eps) ** 2 / 2, seen.new.value
        has_stopped = (seen.is_idle & (value <= floor)) | ((value < later) & (later <= floor))
        return has_stopped | (value <= (4 * seen.eps) ** 2 / 2)

    def judge(
        self, objective: Objective, old: Point, step: Step, records: Records, budget: Array
    ) -> Verdict:
        weight = self._weight(objective, step.point)
        rule = dataclasses.replace(self, cancels=weight > _LARGE)
        verdict = SmallResidual.judge(rule, objective, old, step, records, budget)
        status = first_status(
            (rule.cancels & (verdict.status == Status.PRECISION_LIMIT), Status.DIVERGED),
            (verdict.status != RUNNING, verdict.status),
            (weight > _GROWTH * self.marks.weight, PAUSED),
        )
        is_plain = verdict.advice.wants_plain_step | (verdict.records.attempts <= _WARM_UP)
        return verdict._replace(
            status=status, advice=verdict.advice._replace(wants_plain_step=is_plain)
        )

    def review(self, objective: Objective, run: Run, budget: Array) -> Run:
        point, paused = run.state.point, run.status == PAUSED
        weight = self._weight(objective, point)
        has_grown = paused & (weight > _GROWTH * run.memo.weight)
        is_degenerate = has_grown & (point.value > (1 - _LEAST_GAIN) * run.memo.value)
        return run._replace(
            status=first_status((~paused, run.status), (is_degenerate, Status.DIVERGED)),
            memo=vec.select(has_grown, Marks(weight, point.value), run.memo),
        )

    def _weight(self, objective: Objective, point: Point) -> Array:
        gram = gram_product(objective.layout.unpack(point.x)[0]).real
        return jnp.sqrt(jnp.max(jnp.diagonal(gram)) * self.share)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SettledThenAtRest(SweepsAtRest):
    """For the variational sweep, whose first carried leaf says whether the fit has settled.

    Until then the error is misfit and not noise, and a full ridge would crush the weak components.
    An exact fit ends before that. Those that were crushed even so get a second chance.
    """

    method: Stepper

    def judge(
        self, objective: Objective, old: Point, step: Step, records: Records, budget: Array
    ) -> Verdict:
        verdict, point = super().judge(objective, old, step, records, budget), step.point
        error, attempts = objective.layout.unpack(point.x).error, verdict.records.attempts
        is_slow = (attempts > _LONGEST_SETTLING) & (error > _SETTLED)
        rests = (attempts > _WARM_UP) & (point.error < _SETTLED * error)
        is_over = (verdict.status >= 0) & (verdict.status != Status.NON_FINITE)
        is_noisy = error > SmallResidual.most_noise(self, objective.layout.eps)
        settles = ~point.aux[0] & is_noisy & (rests | is_slow | is_over)
        return verdict._replace(status=jnp.where(settles, PAUSED, verdict.status))

    def review(self, objective: Objective, run: Run, budget: Array) -> Run:
        def settle(run: Run) -> Run:
            # The loss is now another. From the highest value, the next plain step cannot raise it.
            top = jnp.full_like(point.value, jnp.finfo(point.value.dtype).max / 4)
            layout, zero = objective.layout, jnp.int32(0)
            posterior, is_new = with_crushed_revived(Posterior(*layout.unpack(point.x)[:3]))
            carried = [jnp.ones_like(point.aux[0]), jnp.int32(_EXEMPT) * is_new]
            anew = point._replace(
                x=layout.pack(Learning(*posterior, *carried)), aux=carried, value=top
            )
            records = run.state.records._replace(least_value=top, idle_for=zero, attempts=zero)
            state = State(anew, None, self.method._init(objective, anew), records)
            memo = self.first_memo(objective, anew)
            return run._replace(state=state, status=zero + RUNNING, memo=memo)

        point, reviewed = run.state.point, super().review(objective, run, budget)
        only_grew = (reviewed.memo.weight > run.memo.weight) & (reviewed.status == RUNNING)
        return once_if((run.status == PAUSED) & ~point.aux[0] & ~only_grew, settle, reviewed)

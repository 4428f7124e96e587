"""Orders the steps, until the point is plainly the answer or there is a doubt."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from jax_ngmres._gauss_newton import scaling
from jax_ngmres._gauss_newton.in_numpy.local import HostResiduals, Local, Problem
from jax_ngmres._gauss_newton.steps import trust_region
from jax_ngmres._gauss_newton.steps.acceptance import GOOD, Reduction, is_accepted, next_radius
from jax_ngmres._gauss_newton.stopping.patience import PATIENCE, SHORTER
from jax_ngmres._gauss_newton.subproblems.spectral import SLACK
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.robust import Cost
from jax_ngmres._solve.monitor import Progress
from jax_ngmres._solve.status import Status

_MOST_EVALS = 200  # a fit that crawls needs the solver's recombination
# A rough J has eight digits. It serves while its singular values and ‖Jδ‖/‖r‖ are above this.
_ROUGH = 1e-5


class Outcome(NamedTuple):
    status: Status | None  # None if there is a doubt
    x: np.ndarray
    num_steps: int
    num_evals: int
    is_near: bool = False  # as for `Local`
    triangle: np.ndarray | None = None  # of J, after a success


def fitted(
    residuals: HostResiduals,
    cost: Cost,
    start: np.ndarray,
    box: Box | None,
    max_evals: int,
    callback: Callable[[Progress], Any] | None,
) -> Outcome:
    """NumPy's warnings must be off."""
    problem, x, at = Problem(residuals, cost, box), start, None
    is_rough = not residuals.is_exact
    is_straight: Any = False
    radius: Any = math.nan
    least_error, num_steps, num_evals, idle = math.inf, 0, 1, 0

    def outcome(status: Status | None) -> Outcome:
        status = Status.MAX_EVALS if status is None and num_evals >= max_evals else status
        triangle = at.triangle if at is not None and status == Status.CONVERGED else None
        return Outcome(status, x, num_steps, num_evals, at is not None and at.is_near, triangle)

    while True:
        if at is None or at.x is not x or at.is_rough != is_rough:
            new = Local.of(problem, x, is_rough, at)
            if new is None and is_rough:
                is_rough = False
                continue
            if (at := new) is None:
                return outcome(None)
            if math.isnan(radius):
                radius = scaling.dense_radius(x, at.column_norms, at.norm**2 / 2)
            if at.error < SHORTER * least_error:
                least_error, idle = at.error, 0
        if is_rough and (at.is_settled or at.least_value < _ROUGH or idle):
            # It may be the rough J that has shortened the steps.
            is_rough, least_error, radius = False, math.inf, math.nan if idle else radius
            continue
        has_ended = at.is_settled or idle > PATIENCE
        if has_ended and not at.is_plainly_least(start, residuals.data_norm):
            return outcome(None)
        if idle > PATIENCE or num_evals >= min(max_evals, _MOST_EVALS):
            return outcome(Status.CONVERGED if has_ended else None)

        # The last step gains a few digits, and is too short to change J.
        target, trial, length = _tried(problem, at, radius, is_straight or has_ended)
        moves, num_evals = is_accepted(trial), num_evals + 1
        if moves:
            x, num_steps = target, num_steps + 1
            is_rough &= at.error > _ROUGH * max(at.norm, _ROUGH * residuals.data_norm)
            seen: Any = x, at.value - trial.actual, math.nan, num_steps, num_evals
            if callback is not None and callback(Progress(*seen)) and not has_ended:
                return outcome(Status.STOPPED)
        if has_ended:
            return outcome(Status.CONVERGED)
        ratio: Any = trial.ratio if moves else 0
        radius, is_straight = next_radius(radius, length, ratio), trial.is_whole and ratio > GOOD
        idle += bool(trial.is_blind if moves else at.has_little_left or length**2 <= at.noise)


def _tried(
    problem: Problem, at: Local, radius: Any, is_straight: Any
) -> tuple[np.ndarray, Reduction, Any]:
    """Where it ends, what it gains, and its length.

    Bending it costs a call. So δ is taken as it is if the last step `is_straight`: it was whole,
    and went as predicted.
    """
    x: Any = (at.x,)
    yes: Any = np.True_
    box, units, (step,) = problem.box, at.subproblem.reduced.scaling, at.subproblem.newton
    length, target, is_whole = np.hypot.reduce(units * step), x[0] + step, yes
    is_inside = box is None or np.array_equal(box.clip((target,))[0], target)
    if not (is_straight and length <= SLACK * radius and is_inside):
        _, plan = trust_region.planned(at.subproblem, at.jacobian, x, box, radius, yes)
        direction: Any = trust_region.off_faces(plan.step, x, box)[0]
        curvature: Any = (problem.residuals.curvature(at.x, direction),)
        acceleration = plan.subproblem.step_for(at.jacobian, curvature)
        del curvature  # it is as long as the data
        move, (length, is_whole, _) = trust_region.accelerated(plan, acceleration, (units,), 1)
        (step,), target = plan.step, x[0] + move[0]
        (target,) = (target,) if box is None else box.landed(x, move, box.clip((target,)))
    is_moved = target != at.x  # an entry that stays in place gains nothing
    change, is_felt = at.triangle.dot(step * is_moved), is_moved.any()
    value: Any = problem.value_of(problem.residuals.at(target)) if is_felt else at.value
    square, noise = change.dot(change), cast(Any, at.noise)
    predicted = -at.target.dot(change) - square / 2
    trial = Reduction(at.value - value, predicted, noise, is_whole, is_felt, yes, square)
    return target, trial, length

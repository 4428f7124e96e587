"""Evaluates F at the step's latest output when that is due, and decides how to go on."""

import functools
import math

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.schedule import FEW_STEPS
from jax_ngmres._accelerate.stopping import tolerance
from jax_ngmres._gauss_newton.stopping.evidence import CLEAR, EIGHT_DIGITS, FEW, is_plainly_zero
from jax_ngmres._gauss_newton.with_step.price import price_of_measuring
from jax_ngmres._gauss_newton.with_step.state import Sweeper, Sweeps
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._problem.point import Point
from jax_ngmres._problem.robust import Cost
from jax_ngmres._problem.rows import Rows, squared_norms
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._solve.rule import first_status
from jax_ngmres._solve.state import Run
from jax_ngmres._solve.status import PAUSED, Status
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._stepper import Step

_SHARE = 1 / 32  # of the work that may go on evaluating F,
_SELDOM = 16  # though it is evaluated after this many calls


def first_goal(sweeper: Sweeper, at: Point, output: Point) -> Array:
    """F is taken to fall as the move does."""
    if sweeper.tol is None:
        return tolerance(sweeper.objective.layout.eps) * vec.largest(output.x)
    return sweeper.tol / at.error * output.error


def has_fallen(value: Array, first_value: Array) -> Array:
    """So far that the error which F's rounding may hide is not worth a Newton step to remove."""
    return value <= EIGHT_DIGITS**2 * first_value


def after_calls(
    sweeper: Sweeper, max_steps: Array, run: Run, new: Sweeps, step: Step
) -> tuple[Run, Step]:
    """`step` has the latest output, and `run` the one before. It counts if F is evaluated."""
    old: Sweeps = run.memo
    move, calls, size = step.point.error, step.num_evals, vec.largest(step.point.x)
    rounding = FEW * sweeper.objective.layout.eps * size + jnp.finfo(size.dtype).tiny
    goal = jnp.fmax(new.goal, rounding)
    pacing = new.pacing.after_calls(calls, jnp.where(old.is_stale, move, old.output.error), move)
    new = new._replace(
        output=step.point,
        pacing=pacing._replace(wants_newton=pacing.is_newton_due(sweeper.price, move / goal)),
        num_calls=new.num_calls + calls,
        unmeasured=new.unmeasured + calls,
    )
    every = min(math.ceil(price_of_measuring(sweeper.products, sweeper.step) / _SHARE), _SELDOM)
    is_due = (new.unmeasured >= every) | (max_steps < FEW_STEPS) | (move <= goal)
    is_due |= new.pacing.wants_newton | step.stuck
    judged = functools.partial(_judged, sweeper, step.stuck | (move <= rounding), size)
    run = once_if(is_due, judged, run._replace(memo=new._replace(work=None)))
    counted = step._replace(
        point=run.state.point, memory=None, num_evals=jnp.int32(is_due), moved=is_due, evidence=None
    )
    return run._replace(memo=run.memo._replace(work=new.work)), counted


def _judged(sweeper: Sweeper, is_at_rest: Array, size: Array, run: Run) -> Run:
    """By F at the latest output, whose largest entry is `size`."""
    sweeps, records = run.memo, run.state.records
    (point, rows), move = sweeper.measured(sweeps.output.x), sweeps.output.error
    is_finite, floor, norm = jnp.isfinite(point.value), sweeps.floor, jnp.sqrt(2 * point.value)
    pacing = sweeps.pacing.after_measuring(point.value, move)
    is_spent = pacing.is_spent
    if sweeper.tol is not None:
        is_zero, goal = point.error <= sweeper.tol, sweeper.tol / point.error * move
    else:
        # F's rounding takes several products to estimate, so that waits until the end is near.
        eps = max(sweeper.objective.layout.eps, sweeper.products.residuals.eps)
        is_slow = move > sweeps.measured_move / 2
        goal = jnp.where(jnp.isfinite(floor), sweeps.goal, tolerance(eps) * size)
        is_due = is_at_rest | (move <= jnp.where(is_slow, eps**0.5 * size, goal))
        examined = functools.partial(_examined, sweeper, point.x, rows, records.scales.first_value)
        known = jnp.bool_(False), floor, move / goal
        is_zero, floor, excess = once_if(
            is_due & (norm <= 2 * floor), lambda _: examined(eps), known
        )
        # An equation with small terms may still gain while the norm, by its rounding, cannot.
        is_spent = jnp.where(jnp.isfinite(floor) & (norm <= CLEAR * floor), is_slow, is_spent)
        goal = jnp.where(jnp.isfinite(floor), move / jnp.maximum(excess, 2), goal)
    is_spent |= is_at_rest
    pacing = pacing._replace(is_spent=is_spent, wants_newton=pacing.wants_newton & is_finite)
    # A step that runs away must not make the solve seem to have.
    better = point, records.after(sweeper.objective, point)
    best, records = vec.select(point.value < sweeps.best.value, better, (sweeps.best, records))
    sweeps = sweeps._replace(
        pacing=pacing,
        best=best,
        unmeasured=jnp.zeros_like(sweeps.unmeasured),
        measured_move=move,
        goal=goal,
        floor=floor,
    )
    return run._replace(
        state=run.state._replace(point=point, records=records),
        status=first_status((is_zero, Status.CONVERGED), (is_spent | pacing.wants_newton, PAUSED)),
        memo=sweeps,
    )


def _examined(
    sweeper: Sweeper, x: Vector, rows: Rows, first_value: Array, eps: float
) -> tuple[Array, Array, Array]:
    """Whether F is zero beyond doubt, with no Newton step to confirm it.

    Also the norm of its rounding, and how many times its own rounding the worst equation is.
    """
    objective = sweeper.objective
    jacobian = sweeper.products.jacobian(objective.just_inside(x), rows, objective.box)
    model = LinearModel.of(x, rows, jacobian, Cost().weights(rows), eps)
    floor = FEW * jnp.sqrt(squared_norms(model.rounding)[0]) * model.size
    excess = vec.largest(
        vec.multiply(model.residual, vec.each(vec.inverse_or_zero, model.rounding))
    )
    is_zero = is_plainly_zero(x, model, first_value, eps) & ~model.underflows
    return is_zero & has_fallen(floor**2 / 2, first_value), floor, excess / FEW

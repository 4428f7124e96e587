"""The second half of a turn: decides whether the solve is over, and where to evaluate next."""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import step as steps
from jax_ngmres._gauss_newton.judge import Seen
from jax_ngmres._gauss_newton.state import Solver
from jax_ngmres._gauss_newton.stopping import Evidence, Findings, escaped
from jax_ngmres._gauss_newton.trust_region import Spectrum, damped_step, within_bounds
from jax_ngmres._problem.objective import Objective
from jax_ngmres._solve.rule import first_status
from jax_ngmres._solve.state import Run
from jax_ngmres._solve.status import PAUSED, RUNNING, Status

_PATIENCE = 2  # turns in a row that may show no progress
_FAR = 16  # times the undamped step, where its effect stands clear of any noise that hid it


def planned(solver: Solver, objective: Objective, run: Run, seen: Seen) -> Run:
    """A solve that is stuck pauses for one look far along the undamped step, and then restarts."""
    (point, _, memory, records), memo, box = run.state, run.memo, objective.box
    model, (x,), limits = memo.model, point.x, jnp.finfo(point.x[0].dtype)
    is_stuck = (memo.idle > _PATIENCE) | (model.size < limits.tiny / limits.eps)
    sloped = point._replace(grad=(model.grad,))
    free = jnp.ones_like(x, bool) if box is None else ~box.active(sloped)[0]
    least = jnp.where(memo.has_restarted, 0, steps.least_units(model, x))
    units = jnp.where(is_stuck, model.column_norms, jnp.maximum(memory.units / model.size, least))
    spectrum = Spectrum.of(model.jacobian, units, free, solver.eps)
    newton = spectrum.step(model.residual, 0.0)
    gain = jnp.sum(spectrum.reachable(model.residual) ** 2) / 2
    rank = jnp.sum(spectrum.values > 0, dtype=jnp.int32)
    memory = memory._replace(rank=jnp.maximum(memory.rank, rank))
    has_escaped = escaped(x, spectrum.determined(x, units), free, model, memory.rank - rank)
    history = records, memo.has_restarted, has_escaped
    at = Evidence(x, memory.reach, free, model, newton, gain, *history, solver.eps)

    radius = memory.radius / model.size
    damped = damped_step(spectrum, model.residual, radius)
    if box is not None:
        room = box.lower[0] - x, box.upper[0] - x
        damped = within_bounds(damped, model, units, radius, free, room, solver.eps)
    direction = jnp.where(is_stuck, at.direction, damped.step)
    curvature = solver.residuals.curvature(objective.just_inside((x,))[0], direction)
    trial = steps.bent(damped, model, units, curvature)
    trial = steps.recombined_if(seen.is_crawling, trial, memory.past, model, damped)

    was_paused = run.status == PAUSED
    found = Findings.along(direction, model, curvature, was_paused & seen.is_linear)
    is_met = solver.goal.is_met(at) | (is_stuck & solver.goal.is_met_but_for_noise(at, found))
    status = first_status(
        (~seen.is_finite | (box is not None and box.is_empty), Status.NON_FINITE),
        (memo.repeats, RUNNING),
        (is_met if solver.tol is None else point.error <= solver.tol, Status.CONVERGED),
        (records.ran_away(), Status.DIVERGED),
        (is_stuck & is_met, Status.PRECISION_LIMIT),
        (is_stuck & ~was_paused, PAUSED),
        (was_paused & memo.has_restarted, solver.goal.failure(at)),
    )
    target = _reached(objective, x, jnp.where(is_stuck, _FAR * newton, trial.step))
    promise, repeats = jnp.sqrt(gain) * model.size, memo.repeats | was_paused
    is_record = (promise < 0.9 * memo.least_promise) & ~is_stuck & ~repeats
    memo = memo._replace(
        x=jnp.where(repeats, x, target),
        trial=trial,
        repeats=repeats,
        restarts=was_paused,
        least_promise=jnp.where(is_record, promise, memo.least_promise),
        idle=jnp.where(is_record, 0, memo.idle),
    )
    return run._replace(state=run.state._replace(memory=memory), status=status, memo=memo)


def _reached(objective: Objective, x: Array, step: Array) -> Array:
    target = objective.reached((x,), (jnp.where(jnp.isfinite(step), step, 0),))[0]
    if objective.box is None:
        return target
    (lower,), (upper,) = objective.box  # x + (bound − x) may round to just inside
    return jnp.where(step <= lower - x, lower, jnp.where(step >= upper - x, upper, target))

"""Chooses what to ask for next, at a new point and after each trial that is refused."""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.phases import Phase, go_on
from jax_ngmres._gauss_newton.solver import Linearisation, Solver
from jax_ngmres._gauss_newton.state import Course, Trial
from jax_ngmres._gauss_newton.stopping import rule
from jax_ngmres._gauss_newton.stopping.patience import Patience
from jax_ngmres._solve.status import Status
from jax_ngmres._trees import vector as vec


def steered(
    solver: Solver,
    local: Linearisation,
    course: Course,
    trial: Trial,
    next_step: Array,
    is_best: Array,
) -> Course:
    """`next_step` is the phase to go on with, unless the stopping rule has a better one."""
    at, patience = local.evidence, course.patience
    if solver.tol is None:
        verdict = rule.by_default(at, patience, next_step)
    else:
        is_met = local.point.error <= solver.tol
        verdict = rule.by_tolerance(is_met, solver.seeks_root, at, patience, next_step)
    course = course._replace(verdict=verdict)
    return _continued(solver, local, course, trial, is_best) if solver.is_square else course


def _continued(
    solver: Solver, local: Linearisation, course: Course, trial: Trial, is_best: Array
) -> Course:
    """A continuation begins and ends by returning to the best point, with the radius forgotten."""
    old, at = course.continuation, local.evidence
    assert old is not None
    length = vec.norm(vec.multiply(local.scaling, local.subproblem.newton)) * local.model.size
    is_stuck = (trial.phase == Phase.STEP) & trial.has_shrunk & (at.error > at.floor)
    new = old.begun_if(is_stuck, course.radius / length, local.point.value)
    new = vec.select(trial.phase == Phase.CONTINUE, new.after(is_best, at.is_within_rounding), new)

    turns, fresh = new.is_on != old.is_on, Patience.fresh(jnp.zeros_like(length))
    cases = [
        ((course.verdict.status == Status.CONVERGED) & (solver.tol is not None), course.verdict),
        (turns, go_on(Phase.RETURN)),
        (new.is_on, go_on(Phase.CONTINUE)),
    ]
    return Course(
        verdict=vec.first_of(cases, course.verdict),
        radius=jnp.where(turns, jnp.inf, course.radius),
        patience=vec.select(old.is_on, fresh, course.patience),
        continuation=new,
    )

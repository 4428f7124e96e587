"""Accepts or refuses a trial, and chooses what to ask for next."""

import functools

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.phases import Phase, Reply, go_on
from jax_ngmres._gauss_newton.solver import Linearisation, Solver
from jax_ngmres._gauss_newton.state import Course, Trial
from jax_ngmres._gauss_newton.steps import acceptance
from jax_ngmres._gauss_newton.steps.acceptance import Reduction
from jax_ngmres._gauss_newton.steps.plateau import Departure
from jax_ngmres._gauss_newton.steps.recombination import Secant
from jax_ngmres._gauss_newton.steps.simplification import Simplification
from jax_ngmres._gauss_newton.steps.trust_region import Stride
from jax_ngmres._gauss_newton.stopping import rule
from jax_ngmres._gauss_newton.stopping.patience import Patience, progress_of
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._runtime.loops import computed_once
from jax_ngmres._solve.status import Status
from jax_ngmres._trees import vector as vec


@stage
def after_trial(
    solver: Solver,
    local: Linearisation,
    simpler: Simplification | None,
    course: Course,
    last: Trial,
    reply: Reply,
    stride: Stride,
) -> tuple[Course, Trial]:
    phase, model, continuation = reply.phase, local.model, course.continuation
    reduction = acceptance.reduction_of(solver, local, reply, stride.is_whole)
    is_accepted = acceptance.is_accepted(reduction)
    if simpler is not None:
        is_needless = simpler.accepts(local, reply.at.rows, reduction)
        is_accepted = jnp.where(phase == Phase.SIMPLIFY, is_needless, is_accepted)
    if continuation is not None:
        growth = jnp.sqrt(jnp.maximum(1 - reduction.actual / model.cost, 0))
        is_accepted = jnp.where(phase == Phase.CONTINUE, continuation.accepts(growth), is_accepted)
        stepped = continuation.stepped(growth, reduction.is_whole)
        continuation = vec.select(is_accepted & (phase == Phase.CONTINUE), stepped, continuation)
    reduction, is_accepted = computed_once((reduction, is_accepted))

    learned = functools.partial(_learned, local, course, phase, reduction, stride)
    radius, patience = learned(is_accepted)
    is_pinned = simpler is not None and local.evidence.diagnosis.is_pinned
    trial = Trial(
        phase=phase,
        has_shrunk=radius < course.radius,
        room=acceptance.next_radius(course.radius, stride.length, reduction.ratio) / stride.length,
        is_confirming=reduction.is_whole & is_pinned,
        if_undone=learned(jnp.bool_(False)),
        departure=Departure.of(model, reduction, is_deliberate=phase == Phase.SIMPLIFY),
        secant=last.secant and Secant.of(model, reduction),
    )
    course = Course(go_on(Phase.MOVE), radius, patience, continuation)
    refused = steered(solver, local, course, trial, jnp.int32(Phase.STEP), jnp.bool_(False))
    course = course._replace(radius=jnp.where(phase == Phase.CONTINUE, jnp.inf, radius))
    return vec.select(is_accepted, course, refused), trial


def _learned(
    local: Linearisation, old: Course, phase: Array, trial: Reduction, stride: Stride, moved: Array
) -> tuple[Array, Patience]:
    """The radius and the patience."""
    radius = acceptance.next_radius(old.radius, stride.length, jnp.where(moved, trial.ratio, 0))
    has_gained, is_idle = progress_of(trial, moved, local.evidence.is_within_errors)
    is_step = phase == Phase.STEP
    is_idle &= moved | (is_step & ~stride.is_hopeless)
    is_idle |= is_step & ~moved & ~(radius < old.radius)  # so the loop ends on any input
    radius = jnp.where(is_step | (phase == Phase.CONTINUE), radius, old.radius)
    return radius, old.patience.after_trial(has_gained, is_idle)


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
        verdict = rule.by_tolerance(is_met, at, patience, next_step)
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

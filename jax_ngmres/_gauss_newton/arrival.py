"""Moves to the point that has been linearised, unless it is unsound, and learns from the step."""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.linearisation import Candidate, measured
from jax_ngmres._gauss_newton.phases import Phase, Verdict, end, go_on, is_among
from jax_ngmres._gauss_newton.solver import Linearisation, Solver
from jax_ngmres._gauss_newton.state import Course, Transit
from jax_ngmres._gauss_newton.steering import steered
from jax_ngmres._gauss_newton.steps import recombination
from jax_ngmres._gauss_newton.steps.recombination import Past
from jax_ngmres._gauss_newton.steps.simplification import Simplification
from jax_ngmres._gauss_newton.subproblems.interface import Subproblem
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._runtime.loops import computed_once
from jax_ngmres._solve.state import State
from jax_ngmres._solve.status import Status
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._stepper import Step


@stage
def arrived(
    solver: Solver, old: State, new: Candidate, subproblem: Subproblem
) -> tuple[State, Transit, Step]:
    (state, local), transit = measured(solver, new, subproblem), new.transit
    phase, trial = transit.course.verdict.phase, transit.trial
    is_move, restarts = phase == Phase.MOVE, is_among(phase, Phase.RESTART, Phase.ESCAPE)
    is_sound = local.model.is_finite & ~trial.departure.ends_on_a_plateau(local.model)
    moved, is_undone = computed_once((is_move & is_sound, is_move & ~is_sound))

    # After a simplification a recombination would put back the part that it has dropped.
    has_stepped, next_step = moved & (trial.phase != Phase.SIMPLIFY), jnp.int32(Phase.STEP)
    if trial.secant is not None and recombination.applies(past := state.memory.past, subproblem):
        x = local.point.x[0]
        longer, is_crawling = trial.secant.completed(past, x - old.point.x[0], local.model)
        past = vec.first_of([(new.forgets, Past.empty(x)), (has_stepped, longer)], past)
        state = state._replace(memory=state.memory._replace(past=past))
        next_step = jnp.where(has_stepped & is_crawling, jnp.int32(Phase.RECOMBINE), next_step)
    if solver.tol is None and transit.fading is not None:
        fading, has_faded = transit.fading.after(local.evidence, vec.size(local.point.x))
        transit = transit._replace(fading=vec.select(moved, fading, transit.fading))
        local = local._replace(evidence=local.evidence.settled_if(moved & has_faded))
    if solver.tol is None:
        simpler = Simplification.of(solver, local, state.memory.reach, restarts)
        is_due = simpler.is_due & (restarts | has_stepped)
        next_step = jnp.where(is_due, jnp.int32(Phase.SIMPLIFY), next_step)
        transit = transit._replace(simplification=simpler)

    state = vec.select(is_undone, old, state)
    course, is_best = _course_at(transit, local, is_undone), jnp.bool_(True)
    if course.continuation is not None and old.best is not None:
        is_best = ~course.continuation.is_on | (state.point.value < old.best.value)
        state = state._replace(best=vec.select(is_best, state.point, old.best))
    trial = trial._replace(phase=jnp.where(is_move, trial.phase, phase))
    course = steered(solver, local, course, trial, next_step, is_best)
    course = course._replace(verdict=_overruled(solver, local, state, course.verdict, is_undone))

    counts, value = moved | (phase == Phase.ESCAPE), state.point.value
    step = Step(
        point=state.point,
        memory=None,
        num_evals=jnp.int32(~is_move),
        length=counts.astype(value.dtype),
        moved=counts,
        restarted=restarts,
        stuck=jnp.bool_(False),
    )
    return state, transit._replace(course=course, local=local.with_source(None)), step


def _course_at(transit: Transit, local: Linearisation, is_undone: Array) -> Course:
    course, model = transit.course, local.model
    promise = jnp.sqrt(local.subproblem.reduction) * model.size
    promise = jnp.where(course.verdict.phase == Phase.RETURN, jnp.inf, promise)
    kept = course.radius, course.patience.promised(promise).spent_if(model.underflows)
    radius, patience = vec.select(is_undone, transit.trial.if_undone, kept)
    return course._replace(radius=radius, patience=patience)


def _overruled(
    solver: Solver, local: Linearisation, state: State, verdict: Verdict, is_undone: Array
) -> Verdict:
    box, has_converged = solver.objective.box, verdict.status == Status.CONVERGED
    cases = [
        (is_undone, go_on(Phase.RETURN)),
        (~local.model.is_finite | (box is not None and box.is_empty), end(Status.NON_FINITE)),
        (state.records.ran_away() & ~has_converged, end(Status.DIVERGED)),
    ]
    return vec.first_of(cases, otherwise=verdict)

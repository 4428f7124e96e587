"""Passes a run between the sweeps and Newton's steps.

Newton's are the turns of `drive`, and the sweeps are its review of a run that has paused.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.iteration import Turns
from jax_ngmres._gauss_newton.phases import Phase
from jax_ngmres._gauss_newton.solver import Solver
from jax_ngmres._gauss_newton.start import as_stored, begun, first_course
from jax_ngmres._gauss_newton.state import Transit
from jax_ngmres._gauss_newton.stopping.evidence import CLEAR
from jax_ngmres._gauss_newton.with_step.pacing import has_halved
from jax_ngmres._gauss_newton.with_step.state import StepMemory, Sweeper, Sweeps
from jax_ngmres._gauss_newton.with_step.sweeps import first_work, plainly, recombining, wants_sweeps
from jax_ngmres._jacobian.interface import Source
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.drivers import XLA, driver, stage
from jax_ngmres._solve import resume
from jax_ngmres._solve.driver import Options, drive
from jax_ngmres._solve.rule import first_status
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import PAUSED, RUNNING, Status
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


def alternate(
    solver: Solver,
    source: Source,
    sweeper: Sweeper,
    x: Vector,
    stored: State | None,
    options: Options,
) -> tuple[Run, Array]:
    """The run, and the number of calls of the step."""
    state, status, transit, sweeps = _begun(solver, source, sweeper, x, stored)
    turns = Turns(solver, source, options)

    def look_ahead(objective: Objective, run: Run, budget: Array) -> Run:
        return _unless_it_pays(solver, turns.look_ahead(objective, run, budget))

    def review(_: Objective, run: Run, budget: Array) -> Run:
        run = _after_newton(run)
        own, work = run._replace(memo=run.search._replace(work=None), search=None), run.search.work
        if not driver().knows(~(wants_sweeps(own) & own.memo.is_stale)):
            own = driver().run_loop(plainly, sweeper, options, work.memory.pace.share, own)
        own = own._replace(memo=own.memo._replace(work=work))
        if not driver().knows(~wants_sweeps(own)):
            own = driver().run_loop(recombining, sweeper, options, own)
        run = own._replace(memo=run.memo, search=own.memo)
        return run if driver().knows(run.status != PAUSED) else _after_sweeps(run)

    given = state, status, turns.with_room(state, transit), options, review
    run = drive(solver.objective, turns.advance, *given, search=sweeps, look_ahead=look_ahead)
    if driver() is XLA:  # unless a derivative is taken, XLA leaves this out
        at_answer = _heading_for(
            run.state, transit, vec.select(run.met_tolerance, run.state.point, run.search.best)
        )
        hint = transit.hint and transit.hint._replace(uses_factor=jnp.bool_(True))
        local = turns.arrive(at_answer[0], at_answer[1]._replace(hint=hint))[1].local
        run = run._replace(memo=run.memo._replace(local=local))
    return run._replace(state=_as_stored(sweeper, run), search=None), run.search.num_calls


@stage
def _begun(
    solver: Solver, source: Source, sweeper: Sweeper, x: Vector, stored: State | None
) -> tuple[State, Array, Transit, Sweeps]:
    """With F evaluated at the start."""
    objective = solver.objective
    x = objective.entered(resume.starting_vector(x, stored))
    point = objective.unless_empty(sweeper.measured(x)[0])
    state, _, transit = begun(solver, source, x, stored and _for_newton(solver, stored))
    sweeps = Sweeps.blank(point)
    sweeps = sweeps._replace(
        work=first_work(objective, sweeps.output, stored and stored.memory.sweeps)
    )
    records, course = Records.at(point), first_course(point.error, solver.is_square)
    if stored is not None:  # the window carries over to another problem, but nothing else does
        kept = stored.memory.pacing, stored.best, stored.records, transit.course
        fresh = sweeps.pacing, point, records, course
        is_same = resume.same_value(objective, x, point.value, stored.point)
        pacing, best, records, course = vec.select(is_same, kept, fresh)
        sweeps = sweeps._replace(pacing=pacing, best=best)
    goes_to_newton = sweeps.pacing.wants_newton | sweeps.pacing.is_spent
    status = first_status(
        (~jnp.isfinite(point.value), Status.NON_FINITE),
        (solver.tol is not None and point.error <= solver.tol, Status.CONVERGED),
        (~goes_to_newton, PAUSED),
    )
    best = state.best and vec.select(sweeps.pacing.is_spent, sweeps.best, point)
    state = state._replace(point=point, best=best, records=records)
    transit = transit._replace(course=course, must_pay=~sweeps.pacing.is_spent)
    return state, varying.along(varying.axes_of(x), status), transit, sweeps


def _for_newton(solver: Solver, stored: State) -> State:
    """To `root` alone, a point above the best one means that a continuation is under way."""
    best = vec.select(stored.memory.pacing.is_spent, stored.best, stored.point)
    return stored._replace(best=best if solver.is_square else None, memory=stored.memory.newton)


@stage
def _unless_it_pays(solver: Solver, run: Run) -> Run:
    """Pauses the run, unless Newton's step has halved ‖F‖ or is about to end the solve."""
    transit, at = run.memo, run.memo.local.evidence
    pays = has_halved(run.state.point.value, solver.cost.total(transit.to.rows))
    pays |= solver.tol is not None and vec.largest(transit.to.rows) <= solver.tol
    pays &= (transit.course.verdict.phase == Phase.MOVE) & (run.status == RUNNING)
    is_last = transit.local.model.is_finite & (at.error <= CLEAR * at.floor)
    endings = Status.CONVERGED, Status.STOPPED, Status.MAX_STEPS, Status.MAX_EVALS
    stays = ~transit.must_pay | pays | is_last | jnp.isin(run.status, jnp.int32(endings))
    return run._replace(status=jnp.where(stays, run.status, PAUSED))


@stage
def _after_newton(run: Run) -> Run:
    (point, best, _, _), sweeps = run.state, run.search
    best, has_moved = (
        best or point,
        sweeps.pacing.wants_newton & vec.differ(point.x, sweeps.output.x),
    )
    has_failed = sweeps.pacing.wants_newton & (run.status == PAUSED)
    sweeps = sweeps._replace(
        pacing=vec.select(has_failed, sweeps.pacing.after_newton(has_moved), sweeps.pacing),
        best=vec.select(best.value <= sweeps.best.value, best, sweeps.best),
        is_stale=sweeps.is_stale | has_moved,
    )
    return run._replace(search=sweeps)


@stage
def _after_sweeps(run: Run) -> Run:
    """Once the step is spent, `root` goes on from the best point that the solve has seen."""
    is_due, is_spent = run.status == PAUSED, run.search.pacing.is_spent
    point = vec.select(is_spent, run.search.best, run.state.point)
    transit = run.memo._replace(local=None)
    heading = _heading_for(run.state, transit._replace(must_pay=~is_spent), point)
    # The sweeps have tried for the last digits, so what is left is first tested for noise.
    patience, first_value = heading[1].course.patience, run.state.records.scales.first_value
    has_fallen = is_spent & (point.value <= vec.eps(point.x) * first_value)
    spent = patience.spent_if(has_fallen)._replace(least_promise=jnp.zeros_like(point.error))
    course = heading[1].course._replace(patience=vec.select(has_fallen, spent, patience))
    heading = heading[0], heading[1]._replace(course=course)
    state, transit = vec.select(is_due, heading, (run.state, transit))
    return run._replace(
        state=state,
        status=jnp.where(is_due, RUNNING, run.status),
        memo=transit._replace(local=run.memo.local),
    )


def _heading_for(state: State, transit: Transit, point: Point) -> tuple[State, Transit]:
    """As at the start of a solve, but for the records."""
    course = first_course(point.error, transit.course.continuation is not None)
    hint = transit.hint and transit.hint._replace(last_norm=jnp.zeros_like(point.error))
    transit = transit._replace(course=course, hint=hint).heading_for(point.x, Phase.START)
    return state._replace(point=point, best=state.best and point), transit


@stage
def _as_stored(sweeper: Sweeper, run: Run) -> State:
    """With the gradient of the answer, which the sweeps have left out."""
    sweeps, source = run.search, sweeper.products
    x = sweeper.objective.just_inside(vec.select(run.met_tolerance, run.state.point, sweeps.best).x)
    grad = source.gradient(x, source.residuals.at(x)[0])
    state = as_stored(run.state, run.memo.course)
    memory: Any = StepMemory(state.memory, sweeps.work.memory, sweeps.pacing)
    point, best = (each._replace(grad=grad) for each in (state.point, sweeps.best))
    return State(point, best, memory, state.records)

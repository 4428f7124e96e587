"""Tries steps, or probes, until there is a point to go to."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import steering
from jax_ngmres._gauss_newton.phases import (
    PROBES,
    Evaluation,
    Phase,
    Reply,
    Request,
    Verdict,
    is_among,
)
from jax_ngmres._gauss_newton.solver import Linearisation, Solver
from jax_ngmres._gauss_newton.state import Course, Memory, Trial
from jax_ngmres._gauss_newton.steps import recombination, trust_region
from jax_ngmres._gauss_newton.steps.simplification import Simplification
from jax_ngmres._gauss_newton.steps.trust_region import Plan, Stride
from jax_ngmres._gauss_newton.stopping import probes
from jax_ngmres._gauss_newton.subproblems.interface import Subproblem
from jax_ngmres._jacobian.interface import Source
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.rows import Rows
from jax_ngmres._runtime.drivers import driver, stage
from jax_ngmres._runtime.loops import lockstep_loop
from jax_ngmres._solve.driver import Options, within_budget
from jax_ngmres._solve.state import Run
from jax_ngmres._solve.status import RUNNING
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


class _Search(NamedTuple):
    course: Course
    trial: Trial
    at: Evaluation  # the latest
    subproblem: Subproblem
    num_evals: Array


class _Allowance(NamedTuple):
    evals: Array
    may_step: Array  # a probe is no step, and needs none


def searched(solver: Solver, source: Source, options: Options, run: Run, budget: Array) -> Run:
    local, memory = run.memo.local.with_source(source), run.state.memory
    simpler = run.memo.simplification
    start, allowance = _begun(options.max_steps, run, budget)

    def attempt(old: _Search) -> _Search:
        phase, (radius, is_stepping) = old.course.verdict.phase, _radius(local, old, allowance)
        where = local.model.jacobian, local.point.x, solver.objective.box
        subproblem, plan = trust_region.planned(old.subproblem, *where, radius, is_stepping)
        request = _requested(solver, local, memory, simpler, plan, phase)
        reply, stride = _answered(solver, source, local, plan, request)

        def probed() -> tuple[Course, Trial]:
            verdict = probes.verdict(solver, local, memory.reach, old.course.patience, reply)
            return old.course._replace(verdict=verdict), old.trial

        def judged() -> tuple[Course, Trial]:
            return steering.after_trial(
                solver, local, simpler, old.course, old.trial, reply, stride
            )

        course, trial = driver().switch(phase, {} if simpler is None else {PROBES: probed}, judged)
        return _Search(course, trial, reply.at, subproblem, old.num_evals + 1)

    def goes_on(now: _Search) -> Array:
        return _goes_on(now.course.verdict, now.num_evals, allowance)

    loop = functools.partial(lockstep_loop, in_place=type(start.subproblem))
    return _departed(options, run, driver().loop(goes_on, attempt, start, loop))


def _begun(max_steps: Array, run: Run, budget: Array) -> tuple[_Search, _Allowance]:
    """A callback or `loss_tol` may have ended the run."""
    transit = run.memo
    course = transit.course._replace(verdict=transit.course.verdict._replace(status=run.status))
    start = _Search(course, transit.trial, transit.to, transit.local.subproblem, 0 * budget)
    return start, _Allowance(budget, may_step=run.num_steps < max_steps)


def _goes_on(verdict: Verdict, num_evals: Array, allowance: _Allowance) -> Array:
    is_allowed = (verdict.phase >= Phase.FAR) | ((verdict.phase >= Phase.STEP) & allowance.may_step)
    return (verdict.status == RUNNING) & is_allowed & (num_evals < allowance.evals)


@stage
def _radius(local: Linearisation, search: _Search, allowance: _Allowance) -> tuple[Array, Array]:
    """In the model's units, and whether it is wanted. Under `vmap` a lane may only wait."""
    verdict = search.course.verdict
    is_stepping = is_among(verdict.phase, Phase.STEP, Phase.CONTINUE)
    is_stepping &= _goes_on(verdict, search.num_evals, allowance)
    return search.course.radius / local.model.size, is_stepping


def _requested(
    solver: Solver,
    local: Linearisation,
    memory: Memory,
    simpler: Simplification | None,
    plan: Plan,
    phase: Array,
) -> Request:
    x, others = local.point.x, dict[tuple[int, ...], Callable[[], Request]]()

    def stepping() -> Request:
        return trust_region.request(solver, x, plan.step, phase)

    def recombining() -> Request:
        return recombination.request(memory.past, local.model, plan.subproblem, stepping())

    if recombination.applies(memory.past, plan.subproblem):
        others[Phase.RECOMBINE,] = recombining
    if simpler is not None:
        others[Phase.SIMPLIFY,] = lambda: simpler.request(x)
        others[PROBES] = lambda: probes.request(solver, local, memory.reach, phase)
    return driver().switch(phase, others, stepping)


def _answered(
    solver: Solver, source: Source, local: Linearisation, plan: Plan, request: Request
) -> tuple[Reply, Stride]:
    """Every kind of request shares this one copy of the user's function."""
    x, model, acceleration = local.point.x, local.model, None
    if (curvature := source.residuals.curvature(solver.inside(x), request.direction)) is not None:
        curvature = stage(LinearModel.weighted)(model, curvature)
        acceleration = plan.subproblem.step_for(model.jacobian, curvature)
    target, change, stride = _aimed(solver, local, plan, request, acceleration)
    at = Evaluation(target, *source.residuals.at(target))
    return Reply(request.phase, at, change, curvature), stride


@stage
def _aimed(
    solver: Solver, local: Linearisation, plan: Plan, request: Request, acceleration: Vector | None
) -> tuple[Vector, Rows, Stride]:
    """Where to evaluate, and the change that the linear model predicts."""
    x, phase = local.point.x, request.phase
    bent, stride = trust_region.accelerated(plan, acceleration, local.scaling, local.model.size)
    is_planned = (phase == Phase.STEP) | (phase == Phase.CONTINUE)
    target = _reached(solver.objective, x, vec.select(is_planned, bent, request.move))
    # The model judges a step without its bend. An entry that rounding keeps in place gains nothing.
    straight = vec.without(vec.each(jnp.equal, target, x), request.move)
    straight = vec.select(phase <= Phase.CONTINUE, straight, vec.subtract(target, x))
    stride = stride._replace(is_whole=stride.is_whole | ~is_planned)
    return target, local.model.jacobian.times(straight), stride


def _reached(objective: Objective, x: Vector, move: Vector) -> Vector:
    target = objective.reached(x, vec.each(lambda m: jnp.where(jnp.isfinite(m), m, 0), move))
    return target if objective.box is None else objective.box.landed(x, move, target)


@stage
def _departed(options: Options, run: Run, found: _Search) -> Run:
    """An accepted trial is always linearised, whatever is left of the budget."""
    (point, best, _, records), verdict = run.state, found.course.verdict
    moves = verdict.phase == Phase.MOVE
    stay = point.x if best is None else vec.select(verdict.phase == Phase.RETURN, best.x, point.x)
    room = jnp.where(found.num_evals > 0, found.trial.room, 1)
    transit = run.memo._replace(
        course=found.course,
        to=found.at._replace(x=vec.select(moves, found.at.x, stay)),
        trial=found.trial,
        hint=found.subproblem.hint(room, moves & (found.course.patience.idle == 0)),
        simplification=None,
    )
    run = run._replace(
        state=run.state._replace(records=records._replace(settled=verdict.test)),
        status=verdict.status,
        num_evals=run.num_evals + found.num_evals,
        memo=transit,
    )
    return run._replace(status=jnp.where(moves, run.status, within_budget(options, run).status))

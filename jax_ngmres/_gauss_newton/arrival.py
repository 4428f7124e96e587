"""The first half of a turn: linearises at the next point, and moves there unless it is unsound."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import scaling
from jax_ngmres._gauss_newton.phases import Evaluation, Phase, end, go_on, is_among
from jax_ngmres._gauss_newton.solver import Linearisation, Solver
from jax_ngmres._gauss_newton.state import Course, Transit
from jax_ngmres._gauss_newton.steering import steered
from jax_ngmres._gauss_newton.steps import recombination
from jax_ngmres._gauss_newton.steps.continuation import Continuation
from jax_ngmres._gauss_newton.steps.recombination import Past
from jax_ngmres._gauss_newton.steps.simplification import Simplification
from jax_ngmres._gauss_newton.stopping import evidence
from jax_ngmres._gauss_newton.stopping.evidence import Path
from jax_ngmres._gauss_newton.stopping.patience import Patience
from jax_ngmres._gauss_newton.subproblems.damped import Damped
from jax_ngmres._gauss_newton.subproblems.dense import dense_subproblem
from jax_ngmres._gauss_newton.subproblems.interface import Statement, Subproblem
from jax_ngmres._gauss_newton.subproblems.newton_krylov import NewtonKrylov
from jax_ngmres._jacobian.interface import Jacobian, Source
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.drivers import driver, stage
from jax_ngmres._runtime.loops import computed_once, once_if
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import Status
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._stepper import Step


class _Modelled(NamedTuple):
    """The state as it will be if the move stands."""

    state: State
    transit: Transit
    statement: Statement
    forgets: Array  # the past, the scaling and the radius


def arrived(solver: Solver, source: Source, run: Run) -> tuple[Run, Step]:
    run = run._replace(memo=run.memo._replace(simplification=None, local=None))
    transit = run.memo

    def evaluated(to: Evaluation) -> Evaluation:
        return Evaluation(to.x, *source.residuals.at(to.x))

    is_unevaluated = is_among(transit.course.verdict.phase, Phase.START, Phase.ESCAPE)
    to = driver().once_if(is_unevaluated, evaluated, transit.to)
    inside = to.x if solver.objective.box is None else just_inside(solver.objective, to.x)
    jacobian = source.jacobian(inside, to.rows, solver.objective.box)
    new = _modelled(solver, jacobian, run.state, transit._replace(to=to))
    solve = (
        dense_subproblem if solver.is_dense else NewtonKrylov.of if solver.is_square else Damped.of
    )
    return _settled(solver, run, new, solve(new.statement))


just_inside = stage(Objective.just_inside)


@stage
def _modelled(solver: Solver, jacobian: Jacobian, old: State, transit: Transit) -> _Modelled:
    (x, rows, _), course, objective = transit.to, transit.course, solver.objective
    phase, value = course.verdict.phase, solver.cost.total(rows)
    has_moved, restarts = phase == Phase.MOVE, is_among(phase, Phase.RESTART, Phase.ESCAPE)
    # A resumed solve keeps its memory if it finds the stored value again.
    is_new = (phase == Phase.START) & ~(abs(value - old.point.value) <= objective.noise(value))
    forgets = is_new | restarts

    weights = solver.cost.weights(rows)
    if transit.weights is not None:
        balanced = functools.partial(scaling.balancing, solver, x, rows, jacobian)
        weights = once_if((phase == Phase.START) | restarts, lambda _: balanced(), transit.weights)
        transit = transit._replace(weights=weights)
    model = LinearModel.of(x, rows, jacobian, weights, solver.eps)
    point, free = _point(solver, transit.to, jacobian, model, value)
    records = vec.select(is_new, Records.at(point), old.records.after(objective, point))
    memory = scaling.remembered(old.memory, x, model, forgets, has_moved)

    zero, hint = jnp.zeros_like(model.size), transit.hint
    course = course._replace(
        radius=jnp.where(forgets, scaling.first_radius(solver, x, model), course.radius),
        patience=vec.select(restarts, Patience.fresh(zero, True), course.patience),
    )
    if course.continuation is not None and hint is not None:
        continuation = vec.select(forgets, Continuation.none(zero), course.continuation)
        course, hint = (
            course._replace(continuation=continuation),
            hint._replace(damping=continuation.shift),
        )

    if solver.tol is None:
        is_confirmed = has_moved & transit.trial.is_confirming
        first_value = records.scales.first_value
        is_needed = ~(is_confirmed & evidence.is_plainly_zero(x, model, first_value, solver.eps))
    else:
        is_needed = point.error > solver.tol
    statement = Statement(
        model=model,
        scaling=scaling.of_unknowns(solver, x, model, memory.units, course.patience.has_restarted),
        free=free,
        eps=solver.eps if solver.accuracy is None else solver.eps + solver.accuracy,
        is_careful=course.patience.has_restarted,
        is_needed=is_needed,
        hint=hint,
    )
    state = old._replace(point=point, memory=memory, records=records)
    return _Modelled(state, transit._replace(course=course), statement, forgets)


def _point(
    solver: Solver, at: Evaluation, jacobian: Jacobian, model: LinearModel, value: Array
) -> tuple[Point, Vector]:
    """And its entries that no bound holds."""
    objective = solver.objective
    grad = jacobian.transposed_times(at.rows) if solver.seeks_root else model.unweighted(model.grad)
    point = Point(at.x, value, grad, error=value, aux=at.aux)
    slope = objective.layout.largest(objective.projected(point).grad)
    point = point._replace(error=vec.largest(at.rows) if solver.seeks_root else slope)
    if objective.box is None:
        return point, vec.each(lambda x: jnp.ones_like(x, bool), at.x)
    return point, vec.each(jnp.logical_not, objective.box.active(point._replace(grad=model.grad)))


@stage
def _settled(solver: Solver, run: Run, new: _Modelled, subproblem: Subproblem) -> tuple[Run, Step]:
    old, transit, box = run.state, new.transit, solver.objective.box
    phase, trial = transit.course.verdict.phase, transit.trial
    state, local = _measured(solver, new, subproblem)
    is_sound = local.model.is_finite & ~trial.departure.ends_on_a_plateau(box, old.point.x, local)
    moved, is_undone = computed_once(
        ((phase == Phase.MOVE) & is_sound, (phase == Phase.MOVE) & ~is_sound)
    )
    restarts = is_among(phase, Phase.RESTART, Phase.ESCAPE)

    # After a simplification a recombination would put back the part that it has dropped.
    has_stepped, next_step = moved & (trial.phase != Phase.SIMPLIFY), jnp.int32(Phase.STEP)
    if trial.secant is not None and recombination.applies(past := state.memory.past, subproblem):
        x = local.point.x[0]
        longer, is_crawling = trial.secant.completed(past, x - old.point.x[0], local.model)
        past = vec.first_of([(new.forgets, Past.empty(x)), (has_stepped, longer)], past)
        state = state._replace(memory=state.memory._replace(past=past))
        next_step = jnp.where(has_stepped & is_crawling, jnp.int32(Phase.RECOMBINE), next_step)
    if solver.tol is None:
        simpler = Simplification.of(solver, local, state.memory.reach, restarts)
        is_due = simpler.is_due & (restarts | has_stepped)
        next_step = jnp.where(is_due, jnp.int32(Phase.SIMPLIFY), next_step)
        transit = transit._replace(simplification=simpler)

    state = vec.select(is_undone, old, state)
    course, is_best = _resumed(transit, local, is_undone), jnp.bool_(True)
    if course.continuation is not None and old.best is not None:
        is_best = ~course.continuation.is_on | (state.point.value < old.best.value)
        state = state._replace(best=vec.select(is_best, state.point, old.best))
    trial = trial._replace(phase=jnp.where(phase == Phase.MOVE, trial.phase, phase))
    course = steered(solver, local, course, trial, next_step, is_best)
    overriding = [
        (is_undone, go_on(Phase.RETURN)),
        (~local.model.is_finite | (box is not None and box.is_empty), end(Status.NON_FINITE)),
        (
            state.records.ran_away() & (course.verdict.status != Status.CONVERGED),
            end(Status.DIVERGED),
        ),
    ]
    course = course._replace(verdict=vec.first_of(overriding, otherwise=course.verdict))

    counts, num_evals = moved | (phase == Phase.ESCAPE), jnp.int32(phase != Phase.MOVE)
    length, no = counts.astype(local.point.value.dtype), jnp.bool_(False)
    transit = transit._replace(course=course, local=local.with_source(None))
    run = run._replace(state=state, status=course.verdict.status, memo=transit)
    return run, Step(state.point, state.memory, num_evals, length, counts, restarts, no)


def _measured(
    solver: Solver, new: _Modelled, subproblem: Subproblem
) -> tuple[State, Linearisation]:
    (point, _, memory, records), statement = new.state, new.statement
    memory = memory._replace(rank=jnp.maximum(memory.rank, subproblem.null_space(point.x).rank))
    has_moved = new.transit.course.verdict.phase == Phase.MOVE
    path = Path(
        reach=memory.reach,
        highest_rank=memory.rank,
        records=records,
        has_moved=has_moved,
        is_confirmed=has_moved & new.transit.trial.is_confirming,
    )
    rules = solver.seeks_root, solver.tol is None, solver.eps
    local = Linearisation(
        point=point,
        model=statement.model,
        free=statement.free,
        scaling=statement.scaling,
        subproblem=subproblem,
        evidence=(evidence.measured(statement, subproblem, point.x, path, *rules)),
    )
    return new.state._replace(memory=memory), local


def _resumed(transit: Transit, local: Linearisation, is_undone: Array) -> Course:
    course, model = transit.course, local.model
    promise = jnp.sqrt(local.subproblem.reduction) * model.size
    promise = jnp.where(course.verdict.phase == Phase.RETURN, jnp.inf, promise)
    kept = course.radius, course.patience.promised(promise).spent_if(model.underflows)
    radius, patience = vec.select(is_undone, transit.trial.if_undone, kept)
    return course._replace(radius=radius, patience=patience)

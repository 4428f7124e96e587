"""Forms the Jacobian at the next point, solves its subproblem, and measures the point."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import scaling
from jax_ngmres._gauss_newton.phases import Evaluation, Phase, is_among
from jax_ngmres._gauss_newton.solver import Linearisation, Solver
from jax_ngmres._gauss_newton.state import Transit
from jax_ngmres._gauss_newton.steps.continuation import Continuation
from jax_ngmres._gauss_newton.stopping import evidence
from jax_ngmres._gauss_newton.stopping.evidence import Path
from jax_ngmres._gauss_newton.stopping.patience import Patience
from jax_ngmres._gauss_newton.subproblems.damped import Damped
from jax_ngmres._gauss_newton.subproblems.dense import dense_subproblem
from jax_ngmres._gauss_newton.subproblems.interface import Statement, Subproblem
from jax_ngmres._gauss_newton.subproblems.newton_krylov import NewtonKrylov
from jax_ngmres._jacobian.choice import with_true_pattern
from jax_ngmres._jacobian.interface import Jacobian, Source
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.drivers import driver, stage
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._solve.state import Records, State
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_REAL_GAIN = 0.99  # of the value at which a continuation began


class Candidate(NamedTuple):
    """The solve as it will be if the move stands."""

    state: State
    transit: Transit
    statement: Statement
    forgets: Array  # the past, the scaling and the radius


def linearised(
    solver: Solver, source: Source, state: State, transit: Transit
) -> tuple[Candidate, Subproblem]:
    def evaluated(to: Evaluation) -> Evaluation:
        return Evaluation(to.x, *source.residuals.at(to.x))

    is_unevaluated = is_among(transit.course.verdict.phase, Phase.START, Phase.ESCAPE)
    to = driver().once_if(is_unevaluated, evaluated, transit.to)
    jacobian = source.jacobian(solver.inside(to.x), to.rows, solver.objective.box)
    jacobian = with_true_pattern(jacobian, solver.objective.box)
    new = _modelled(solver, jacobian, state, transit._replace(to=to))
    if solver.is_dense:
        return new, dense_subproblem(new.statement)
    return new, (NewtonKrylov if solver.is_square else Damped).of(new.statement)


@stage
def _modelled(solver: Solver, jacobian: Jacobian, old: State, transit: Transit) -> Candidate:
    (x, rows, _), course, objective = transit.to, transit.course, solver.objective
    phase, value = course.verdict.phase, solver.cost.total(rows)
    has_moved, restarts = phase == Phase.MOVE, is_among(phase, Phase.RESTART, Phase.ESCAPE)
    # A resumed solve keeps its memory if it finds the stored value again, and has a radius.
    is_new = (phase == Phase.START) & ~(abs(value - old.point.value) <= objective.noise(value))
    forgets = is_new | restarts | ((phase == Phase.START) & (course.radius == 0))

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
        # A restart allows another, unless the last gained little and they would only alternate.
        has_gained = value < _REAL_GAIN * course.continuation.first_value
        continuation = vec.select(
            is_new | (restarts & has_gained), Continuation.none(zero), course.continuation
        )
        course = course._replace(continuation=continuation)
        hint = hint._replace(damping=continuation.shift)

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
    return Candidate(state, transit._replace(course=course), statement, forgets)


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


def measured(solver: Solver, new: Candidate, subproblem: Subproblem) -> tuple[State, Linearisation]:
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
        evidence=evidence.measured(statement, subproblem, point.x, path, *rules),
    )
    return new.state._replace(memory=memory), local

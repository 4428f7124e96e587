"""The state that a solve with a step starts from, and the form in which it is stored."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import start as newton
from jax_ngmres._gauss_newton.solver import Solver
from jax_ngmres._gauss_newton.state import Transit
from jax_ngmres._gauss_newton.with_step.state import StepMemory, Sweeper, Sweeps
from jax_ngmres._gauss_newton.with_step.sweeps import first_work
from jax_ngmres._jacobian.interface import Source
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._solve import resume
from jax_ngmres._solve.rule import first_status
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import PAUSED, Status
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


@stage
def begun(
    solver: Solver, source: Source, sweeper: Sweeper, x: Vector, stored: State | None
) -> tuple[State, Array, Transit, Sweeps]:
    """With F evaluated at the start."""
    objective = solver.objective
    x = objective.entered(resume.starting_vector(x, stored))
    point = objective.unless_empty(sweeper.measured(x)[0])
    state, _, transit = newton.begun(solver, source, x, stored and _for_newton(solver, stored))
    sweeps = Sweeps.blank(point)
    sweeps = sweeps._replace(
        work=first_work(objective, sweeps.output, stored and stored.memory.sweeps)
    )
    records, course = Records.at(point), newton.first_course(point.error, solver.is_square)
    if stored is not None:  # the window carries over to another problem, but nothing else does
        kept: Any = stored.memory.pacing, stored.best, stored.records, transit.course
        fresh = sweeps.pacing, point, records, course
        is_same = resume.same_value(objective, x, point.value, stored.point)
        pacing, best, records, course = vec.select(is_same, kept, fresh)
        sweeps = sweeps._replace(pacing=pacing, best=best)
    goes_to_newton = sweeps.pacing.wants_newton | sweeps.pacing.is_spent
    status = first_status(
        (~jnp.isfinite(point.value), Status.NON_FINITE),
        (jnp.bool_(solver.tol is not None and point.error <= solver.tol), Status.CONVERGED),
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
def as_stored(sweeper: Sweeper, run: Run) -> State:
    """With the gradient of the answer, which the sweeps have left out."""
    sweeps, source = run.search, sweeper.products
    x = sweeper.objective.just_inside(answer_of(run).x)
    grad = source.gradient(x, source.residuals.at(x)[0])
    state = newton.as_stored(run.state, run.memo.course)
    memory: Any = StepMemory(state.memory, sweeps.work.memory, sweeps.pacing)
    point, best = (each._replace(grad=grad) for each in (state.point, sweeps.best))
    return State(point, best, memory, state.records)


def answer_of(run: Run) -> Point:
    return vec.select(run.met_tolerance, run.state.point, run.search.best)

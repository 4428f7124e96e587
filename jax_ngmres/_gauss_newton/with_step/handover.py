"""What happens as a run passes from Newton's steps to the sweeps, and back."""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.phases import Phase
from jax_ngmres._gauss_newton.solver import Solver
from jax_ngmres._gauss_newton.start import first_course
from jax_ngmres._gauss_newton.state import Transit
from jax_ngmres._gauss_newton.stopping.evidence import CLEAR
from jax_ngmres._gauss_newton.with_step.judging import has_fallen
from jax_ngmres._gauss_newton.with_step.pacing import has_paid
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._solve.state import Run, State
from jax_ngmres._solve.status import PAUSED, RUNNING, Status
from jax_ngmres._trees import vector as vec


@stage
def unless_it_pays(solver: Solver, price: Array, run: Run) -> Run:
    """Pauses the run, unless Newton's step has paid for itself or is about to end the solve."""
    transit, at = run.memo, run.memo.local.evidence
    pays = has_paid(run.state.point.value, solver.cost.total(transit.to.rows), price)
    pays |= solver.tol is not None and vec.largest(transit.to.rows) <= solver.tol
    pays &= (transit.course.verdict.phase == Phase.MOVE) & (run.status == RUNNING)
    is_last = transit.local.model.is_finite & (at.error <= CLEAR * at.floor)
    endings = Status.CONVERGED, Status.STOPPED, Status.MAX_STEPS, Status.MAX_EVALS
    stays = ~transit.must_pay | pays | is_last | jnp.isin(run.status, jnp.int32(endings))
    return run._replace(status=jnp.where(stays, run.status, PAUSED))


@stage
def after_newton(run: Run) -> Run:
    """The run's `search` is its `Sweeps`."""
    (point, best, _, _), sweeps = run.state, run.search
    has_moved = sweeps.pacing.wants_newton & vec.differ(point.x, sweeps.output.x)
    has_failed, best = sweeps.pacing.wants_newton & (run.status == PAUSED), best or point
    sweeps = sweeps._replace(
        pacing=vec.select(has_failed, sweeps.pacing.after_newton(has_moved), sweeps.pacing),
        best=vec.select(best.value <= sweeps.best.value, best, sweeps.best),
        is_stale=sweeps.is_stale | has_moved,
    )
    return run._replace(search=sweeps)


@stage
def after_sweeps(run: Run) -> Run:
    """Once the step is spent, `root` goes on from the best point that the solve has seen."""
    is_due, is_spent = run.status == PAUSED, run.search.pacing.is_spent
    point = vec.select(is_spent, run.search.best, run.state.point)
    old = run.memo._replace(local=None)
    state, transit = heading_for(run.state, old._replace(must_pay=~is_spent), point)

    # If the sweeps have tried for the last digits, what is left is first tested for noise.
    is_over = is_spent & has_fallen(point.value, run.state.records.scales.first_value)
    fresh = transit.course.patience
    spent = fresh.promised(jnp.zeros_like(point.error)).spent_if(is_over)
    course = transit.course._replace(patience=vec.select(is_over, spent, fresh))
    state, transit = vec.select(is_due, (state, transit._replace(course=course)), (run.state, old))
    status = jnp.where(is_due, RUNNING, run.status)
    return run._replace(state=state, status=status, memo=transit._replace(local=run.memo.local))


def heading_for(state: State, transit: Transit, point: Point) -> tuple[State, Transit]:
    """As at the start of a solve, but for the records."""
    course = first_course(point.error, transit.course.continuation is not None)
    hint = transit.hint and transit.hint._replace(last_norm=jnp.zeros_like(point.error))
    transit = transit._replace(course=course, hint=hint).heading_for(point.x, Phase.START)
    return state._replace(point=point, best=state.best and point), transit

"""Passes a run between the sweeps and Newton's steps.

Newton's are the turns of `drive`, and the sweeps are its review of a run that has paused.
"""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.iteration import Turns
from jax_ngmres._gauss_newton.solver import Solver
from jax_ngmres._gauss_newton.with_step.handover import (
    after_newton,
    after_sweeps,
    heading_for,
    unless_it_pays,
)
from jax_ngmres._gauss_newton.with_step.start import answer_of, as_stored, begun
from jax_ngmres._gauss_newton.with_step.state import Sweeper
from jax_ngmres._gauss_newton.with_step.sweeps import plainly, recombining, wants_sweeps
from jax_ngmres._jacobian.interface import Source
from jax_ngmres._problem.objective import Objective
from jax_ngmres._runtime.drivers import XLA, driver
from jax_ngmres._solve.driver import Options, drive
from jax_ngmres._solve.state import Run, State
from jax_ngmres._solve.status import PAUSED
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
    state, status, transit, sweeps = begun(solver, source, sweeper, x, stored)
    turns = Turns(solver, source, options)

    def look_ahead(objective: Objective, run: Run, budget: Array) -> Run:
        return unless_it_pays(solver, sweeper.price, turns.look_ahead(objective, run, budget))

    def review(_: Objective, run: Run, budget: Array) -> Run:
        run = after_newton(run)
        own, work = run._replace(memo=run.search._replace(work=None), search=None), run.search.work
        if not driver().knows(~(wants_sweeps(own) & own.memo.is_stale)):
            own = driver().run_loop(plainly, sweeper, options, work.memory.pace.share, own)
        own = own._replace(memo=own.memo._replace(work=work))
        if not driver().knows(~wants_sweeps(own)):
            own = driver().run_loop(recombining, sweeper, options, own)
        run = own._replace(memo=run.memo, search=own.memo)
        return run if driver().knows(run.status != PAUSED) else after_sweeps(run)

    given = state, status, turns.with_room(state, transit), options, review
    run = drive(solver.objective, turns.advance, *given, search=sweeps, look_ahead=look_ahead)
    if driver() is XLA:  # J at the answer, which XLA leaves out unless a derivative is taken
        state, transit = heading_for(run.state, transit, answer_of(run))
        hint = transit.hint and transit.hint._replace(uses_factor=jnp.bool_(True))
        local = turns.arrive(state, transit._replace(hint=hint))[1].local
        run = run._replace(memo=run.memo._replace(local=local))
    return run._replace(state=as_stored(sweeper, run), search=None), run.search.num_calls

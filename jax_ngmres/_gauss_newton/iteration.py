"""Gauss-Newton's loop.

Each turn linearises at a point, moves there, and then evaluates until it has a point for the next.
A fit that has ended is reviewed, which may send it on.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.arrival import arrived
from jax_ngmres._gauss_newton.linearisation import linearised
from jax_ngmres._gauss_newton.solver import Solver
from jax_ngmres._gauss_newton.start import as_stored, begun
from jax_ngmres._gauss_newton.state import Transit
from jax_ngmres._gauss_newton.stopping.review import reviewed
from jax_ngmres._gauss_newton.trials import searched
from jax_ngmres._jacobian.interface import Source
from jax_ngmres._problem.objective import Objective
from jax_ngmres._runtime.drivers import PYTHON, XLA, driver
from jax_ngmres._runtime.transforms import shapes_of
from jax_ngmres._solve.driver import Options, drive
from jax_ngmres._solve.state import Run, State
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._stepper import Step


def iterate(
    solver: Solver, source: Source, x: Vector, stored: State | None, options: Options
) -> Run:
    state, status, transit = begun(solver, source, x, stored)
    turns, start = Turns(solver, source, options), state.point.x

    def review(_: Objective, run: Run, budget: Array) -> Run:
        return reviewed(solver, turns.source, start, options.max_steps, run, budget)

    last = review if solver.tol is None and not solver.seeks_root else None
    given = state, status, turns.with_room(state, transit), options, last
    run = drive(solver.objective, turns.advance, *given, look_ahead=turns.look_ahead)
    return run._replace(state=as_stored(run.state, run.memo.course))


class Turns:
    """The two halves of a turn, for `drive`."""

    def __init__(self, solver: Solver, source: Source, options: Options) -> None:
        self.solver, self.source, self._options = solver, source, options
        self.arrive = jax.jit(self._arrive) if driver() is XLA else self._arrive  # traced only once

    def with_room(self, state: State, transit: Transit) -> Transit:
        """XLA's loop needs a blank for the last linearisation."""
        if driver() is PYTHON:
            return transit
        local = shapes_of(self.arrive, state, transit)[1].local
        return transit._replace(local=jax.tree.map(jnp.zeros_like, local))

    def advance(self, _: Objective, run: Run, budget: Array) -> tuple[Run, Step]:
        state, transit, step = self.arrive(run.state, run.memo._replace(local=None))
        return run._replace(state=state, status=transit.course.verdict.status, memo=transit), step

    def look_ahead(self, _: Objective, run: Run, budget: Array) -> Run:
        return searched(self.solver, self.source, self._options, run, budget)

    def _arrive(self, state: State, transit: Transit) -> tuple[State, Transit, Step]:
        new, subproblem = linearised(self.solver, self.source, state, transit)
        if driver() is PYTHON:  # which may have found another pattern
            self.source = getattr(new.statement.model.jacobian, "source", self.source)
        return arrived(self.solver, state, new, subproblem)

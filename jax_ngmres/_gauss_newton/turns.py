"""Gauss-Newton in the driver's loop. A turn evaluates one trial, and plans the next."""

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.judge import judged
from jax_ngmres._gauss_newton.linear_model import LinearModel
from jax_ngmres._gauss_newton.plan import planned
from jax_ngmres._gauss_newton.recombination import Past
from jax_ngmres._gauss_newton.state import Memo, Memory, Solver
from jax_ngmres._gauss_newton.step import Trial
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.transforms import shapes_of
from jax_ngmres._solve import resume
from jax_ngmres._solve.driver import Options, drive
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import STARTING
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._stepper import Step


def solve_by_turns(
    solver: Solver, objective: Objective, x: Array, stored: State | None, options: Options
) -> Run:
    def advance(objective: Objective, run: Run, budget: Array) -> tuple[Run, Step]:
        run, step, seen = judged(solver, objective, run)
        return planned(solver, objective, run, seen), step

    (x,) = objective.entered((x,))
    state, memo = _blank(solver, x)
    if stored is not None:
        resume.require_alike(stored, state)
        # The first turn keeps the memory if it finds this value again.
        value = jnp.where(vec.differ((x,), stored.point.x), jnp.inf, stored.point.value)
        state = stored._replace(point=state.point._replace(value=value))
    status = varying.along(varying.axes_of(x), jnp.int32(STARTING))
    return drive(objective, advance, state, status, memo, options)._replace(memo=None)


def _blank(solver: Solver, x: Array) -> tuple[State, Memo]:
    """Nothing is evaluated yet."""
    rows, aux = jax.tree.map(jnp.zeros_like, shapes_of(solver.residuals.at, x))
    zero, zeros, yes = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.bool_(True)
    real = vec.each(jnp.real, rows)
    scales = real if solver.goal.has_scales else None
    model = LinearModel.blank(zeros, rows, is_weighted=bool(scales or solver.cost.robust))
    point = Point((x,), zero + jnp.inf, (zeros,), zero, aux)
    memory = Memory(zeros, zero, zeros, jnp.int32(0), Past.empty(x))
    state = State(point, None, memory, Records.at(point))
    trial = Trial(zeros, zero, zero, ~yes, ~yes, ~yes)
    return state, Memo(model, scales, x, trial, yes, yes, ~yes, zero, jnp.int32(0))

"""Puts Gauss-Newton's turn in the driver's loop, from a blank state or a stored one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jax_ngmres._gauss_newton.columns import MOST_RANK
from jax_ngmres._gauss_newton.decisions import Patience, Phase
from jax_ngmres._gauss_newton.flow import Flow
from jax_ngmres._gauss_newton.jacobian import Hint
from jax_ngmres._gauss_newton.linearisation import Occasion, linearised
from jax_ngmres._gauss_newton.recombination import Past
from jax_ngmres._gauss_newton.review import reviewed
from jax_ngmres._gauss_newton.state import Memo, Memory, Solver
from jax_ngmres._gauss_newton.turn import Linearise, take_turn
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.transforms import shapes_of
from jax_ngmres._solve import resume
from jax_ngmres._solve.driver import Options, drive
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import STARTING
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._fused_memory import FusedMemory


def solve_by_turns(
    solver: Solver, objective: Objective, x: Vector, stored: State | None, options: Options
) -> Run:
    x = objective.entered(x)
    # Under `jit`, so that it is traced once for its shapes and for the loop.
    linearise = jax.jit(functools.partial(linearised, solver, objective))
    state, memo = _blank(solver, linearise, x)
    if stored is not None and not _is_of_minimize(solver, stored, x):
        state, memo = _resumed(state, memo, stored)
    status = varying.along(varying.axes_of(x), jnp.int32(STARTING))
    turn = functools.partial(take_turn, solver, linearise)
    review = None
    if solver.tol is None and not solver.seeks_root:
        review = functools.partial(reviewed, solver, x, options.max_steps)
    run = drive(objective, turn, state, status, memo, options, review)
    return run._replace(state=run.state._replace(memory=_as_stored(run.state.memory, run.memo)))


def _blank(solver: Solver, linearise: Linearise, x: Vector) -> tuple[State, Memo]:
    """Nothing is evaluated yet."""

    def zeros_for(function: Callable[..., Any], *args: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, shapes_of(function, *args))

    (rows, aux), zeros = zeros_for(solver.residuals.at, x), vec.zeros_like(x)
    zero, no, kind = jnp.zeros((), x[0].dtype), jnp.bool_(False), solver.source.kind
    # Up to this size, a state has the shape of a dense one whatever the step.
    has_past = vec.size(x) <= MOST_RANK or kind == "dense"
    past = Past.empty(x[0]) if has_past and _is_flat(x) else None
    memory = Memory(zeros, zero, zeros, jnp.int32(0), past)
    is_weighted = solver.seeks_root or solver.cost.robust
    weights = vec.each(jnp.real, rows) if is_weighted else (zero,) * len(rows)
    occasion = Occasion(
        no, no, no, no, no, no, zero, None if kind == "dense" else Hint(zero, no, zero)
    )
    local = zeros_for(linearise, (x, rows, aux), memory, weights, occasion)[1]
    point = Point(x, zero + jnp.inf, zeros, zero, aux)
    best, flow = (point, Flow.none(zero)) if solver.source.flows else (None, None)
    memo = Memo(jnp.int32(Phase.START), local, Patience.fresh(zero), flow)
    return State(point, best, memory, Records.at(point)), memo


def _is_of_minimize(solver: Solver, stored: State, x: Vector) -> bool:
    """Up to format 3 a large fit was left to `minimize`. Of such a state only the point serves."""
    is_large = solver.source.kind != "dense" or vec.size(x) > MOST_RANK
    is_alike = vec.size(stored.point.x) == vec.size(x)
    return is_large and is_alike and isinstance(stored.memory, FusedMemory)


def _resumed(blank: State, memo: Memo, stored: State) -> tuple[State, Memo]:
    """The first turn keeps the memory if it finds the stored value again."""
    x, memory = resume.starting_vector(blank.point.x, stored), stored.memory
    if memo.flow is None and stored.best is not None:  # another kind of step cannot go on with it
        x = blank.point.x
    if isinstance(memory, Memory):
        units, reach = (v if isinstance(v, tuple) else (v,) for v in (memory.units, memory.reach))
        past = blank.memory.past and (memory.past or blank.memory.past)
        memory = memory._replace(units=units, reach=reach, past=past)
    stored = stored._replace(best=blank.best and (stored.best or stored.point), memory=memory)
    resume.require_alike(stored, blank)
    value = jnp.where(vec.differ(x, stored.point.x), jnp.inf, stored.point.value)
    if memo.flow is not None and stored.best is not None:
        is_flowing = stored.point.value > stored.best.value
        flow = Flow(1 / memory.radius, memo.flow.idle, stored.best.value)
        memo = memo._replace(flow=vec.select(is_flowing, flow, memo.flow))
        memory = memory._replace(radius=jnp.where(is_flowing, jnp.inf, memory.radius))
    return stored._replace(point=blank.point._replace(x=x, value=value), memory=memory), memo


def _as_stored(memory: Memory, memo: Memo) -> Memory:
    if memo.flow is not None:
        radius = jnp.where(memo.flow.is_on, 1 / memo.flow.shift, memory.radius)
        memory = memory._replace(radius=radius)
    if not _is_flat(memory.units):
        return memory
    return memory._replace(units=memory.units[0], reach=memory.reach[0])


def _is_flat(x: Vector) -> bool:
    return len(x) == 1 and x[0].ndim == 1

"""Runs a method on an objective, from a start or from a stored state."""

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._minimize import probe
from jax_ngmres._minimize.stopping import rule_for
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.transforms import shapes_of
from jax_ngmres._solve import resume
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.state import Run, State
from jax_ngmres._solve.steps import solve_by_steps, start
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window.length import Workload
from jax_ngmres.methods._method import Method


def run_method(
    objective: Objective,
    method: Method,
    load: Workload,
    x: Vector,
    tol: Array | None,
    stored: State | None,
    options: Options,
) -> Run:
    layout, x = objective.layout, objective.entered(x)
    stepper = method._stepper(
        load, probe.num_stored(layout) * (tol is None), stored and stored.memory
    )
    point, cursor = stepper._begin(objective, _unevaluated(objective, x, stored), True)
    state = start(objective, stepper, point)
    if stored is not None:
        unchanged = resume.same_value(objective, point.x, point.value, stored.point)
        state = resume.resumed(objective, stepper, state, stored, unchanged)
    run = solve_by_steps(objective, stepper, rule_for(tol, method, x), state, options, cursor)
    return run._replace(state=run.state._replace(memory=stepper._stored(run.state.memory)))


def _unevaluated(objective: Objective, x: Vector, stored: State | None) -> Point:
    """A stand-in for the start, with the value that it had when it was stored."""
    blank = jax.tree.map(jnp.zeros_like, shapes_of(objective.evaluate, x))
    value = blank.value + jnp.inf
    if stored is not None:
        value = jnp.where(vec.differ(x, stored.point.x), value, stored.point.value)
    return Point(x, value.astype(blank.value.dtype), vec.zeros_like(x), blank.error, blank.aux)

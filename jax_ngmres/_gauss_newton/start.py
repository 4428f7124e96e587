"""The state that a solve starts from, blank or stored, and the form in which it is stored."""

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.phases import Evaluation, Phase, go_on
from jax_ngmres._gauss_newton.solver import Solver
from jax_ngmres._gauss_newton.state import Course, Memory, Transit, Trial
from jax_ngmres._gauss_newton.steps.continuation import Continuation
from jax_ngmres._gauss_newton.steps.plateau import Departure
from jax_ngmres._gauss_newton.steps.recombination import Past, Secant
from jax_ngmres._gauss_newton.stopping.fading import Fading
from jax_ngmres._gauss_newton.stopping.patience import Patience
from jax_ngmres._gauss_newton.subproblems.interface import Hint
from jax_ngmres._jacobian.dense import MOST_RANK
from jax_ngmres._jacobian.interface import Source
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._runtime.transforms import shapes_of
from jax_ngmres._solve import resume
from jax_ngmres._solve.state import Records, State
from jax_ngmres._solve.status import STARTING
from jax_ngmres._stored.old_memory import of_gauss_newton
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


@stage
def begun(
    solver: Solver, source: Source, x: Vector, stored: State | None
) -> tuple[State, Array, Transit]:
    """Nothing is evaluated yet."""
    x = solver.objective.entered(x)
    state, transit = _blank(solver, source, x)
    if stored is not None and (stored := of_gauss_newton(stored, state, solver.is_dense)):
        state, transit = _resumed(state, transit, stored)
    return state, varying.along(varying.axes_of(x), jnp.int32(STARTING)), transit


def _blank(solver: Solver, source: Source, x: Vector) -> tuple[State, Transit]:
    rows, aux = jax.tree.map(jnp.zeros_like, shapes_of(source.residuals.at, x))
    zero, zeros, no = jnp.zeros((), x[0].dtype), vec.zeros_like(x), jnp.bool_(False)
    # Up to this size, a state has the shape of a dense one whatever the step.
    has_past = _is_flat(x) and (vec.size(x) <= MOST_RANK or solver.is_dense)
    past = Past.empty(x[0]) if has_past else None
    memory = Memory(units=zeros, radius=zero, reach=zeros, rank=jnp.int32(0), past=past)
    point, course = Point(x, zero + jnp.inf, zeros, zero, aux), first_course(zero, solver.is_square)
    trial = Trial(
        phase=jnp.int32(Phase.START),
        has_shrunk=no,
        room=zero,
        is_confirming=no,
        if_undone=(zero, course.patience),
        departure=Departure(zeros, no),
        secant=Secant(zeros[0], zero, no) if solver.is_dense else None,
    )
    transit = Transit(
        course=course,
        to=Evaluation(x, rows, aux),
        trial=trial,
        weights=vec.each(jnp.real, rows) if solver.seeks_root else None,
        hint=None if solver.is_dense else Hint(zero, no, zero),
        fading=None if solver.is_dense or solver.seeks_root else Fading.fresh(zero),
    )
    return State(point, point if solver.is_square else None, memory, Records.at(point)), transit


def first_course(like: Array, is_square: bool) -> Course:
    """Its radius of 0 is set once there is a Jacobian."""
    zero = jnp.zeros_like(like)
    continuation = Continuation.none(zero) if is_square else None
    return Course(go_on(Phase.START), zero, Patience.fresh(zero), continuation)


def _resumed(blank: State, transit: Transit, stored: State) -> tuple[State, Transit]:
    """Perhaps with another kind of step than the one that stored it."""
    x, memory, course = resume.starting_vector(blank.point.x, stored), stored.memory, transit.course
    if blank.best is None and stored.best is not None:  # only a continuation can go on from there
        x = blank.point.x
    if isinstance(memory, Memory):
        units, reach = (v if isinstance(v, tuple) else (v,) for v in (memory.units, memory.reach))
        past = blank.memory.past and (memory.past or blank.memory.past)
        memory = memory._replace(units=units, reach=reach, past=past)
    stored = stored._replace(best=blank.best and (stored.best or stored.point), memory=memory)
    resume.require_alike(stored, blank)

    course = course._replace(radius=memory.radius)
    if course.continuation is not None and stored.best is not None:
        going = course.continuation._replace(shift=1 / memory.radius, first_value=stored.best.value)
        going_on = course._replace(radius=jnp.inf + memory.radius, continuation=going)
        course = vec.select(stored.point.value > stored.best.value, going_on, course)
    value = jnp.where(vec.differ(x, stored.point.x), jnp.inf, stored.point.value)
    state = stored._replace(point=blank.point._replace(x=x, value=value))
    return state, transit._replace(course=course).heading_for(x, Phase.START)


@stage
def as_stored(state: State, course: Course) -> State:
    memory = state.memory._replace(radius=course.radius)
    if (continuation := course.continuation) is not None:
        radius = jnp.where(continuation.is_on, 1 / continuation.shift, course.radius)
        memory = memory._replace(radius=radius)
    if _is_flat(memory.units):
        memory = memory._replace(units=memory.units[0], reach=memory.reach[0])
    return state._replace(memory=memory)


def _is_flat(x: Vector) -> bool:
    return len(x) == 1 and x[0].ndim == 1

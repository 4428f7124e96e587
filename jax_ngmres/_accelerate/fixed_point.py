"""Assembles a fixed-point solve from checked arguments."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._accelerate import traced_step
from jax_ngmres._accelerate.anderson import LOOP, Anderson, AndersonMemory
from jax_ngmres._accelerate.clock import Clock
from jax_ngmres._accelerate.damping import relaxed
from jax_ngmres._accelerate.infinities import finite_part, infinities_of, with_infinities
from jax_ngmres._accelerate.opening import solve_afresh
from jax_ngmres._accelerate.pace import Pace
from jax_ngmres._accelerate.result import FixedPointResult
from jax_ngmres._accelerate.schedule import Request, Schedule, default_window
from jax_ngmres._accelerate.stopping import SmallResidual
from jax_ngmres._accelerate.traced_step import Inputs
from jax_ngmres._derivatives.implicit import Condition, with_implicit_derivatives
from jax_ngmres._derivatives.linear import Matrix
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._runtime.closure import Closed
from jax_ngmres._runtime.cost import duration
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._runtime.skeleton import split
from jax_ngmres._solve import resume
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.pipeline import solved_by
from jax_ngmres._solve.result import Asked, Result
from jax_ngmres._solve.state import Run, State
from jax_ngmres._solve.status import Status
from jax_ngmres._solve.steps import solve_by_steps, start
from jax_ngmres._stored.old_memory import with_pace_and_products
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._stepper import Stepper


class Iteration(NamedTuple):
    advance: Closed  # from `trace_step`
    value: Closed | None  # the loss alone, if there is one; needed only to resume
    request: Request = Request()
    loss_is_of_input: bool = False


def find_fixed_point(
    iteration: Iteration,
    params: PyTree,
    tol: Array | None,
    options: Options,
    packed: bool = True,
    stored: State | None = None,
) -> Result:
    if stored is not None and not isinstance(stored.memory, AndersonMemory):
        raise ValueError("`state` must come from `accelerate`. Leave it out to start afresh.")
    layout = Layout.of(params, packed)
    carried, skeleton = split(layout.others(params))
    (program, captured), first = iteration.advance, lax.stop_gradient(layout.pack(params))
    evaluate, loss = functools.partial(traced_step.evaluate, program, layout), program.output[2]
    infinities = infinities_of(first)
    stored, tol, constants = lax.stop_gradient((stored, tol, captured))
    x = resume.starting_vector(finite_part(first, infinities), stored)

    def apply(x: Vector, carried: list[Array], lead: Array | None = None) -> Point:
        return evaluate(x, Inputs(carried, infinities, constants), lead)

    has_loss, value_dtype = loss is not None, layout.dtype if loss is None else loss.dtype
    objective = Objective(layout, layout.value_eps(value_dtype), Scales.blank(), params)
    objective = objective._replace(shown=lambda x: with_infinities(x, infinities))
    request, lags = iteration.request, iteration.loss_is_of_input
    window = default_window(vec.size(x)) if stored is None else len(stored.memory.window.scales)
    window = request.window or window
    size = vec.largest(x) if stored is None else stored.records.scales.size
    rule = SmallResidual(tol, has_loss and not lags)
    excess = functools.partial(rule.excess, start_size=size, eps=layout.eps)
    first_output = apply(x, carried)
    first_output = first_output._replace(x=vec.select(first_output.finite, first_output.x, x))
    schedule = Schedule.of(request, first_output, program.jaxpr, options, excess)
    method = Anderson(apply, window, has_loss, size, x, schedule)
    budgets = options._replace(max_evals=options.max_evals - 1) if lags else options
    if stored is None:
        run = solve_afresh(objective, method, rule, first_output, budgets)
    else:
        state = _resumed(iteration, objective, method, x, first_output, stored)
        run = solve_by_steps(objective, method, rule, state, budgets, loop=LOOP)
    # Code that XLA cannot see into evaluates its loss whether or not that is used.
    work, is_opaque = run.state.memory, math.isinf(duration(program.jaxpr))
    measured = run.num_evals if is_opaque else 1 + work.num_measured
    stride = schedule and schedule.of_derivative(work.multiple, work.memory.pace.share)
    run = run._replace(state=_stored(run.state))

    answer, num_evals = _best(run, has_loss), run.num_evals
    if lags:  # its loss is known only if it has been an input, as in the last step of a success
        wanted = ~run.met_tolerance & first_output.finite & (num_evals < options.max_evals)
        value = once_if(wanted, lambda _: apply(answer.x, answer.aux).value, answer.value)
        answer, num_evals = answer._replace(value=value), num_evals + wanted
    inputs = Inputs(answer.aux, infinities, captured)
    solved = solved_by(run, tol, options)._replace(answer=answer)
    origin = finite_part(layout.pack(params), infinities)
    condition = Condition(evaluate, inputs, Matrix.GENERAL, start=origin, stride=stride)
    answer = with_implicit_derivatives(condition, solved)
    return FixedPointResult(
        params=layout.unpack(objective.shown(answer.x), skeleton.fill(answer.aux)),
        value=answer.value.astype(value_dtype),
        grad=None,
        aux=None,
        status=run.status,
        num_steps=run.num_steps,
        num_evals=num_evals,
        num_loss_evals=(measured + (iteration.value is not None)) * (has_loss and not lags),
        history=run.history,
        state=run.state,
        _levelled=run.levelled,
        _asked=Asked(tol is not None, options.loss_tol is not None, subject="fixed point"),
    )


def _resumed(
    iteration: Iteration,
    objective: Objective,
    method: Stepper,
    x: Vector,
    point: Point,
    stored: State,
) -> State:
    """`point` is the step's output for `x`."""
    # The fresh output only tells whether the problem has changed. If not, go on as before.
    value = stored.point.value
    if iteration.value is not None:
        program, constants = iteration.value
        value = program(objective.layout.unpack(objective.shown(x)), lax.stop_gradient(constants))
    unchanged = resume.same_value(objective, x, value, stored.point)
    rounding = objective.layout.eps * vec.largest(x)
    unchanged &= point.finite & (point.error <= 10 * (stored.point.error + rounding))
    memory = with_pace_and_products(stored.memory, Pace.at(stored.point))
    pace = memory.pace
    point = relaxed(objective.layout, x, point, jnp.where(point.finite, pace.share, 1))
    fresh = start(objective, method, vec.select(unchanged, stored.point, point))
    new_pace = Pace.at(fresh.point)._replace(share=pace.share, farthest=pace.farthest)
    memory = memory._replace(pace=vec.select(unchanged, pace, new_pace))
    state = resume.resumed(objective, method, fresh, stored._replace(memory=memory), unchanged)
    speed = jnp.where(unchanged, stored.records.greatest_error, jnp.inf)
    clock = Clock.after_drift(memory.window, memory.momentum, speed)
    return state._replace(
        memory=state.memory._replace(clock=clock, multiple=stored.records.settled)
    )


def _stored(state: State) -> State:
    """The greatest error is cut to the mean speed on the way, from which the clock is set again."""
    memory, records = state.memory.memory, state.records
    speed = vec.largest(memory.momentum) / abs(state.memory.clock.time)
    greatest = jnp.where(
        speed > 0, jnp.minimum(records.greatest_error, speed), records.greatest_error
    )
    records = records._replace(greatest_error=greatest, settled=state.memory.multiple)
    return state._replace(memory=memory, records=records)


def _best(run: Run, has_loss: bool) -> Point:
    """The lowest value is not always the furthest on, and then the latest point is better."""
    latest = run.state.point
    if has_loss:
        return vec.select(run.state.memory.pace.rise > 0, latest, run.answer)
    is_cut_short = jnp.isin(
        run.status, jnp.int32([Status.MAX_STEPS, Status.MAX_EVALS, Status.STOPPED])
    )
    has_gained = latest.value < run.state.records.scales.first_value
    return vec.select(is_cut_short & has_gained, latest, run.answer)

"""Runs a fresh solve, whose first stride comes before the window is made.

Clearing a window and measuring one trial take as long as dozens of cheap steps. A solve that its
first stride ends is spared both. It has the result that the full loop would have given.
"""

import dataclasses

import jax.numpy as jnp

from jax_ngmres._accelerate.anderson import LOOP, Anderson
from jax_ngmres._accelerate.plain import Plain
from jax_ngmres._accelerate.positive import signs_of
from jax_ngmres._accelerate.stopping import SmallResidual
from jax_ngmres._accelerate.stride import Stride
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.batches import most_of_any_lane
from jax_ngmres._runtime.loops import cond
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.state import Run
from jax_ngmres._solve.steps import solve_by_steps, start


def solve_afresh(
    objective: Objective, method: Anderson, rule: SmallResidual, point: Point, options: Options
) -> Run:
    """`point` is the step's first output."""

    def recombining(method: Anderson) -> Run:
        state = start(objective, method, point)
        return solve_by_steps(objective, method, rule, state, options, loop=LOOP)

    if method.schedule is None or options.monitor is not None:  # it would report the stride twice
        return recombining(method)
    schedule, layout, yes = method.schedule, objective.layout, jnp.bool_(True)
    budget = jnp.where(point.finite & (options.max_steps > 0), options.max_evals - 1, 0)
    limits = schedule.limits(jnp.int32(0), yes, budget)
    stride = Stride.begun(point, point.x, limits)
    stride = stride.finished(method.apply, schedule.excess, yes, limits)

    plain = Plain(lambda _: stride, method.start_size)
    state = start(objective, plain, point)
    run = solve_by_steps(
        objective, plain, rule, state, options, loop=lambda _, turn, run: turn(run)
    )
    is_over = run.met_tolerance & stride.is_settled(layout, signs_of(layout, point.x))
    is_over &= stride.point.value <= point.value  # or the result has a remark to make

    def ended() -> Run:
        memory = method._init(objective, run.state.point)._replace(num_measured=stride.legs)
        return run._replace(state=run.state._replace(best=run.state.point, memory=memory))

    opened = dataclasses.replace(method, opening=stride)
    return cond(most_of_any_lane(~is_over), lambda: recombining(opened), ended)

"""One step of a method, outside the driver: it goes on until it has moved or is stuck."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import once_if, while_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._fused import Fused
from jax_ngmres.methods._method import Method, SearchingMethod, Step
from jax_ngmres.methods._turn import Plan, take_turn

_MAX_ATTEMPTS = 3  # enough for every method to fall back on steepest descent


class Stepped(NamedTuple):
    step: Step
    first_value: Array  # of the whole run
    is_usable: Array  # whether the loss was finite where the step began


def next_step(
    method: Method, objective: Objective, point: Point, memory: Any, is_stale: Array
) -> Stepped:
    """A stale point is evaluated again. The objective's first value is infinite until known."""
    if isinstance(method, Fused):
        working = method._for_size(objective.layout.size)
        step, *rest = _by_turns(working, objective, point, working._fitted(memory), is_stale)
        return Stepped(step._replace(memory=method._fitted(step.memory)), *rest)
    assert isinstance(method, SearchingMethod)
    return _by_attempts(method, objective, point, memory, is_stale)


def _by_turns(
    method: Fused, objective: Objective, point: Point, memory: Any, is_stale: Array
) -> Stepped:
    def turn(carry: tuple[Stepped, Plan]) -> tuple[Stepped, Plan]:
        (last, first_value, is_usable), plan = carry
        known = _knowing(objective, first_value, last.noise)
        taken = take_turn(method, known, last.point, last.memory, plan)
        step = taken.step._replace(num_evals=last.num_evals + 1)
        start = _first_value(objective, step.point), step.point.finite
        return Stepped(
            step, *vec.select(plan.is_start, start, (first_value, is_usable))
        ), taken.plan

    def unfinished(carry: tuple[Stepped, Plan]) -> Array:
        (step, _, is_usable), plan = carry
        return plan.is_start | (is_usable & (step.point.error > 0) & ~step.moved & ~step.stuck)

    blank = _not_begun(objective, point, method._resume(objective.projected(point), memory))
    return while_loop(unfinished, turn, (blank, Plan.first(objective, point.x, ~is_stale)))[0]


def _by_attempts(
    method: SearchingMethod, objective: Objective, point: Point, memory: Any, is_stale: Array
) -> Stepped:
    point = once_if(is_stale, lambda old: objective.entered_at(old.x), point)
    blank, first_value, is_usable = _not_begun(objective, point, memory)

    def attempt(carry: tuple[Step, Array]) -> tuple[Step, Array]:
        last, attempts = carry
        memory = method._resume(objective.projected(point), last.memory)
        known = _knowing(objective, first_value, last.noise)
        step = method._step(known, point, memory, jnp.int32(check.NO_LIMIT))
        return step._replace(num_evals=last.num_evals + step.num_evals), attempts + 1

    def unfinished(carry: tuple[Step, Array]) -> Array:
        step, attempts = carry
        return is_usable & ~step.moved & ~step.stuck & (attempts < _MAX_ATTEMPTS)

    start = blank._replace(num_evals=jnp.int32(is_stale)), jnp.int32(0)
    return Stepped(while_loop(unfinished, attempt, start)[0], first_value, is_usable)


def _not_begun(objective: Objective, point: Point, memory: Any) -> Stepped:
    no, length = jnp.bool_(False), jnp.zeros_like(point.value)
    step = Step(point, memory, jnp.int32(0), length, no, no, no, objective.measured_noise)
    return Stepped(step, _first_value(objective, point), point.finite)


def _first_value(objective: Objective, point: Point) -> Array:
    known = objective.scales.first_value
    return jnp.where(jnp.isinf(known), point.value, known)


def _knowing(objective: Objective, first_value: Array, noise: Array | None) -> Objective:
    scales = objective.scales._replace(first_value=first_value)
    return objective._replace(scales=scales, measured_noise=noise)

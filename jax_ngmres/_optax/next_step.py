"""One step of a method, outside the driver: it goes on until it has moved or is stuck."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import while_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._stepper import Cursor, Phase, Step, Stepper

_MAX_FAILURES = 3  # enough for every method to fall back on steepest descent


class Stepped(NamedTuple):
    step: Step
    first_value: Array  # of the whole run
    is_usable: Array  # whether the loss was finite where the step began


_Carry = tuple[Stepped, Cursor | None, Array]  # and the failed attempts


def next_step(
    method: Stepper, objective: Objective, point: Point, memory: Any, is_stale: Array
) -> Stepped:
    """A stale point is evaluated again. The objective's first value is infinite until known."""

    def begun_at(point: Point) -> tuple[Array, Array]:
        known = objective.scales.first_value
        return jnp.where(jnp.isinf(known), point.value, known), point.finite

    def turn(carry: _Carry) -> _Carry:
        (last, first_value, is_usable), cursor, failures = carry
        scales = objective.scales._replace(first_value=first_value)
        known = objective._replace(scales=scales, measured_noise=last.noise)
        taken = method._advance(known, last.point, last.memory, cursor, jnp.int32(check.NO_LIMIT))
        step = taken.step._replace(num_evals=last.num_evals + taken.step.num_evals)
        start = vec.select(_is_start(cursor), begun_at(step.point), (first_value, is_usable))
        is_attempt = True if taken.is_attempt is None else taken.is_attempt & (step.length == 0)
        return Stepped(step, *start), taken.cursor, failures + (is_attempt & ~step.moved)

    def is_unfinished(carry: _Carry) -> Array:
        (step, _, is_usable), cursor, failures = carry
        can_move = is_usable & (step.point.error > 0) & ~step.stuck & (failures < _MAX_FAILURES)
        return _is_start(cursor) | (can_move & ~step.moved)

    point, cursor = method._begin(objective, point, is_stale)
    memory, no = method._resume(objective.projected(point), memory), jnp.bool_(False)
    spent, length = jnp.int32(is_stale & ~_is_start(cursor)), jnp.zeros_like(point.value)
    step = Step(point, memory, spent, length, no, no, no, objective.measured_noise)
    first = Stepped(step, *begun_at(point)), cursor, jnp.int32(0)
    step, *rest = while_loop(is_unfinished, turn, first)[0]
    return Stepped(step._replace(memory=method._stored(step.memory)), *rest)


def _is_start(cursor: Cursor | None) -> Array:
    return jnp.bool_(False) if cursor is None else cursor.phase == Phase.START

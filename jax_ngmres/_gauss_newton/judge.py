"""The first half of a turn: evaluates the trial, takes it or not, and learns from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.linear_model import LinearModel, costs_of
from jax_ngmres._gauss_newton.recombination import Past
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._gauss_newton.state import Memo, Memory, Solver
from jax_ngmres._gauss_newton.step import next_radius
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import computed_once, cond
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import RUNNING, STARTING
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.reductions import sums_of
from jax_ngmres.methods._stepper import Step

# Recombination is tried once a step gains under this share of the cost, while J misses this share
# of the curvature along it.
_SLOW = 0.1
_LINEAR = 0.25  # the share of its predicted change by which a linear function may miss
_EXACT = 0.01  # the share of its predicted gain by which a step may miss, if a column vanishes


class Seen(NamedTuple):
    """For the second half."""

    is_linear: Array  # the residuals, out to the trial
    is_crawling: Array
    is_finite: Array  # the model


def judged(solver: Solver, objective: Objective, run: Run) -> tuple[Run, Step, Seen]:
    (old, _, memory, records), memo = run.state, run.memo
    before, trial, x, move = memo.model, memo.trial, memo.x, memo.x - old.x[0]
    is_start, is_trial = run.status == STARTING, (run.status == RUNNING) & ~memo.repeats
    rows, aux = solver.residuals.at(x)
    gain, is_linear = _compared(solver, memo, move, rows)
    # The cost cannot confirm a step that promises less than its noise. The model can.
    is_blind = ~(trial.expected > before.noise)
    # If it changes no residual at all, the radius has yet to grow.
    is_unseen = is_blind & ~trial.is_whole & ~vec.any_of(vec.each(jnp.not_equal, rows, before.rows))
    is_better = is_trial & (is_unseen | (gain > -before.noise * (is_blind & trial.is_whole)))
    is_better &= (trial.expected > 0) & jnp.any(move != 0)

    point, model, scales = cond(
        is_better | memo.repeats,
        lambda: _linearised(solver, objective, memo, rows, aux),
        lambda: (old, before, memo.scales),
    )
    is_finite = jnp.all(jnp.isfinite(jnp.append(model.column_norms * model.size, model.residual)))
    is_sound = is_finite & (
        ~_has_lost_a_column(objective, old, point, before, model)
        | ((abs(gain - trial.expected) < _EXACT * trial.expected) & ~_is_fading(before.rows))
    )
    change = model.grad * model.size * model.size - before.grad * before.size * before.size
    predicted = jnp.sum(vec.matmul(model.jacobian, move) ** 2)
    misses = abs(jnp.sum(move * change) / model.size / model.size - predicted) > _SLOW * predicted
    moved, is_undone = is_better & is_sound, is_better & ~is_sound
    is_crawling = moved & ~is_unseen & misses & (gain < _SLOW * before.cost)
    seen = Seen(is_linear, is_crawling, is_finite | is_undone)
    is_resumed = is_start & (abs(point.value - old.value) <= objective.noise(point.value))
    ratio = jnp.where(moved, jnp.where(is_blind, 1, gain / trial.expected), 0)
    radius = next_radius(memory.radius, trial.length * before.size, ratio)
    radius = jnp.where(is_trial & ~trial.is_recombined, radius, memory.radius)
    is_idle = (
        is_trial & is_blind & jnp.where(moved, ~is_unseen, ~trial.is_recombined & ~trial.is_lost)
    )
    # So the loop ends on any input: a refusal shrinks the radius, or counts towards giving up.
    is_idle |= is_trial & ~moved & ~trial.is_recombined & ~(radius < memory.radius)
    moved, is_undone, has_gained, is_idle, is_resumed, radius, seen = computed_once(
        (moved, is_undone, moved & (gain > before.noise), is_idle, is_resumed, radius, seen)
    )

    point = vec.select(is_undone, old, point)
    memory = _remembered(memory._replace(radius=radius), point, model, moved, move, change)
    memory = vec.select(memo.restarts & ~is_resumed, _afresh(memory, x, model), memory)
    records = vec.select(is_start & ~is_resumed, Records.at(point), records.after(objective, point))
    is_fresh = has_gained | memo.restarts
    step = Step(
        point,
        memory,
        num_evals=jnp.int32(1),
        length=moved.astype(x.dtype),
        moved=moved,
        restarted=memo.restarts & ~is_start,
        stuck=jnp.bool_(False),
    )
    memo = memo._replace(
        model=model,
        scales=scales,
        repeats=is_undone,
        has_restarted=(memo.has_restarted | step.restarted) & ~has_gained,
        least_promise=jnp.where(is_fresh, jnp.inf, memo.least_promise),
        idle=jnp.where(is_fresh, 0, memo.idle + is_idle),
    )
    return run._replace(state=State(point, None, memory, records), memo=memo), step, seen


def _compared(solver: Solver, memo: Memo, move: Array, rows: Rows) -> tuple[Array, Array]:
    """The gain, summed entry by entry so that it keeps its digits; and whether r was linear."""
    model = memo.model
    before, after = (costs_of(r, solver.cost, memo.scales, model.size) for r in (model.rows, rows))
    predicted = algebra.times(model.columns, move)
    missed = vec.subtract(model.weighted(vec.subtract(rows, model.rows)), predicted)
    squares = (vec.each(algebra.inner, v, v) for v in (missed, predicted))
    gain, miss, change = vec.sums(vec.subtract(before, after), *squares)
    return gain, miss < _LINEAR**2 * change


def _linearised(
    solver: Solver, objective: Objective, memo: Memo, rows: Rows, aux: Any
) -> tuple[Point, LinearModel, Rows | None]:
    x, cost = memo.x, solver.cost
    columns = solver.residuals.columns(objective.just_inside((x,))[0])
    scales = vec.select(memo.restarts, solver.goal.scales(x, rows, columns), memo.scales)
    model = LinearModel.of(x, rows, columns, cost, scales, solver.eps)
    value, grad = cost.total(rows), model.grad * model.size * model.size
    if scales is not None:
        grad = algebra.transposed_times(columns, rows)
    point = Point((x,), value, (grad,), value, aux)
    error = solver.goal.error(rows, objective.layout.largest(objective.projected(point).grad))
    return point._replace(error=error), model, scales


def _has_lost_a_column(
    objective: Objective, old: Point, new: Point, before: LinearModel, after: LinearModel
) -> Array:
    """A step onto a plateau shows no minimum, and leaves no way back.

    An amplitude that lands on its bound of 0 rightly switches other parameters off.
    """
    is_lost = (after.column_norms == 0) & (before.column_norms > 0)
    if objective.box is None:
        return jnp.any(is_lost)
    has_landed = objective.box.active(new)[0] & (new.x[0] != old.x[0]) & ~is_lost
    return jnp.any(is_lost) & ~jnp.any(has_landed)


def _is_fading(rows: Rows) -> Array:
    """Whether a residual is about to underflow, which would look like an exact fit."""
    limits = jnp.finfo(rows[0].dtype)
    return vec.any_of(tuple((r != 0) & (abs(r) < limits.tiny / limits.eps) for r in rows))


def _remembered(
    memory: Memory, point: Point, model: LinearModel, moved: Array, move: Array, change: Array
) -> Memory:
    units = jnp.maximum(memory.units / 2, model.column_norms * model.size)
    units, past = vec.select(
        moved, (units, memory.past.after(move, change)), (memory.units, memory.past)
    )
    return memory._replace(units=units, reach=jnp.maximum(memory.reach, abs(point.x[0])), past=past)


def _afresh(memory: Memory, x: Array, model: LinearModel) -> Memory:
    """The first step may double the parameters, or cancel the residuals."""
    (effects,) = sums_of([(model.column_norms * x) ** 2])
    radius = jnp.sqrt(jnp.maximum(effects, 2 * model.cost)) * model.size
    return memory._replace(units=model.column_norms * model.size, radius=radius, past=Past.empty(x))

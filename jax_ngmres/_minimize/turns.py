"""Drives `Fused` a turn at a time, so that the whole solve evaluates the loss at one place."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._minimize import probe as probes
from jax_ngmres._minimize.stopping import NothingToGain, rule_for
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.transforms import shapes_of
from jax_ngmres._solve import resume
from jax_ngmres._solve.driver import Options, drive
from jax_ngmres._solve.rule import Rule
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import PAUSED, RUNNING, STARTING, Status
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._fused import Fused
from jax_ngmres.methods._method import Step
from jax_ngmres.methods._turn import Plan, Turn, take_turn


class _Memo(NamedTuple):
    plan: Plan
    # With the default rule:
    findings: probes.Findings | None
    last_review: Array | None  # the loss when it last probed


def solve_by_turns(
    objective: Objective,
    method: Fused,
    x: Vector,
    tol: Array | None,
    stored: State | None,
    options: Options,
) -> Run:
    layout, x = objective.layout, objective.entered(x)
    working = method._for_size(layout.size)
    rule = rule_for(tol, working, x)

    def advance(objective: Objective, run: Run, budget: Array) -> tuple[Run, Step]:
        (point, _, memory, records), (plan, findings, last_review) = run.state, run.memo
        probe, is_probe = None, jnp.bool_(False)
        if isinstance(rule, NothingToGain):
            probe = rule.next_probe(objective, point, records, findings, last_review)
            is_probe = run.status == PAUSED
        turn = take_turn(working, objective, point, memory, plan, probe, is_probe)
        judged, step = _judged(rule, objective, run, turn, budget - 1)
        if isinstance(rule, NothingToGain):
            judged = _probed(rule, objective, run, judged, budget - 1)
        # A step that is cut short counts, if it has moved at all.
        is_last = (judged.status != RUNNING) | (budget == 1)
        return judged, step._replace(moved=(step.length > 0) & (step.moved | is_last))

    # The probes of the default rule need a slot each, however short the window.
    slots = max(working.window, probes.num_stored(layout) * (tol is None))
    state = _first_state(objective, method, dataclasses.replace(working, window=slots), x, stored)
    findings = probes.Findings.blank(layout) if tol is None else None
    memo = _Memo(Plan.first(objective, x, False), findings, rule.first_memo(state.point))
    status = varying.along(varying.axes_of(x), jnp.int32(STARTING))
    run = drive(objective, advance, state, status, memo, options)
    return run._replace(state=run.state._replace(memory=method._fitted(run.state.memory)))


def _first_state(
    objective: Objective, method: Fused, working: Fused, x: Vector, stored: State | None
) -> State:
    """Nothing is evaluated yet. The point's value is the one that the records belong to."""
    blank = jax.tree.map(jnp.zeros_like, shapes_of(objective.evaluate, x))
    point = Point(x, blank.value + jnp.inf, vec.zeros_like(x), blank.error, blank.aux)
    records = jax.tree.map(jnp.zeros_like, Records.at(point))
    if stored is None:
        return State(point, None, working._init(objective, point), records)
    resume.require_alike(stored, State(point, None, method._init(objective, point), records))
    value = jnp.where(vec.differ(x, stored.point.x), point.value, stored.point.value)
    return State(point._replace(value=value), None, working._fitted(stored.memory), stored.records)


def _judged(
    rule: Rule, objective: Objective, run: Run, turn: Turn, budget: Array
) -> tuple[Run, Step]:
    """The run after a turn. The rule sees the start, each accepted trial and each failure."""
    (old, _, _, records), new = run.state, turn.step.point
    status, step, after, _ = rule.judge(objective, old, turn.step, records, budget)
    status = jnp.where(turn.is_attempt, status, RUNNING)
    records, point = vec.select(turn.is_attempt, (after, step.point), (records, new))

    # A start that is to be repeated from inside the bounds has shown nothing yet.
    is_start, is_repeated = run.status == STARTING, turn.plan.is_start & (budget > 0)
    is_unchanged = abs(new.value - old.value) <= objective.noise(new.value)
    records = vec.select(is_start & ~is_repeated & ~is_unchanged, Records.at(new), records)
    point = point._replace(value=jnp.where(is_repeated, old.value, point.value))
    status = jnp.where(is_start, jnp.where(is_repeated, STARTING, rule.at_start(new)), status)

    if turn.is_positive is not None:
        status = jnp.where(turn.is_positive, status, Status.BAD_PRECONDITIONER)

    state = State(point, None, step.memory, records)
    memo = run.memo._replace(plan=turn.plan, findings=turn.findings)
    return run._replace(state=state, status=status, memo=memo), step


def _probed(rule: NothingToGain, objective: Objective, old: Run, new: Run, budget: Array) -> Run:
    """A paused run stays so until its last probe. It begins only if it can pay for them all."""
    point, cost = old.state.point, probes.num_probes(objective)
    plan, findings, last_review = new.memo
    verdict, records = rule.conclude(objective, point, old.state.records, findings, last_review)
    status = jnp.where((new.status == PAUSED) & (budget < cost), Status.MAX_EVALS, new.status)
    going_on = (
        jnp.where(old.status == PAUSED, PAUSED, status),
        new.state.records,
        findings,
        last_review,
    )
    ended = verdict, records, probes.Findings.blank(objective.layout), point.value
    status, records, findings, last_review = vec.select(findings.made == cost, ended, going_on)
    memo = _Memo(plan, findings, last_review)
    return new._replace(state=new.state._replace(records=records), status=status, memo=memo)

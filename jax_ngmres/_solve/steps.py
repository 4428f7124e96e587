"""Puts a `Stepper` and a `Rule` in the driver's loop."""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.loops import while_loop
from jax_ngmres._solve.driver import Loop, Options, drive
from jax_ngmres._solve.rule import Rule, Verdict
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import PAUSED, RUNNING, STARTING, Status
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._stepper import Cursor, Phase, Step, Stepper, Turn


def start(objective: Objective, method: Stepper, point: Point) -> State:
    objective = objective._replace(scales=Scales.at(point))
    best = None if method._monotone else point
    return State(point, best, method._init(objective, point), Records.at(point))


def solve_by_steps(
    objective: Objective,
    method: Stepper,
    rule: Rule,
    state: State,
    options: Options,
    cursor: Cursor | None = None,
    loop: Loop = while_loop,
) -> Run:
    """A method with a `cursor` evaluates the start, and the rule's probes, in turns of its own.

    For any other the start is evaluated already, and a paused run leaves the loop for a review.
    """

    def advance(objective: Objective, run: Run, budget: Array) -> tuple[Run, Step]:
        point, best, memory, records = run.state
        probe = run.cursor and rule.next_probe(objective, run)
        turn = method._advance(objective, point, memory, run.cursor, budget, probe)
        left = budget - turn.step.num_evals
        verdict = rule.knowing(run.memo).judge(objective, point, turn.step, records, left)
        if turn.cursor is not None:
            verdict = _within_a_step(rule, objective, run, turn, verdict, left)
        status, step, records, advice = verdict
        memory = step.memory if advice is None else method._advised(step.memory, advice)
        if best is not None:
            bar = jnp.minimum(best.value + objective.noise(best.value), records.scales.first_value)
            best = vec.select(step.point.value <= bar, step.point, best)
        new = run._replace(state=State(step.point, best, memory, records), status=status)
        if turn.cursor is None:
            return new, step

        if probe is not None:
            new = rule.after_probe(objective, run, new, turn.measured, left)
        phase = jnp.where(new.status == PAUSED, jnp.int32(Phase.PROBE), turn.cursor.phase)
        # A step that is cut short counts, if it has moved at all.
        is_last = (new.status != RUNNING) | (left == 0)
        step = step._replace(moved=(step.length > 0) & (step.moved | is_last))
        return new._replace(cursor=turn.cursor._replace(phase=phase)), step

    memo = rule.first_memo(objective, state.point)
    review = None if memo is None else rule.review
    if cursor is None:
        status = rule.at_start(state.point)
    else:
        status = varying.along(varying.axes_of(state.point.x), jnp.int32(STARTING))
    search = rule.first_search(objective, state.point)
    return drive(objective, advance, state, status, memo, options, review, cursor, loop, search)


def _within_a_step(
    rule: Rule, objective: Objective, run: Run, turn: Turn, verdict: Verdict, budget: Array
) -> Verdict:
    """The `verdict` stands after an accepted trial or a failure. Other turns are not judged."""
    assert turn.cursor is not None and turn.is_attempt is not None
    (old, _, _, records), new = run.state, turn.step.point
    status, records, point = vec.select(
        turn.is_attempt,
        (verdict.status, verdict.records, verdict.step.point),
        (jnp.int32(RUNNING), records, new),
    )

    # Until the start is evaluated, the point has the value that the records belong to.
    is_start, is_repeated = run.status == STARTING, turn.cursor.phase == Phase.START
    is_repeated &= budget > 0
    is_unchanged = abs(new.value - old.value) <= objective.noise(new.value)
    records = vec.select(is_start & ~is_repeated & ~is_unchanged, Records.at(new), records)
    point = point._replace(value=jnp.where(is_repeated, old.value, point.value))
    status = jnp.where(is_start, jnp.where(is_repeated, STARTING, rule.at_start(new)), status)

    if turn.is_positive is not None:
        status = jnp.where(turn.is_positive, status, Status.BAD_PRECONDITIONER)
    return Verdict(status, verdict.step._replace(point=point), records)

"""A turn of Gauss-Newton: it proposes a point by its phase, evaluates it, and learns from it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import decisions, stopping
from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.comparison import is_simpler, probed, reduction_of
from jax_ngmres._gauss_newton.decisions import Patience, Phase, Reduction
from jax_ngmres._gauss_newton.flow import Flow, accepts
from jax_ngmres._gauss_newton.jacobian import Hint
from jax_ngmres._gauss_newton.linear_model import LinearModel
from jax_ngmres._gauss_newton.linearisation import Occasion
from jax_ngmres._gauss_newton.proposal import Proposal, propose
from jax_ngmres._gauss_newton.recombination import Past, recombines
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._gauss_newton.state import Local, Memo, Memory, Solver
from jax_ngmres._gauss_newton.stopping import Probed, Verdict
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import amended_if, computed_once
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import PROBING, RUNNING, STARTING, Status
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._stepper import Step

Linearise = Callable[..., tuple[Point, Local, Memory]]

# Recombination is tried once a step gains under this share of the cost, while J misses this share
# of the curvature along it.
_SLOW = 0.1
_EXACT = 0.01  # the share of its predicted reduction by which a step may miss, if a column vanishes


def take_turn(
    solver: Solver, linearise: Linearise, objective: Objective, run: Run, budget: Array
) -> tuple[Run, Step]:
    (old, best, memory, records), (phase, before, patience, flow) = run.state, run.memo
    x = old.x if best is None else vec.select(phase == Phase.RETURN, best.x, old.x)
    proposal = propose(solver, objective, phase, x, memory, before)
    phase, before = proposal.phase, before._replace(subproblem=proposal.subproblem)
    rows, aux = solver.residuals.at(proposal.x)

    # Judge the trial.
    change = before.model.jacobian.times(proposal.straight)
    trial = reduction_of(solver, before, proposal, rows, change)
    is_accepted, flow = _acceptance(phase, trial, before, rows, flow)
    occasion = _occasion(objective, run, phase, trial, is_accepted, solver.cost.total(rows))
    trial, is_accepted, occasion = computed_once((trial, is_accepted, occasion))
    length = proposal.length * before.model.size
    if solver.source.kind != "dense":
        room = decisions.next_radius(memory.radius, length, trial.ratio) / length
        flow = flow and vec.select(occasion.forgets, Flow.none(jnp.zeros_like(room)), flow)
        occasion = occasion._replace(hint=_hint(before, room, flow))

    # Linearise where it is accepted, and undo a step that leads nowhere.
    point, local, remembered = amended_if(
        is_accepted | (phase <= Phase.RETURN),
        lambda was, at, occasion: linearise(at, was[2], was[1].model.weights, occasion),
        *((old, before, memory), (proposal.x, rows, aux), occasion),
    )
    is_finite = local.model.is_finite
    is_sound = is_finite & ~_is_on_a_plateau(objective, phase, trial, old, point, before, local)
    moved, is_undone = computed_once((is_accepted & is_sound, is_accepted & ~is_sound))
    point, memory = vec.select(is_undone, (old, memory), (point, remembered))

    # Learn.
    radius = decisions.next_radius(memory.radius, length, jnp.where(moved, trial.ratio, 0))
    has_shrunk = radius < memory.radius
    patience = _patience_after(patience, proposal, trial, moved, has_shrunk, before, local)
    is_step = (phase == Phase.STEP) | (phase == Phase.FLOW)
    memory = memory._replace(radius=jnp.where(is_step, radius, memory.radius))
    records = records.after(objective, point)
    records = vec.select(occasion.forgets & ~occasion.restarts, Records.at(point), records)
    wish = jnp.int32(Phase.STEP)
    if memory.past is not None and recombines(local.subproblem):
        models = before.model, local.model
        past, is_crawling = _learned(memory.past, old, point, *models, trial, change)
        # Recombining a simplification would put back the part that it has dropped.
        has_stepped = moved & (phase != Phase.SIMPLIFY)
        past = vec.select(has_stepped, past, memory.past)
        memory = memory._replace(past=vec.select(occasion.forgets, Past.empty(x[0]), past))
        wish = jnp.where(has_stepped & is_crawling, jnp.int32(Phase.RECOMBINE), wish)
    state, memo = State(point, best, memory, records), Memo(phase, local, patience, flow)

    # Decide what comes next.
    seen = None
    if solver.tol is None:
        seen = probed(solver, objective, old, memory.reach, before, proposal, rows, change)
    verdict = _verdict(solver, state, memo, moved, seen, wish)
    if flow is not None:
        state, memo, verdict = _with_flow(state, memo, verdict, moved, has_shrunk)
    is_empty = objective.box is not None and objective.box.is_empty
    ran_away = records.ran_away() & (verdict.status != Status.CONVERGED)
    overriding = [
        (is_undone, stopping.go_on(Phase.RETURN)),
        (~is_finite | is_empty, stopping.end(Status.NON_FINITE)),
        (ran_away, stopping.end(Status.DIVERGED)),
    ]
    verdict = vec.first_of(overriding, otherwise=verdict)

    state = state._replace(records=records._replace(settled=verdict.test))
    moved |= (run.status == STARTING) & occasion.restarts  # to the point that a review has found
    memo, share = memo._replace(phase=verdict.phase), moved.astype(point.value.dtype)
    step = Step(point, memory, jnp.int32(1), share, moved, occasion.restarts, jnp.bool_(False))
    return run._replace(state=state, status=_status(verdict, budget), memo=memo), step


def _acceptance(
    phase: Array, trial: Reduction, before: Local, rows: Rows, flow: Flow | None
) -> tuple[Array, Flow | None]:
    is_accepted = decisions.is_accepted(trial)
    if before.evidence.doubts is not None:
        is_needless = is_simpler(before, rows, trial)
        is_accepted = jnp.where(phase == Phase.SIMPLIFY, is_needless, is_accepted)
    if flow is not None:
        growth = jnp.sqrt(jnp.maximum(1 - trial.actual / before.model.cost, 0))
        is_accepted = jnp.where(phase == Phase.FLOW, accepts(growth), is_accepted)
        has_flowed = is_accepted & (phase == Phase.FLOW)
        flow = vec.select(has_flowed, flow.stepped(growth, trial.is_whole), flow)
    return is_accepted & decisions.is_trial(phase), flow


def _occasion(
    objective: Objective,
    run: Run,
    phase: Array,
    trial: Reduction,
    is_accepted: Array,
    value: Array,
) -> Occasion:
    is_start, restarts = phase == Phase.START, phase == Phase.RESTART
    is_new = is_start & ~(abs(value - run.state.point.value) <= objective.noise(value))
    is_close = run.memo.local.evidence.is_within_errors
    has_gained, _ = decisions.progress_of(trial, is_accepted, is_close)
    return Occasion(
        is_fresh=is_start | restarts,
        forgets=is_new | restarts,
        restarts=restarts,
        has_restarted=(run.memo.patience.has_restarted | restarts) & ~has_gained,
        has_moved=is_accepted,
        is_confirmed=is_accepted & trial.is_whole & _is_pinned(run.memo.local),
        first_value=jnp.where(is_new, value, run.state.records.scales.first_value),
    )


def _is_pinned(local: Local) -> Array | bool:
    return local.evidence.doubts is not None and local.evidence.doubts.is_pinned


def _hint(before: Local, room: Array, flow: Flow | None) -> Hint:
    hint = before.subproblem.hint(room)
    return hint if flow is None else hint._replace(damping=flow.shift)


def _verdict(
    solver: Solver, state: State, memo: Memo, moved: Array, seen: Probed | None, wish: Array
) -> Verdict:
    """`wish` is the phase to go on with, unless the stopping rule has a better one."""
    phase, at, records = memo.phase, memo.local.evidence, state.records
    is_flatter = (records.least_error < 1e-3 * records.greatest_error) & (not solver.seeks_root)
    if solver.tol is not None:
        is_met = state.point.error <= solver.tol
        if solver.seeks_root:  # its derivative will use this factorisation
            is_deficient = is_met & ~at.has_full_rank & ~memo.patience.has_restarted
            wish = jnp.where(is_deficient, jnp.int32(Phase.RESTART), wish)
            is_met &= ~is_deficient
        return stopping.by_tolerance(is_met, at, memo.patience, is_flatter, wish)
    assert at.doubts is not None and seen is not None
    is_due = (phase == Phase.RESTART) | (moved & (phase != Phase.SIMPLIFY))
    wish = jnp.where(at.doubts.has_simpler & is_due, jnp.int32(Phase.SIMPLIFY), wish)
    return stopping.by_default(phase, at, seen, memo.patience, is_flatter, wish)


def _with_flow(
    state: State, memo: Memo, verdict: Verdict, moved: Array, has_shrunk: Array
) -> tuple[State, Memo, Verdict]:
    """A flow begins and ends by returning to the best point, with the radius forgotten."""
    assert memo.flow is not None and state.best is not None
    (phase, local, patience, _), old, point = memo, memo.flow, state.point
    is_best, at = ~old.is_on | (point.value < state.best.value), local.evidence
    length = vec.norm(vec.multiply(local.scaling, local.subproblem.newton)) * local.model.size
    is_stuck = (phase == Phase.STEP) & has_shrunk & (at.error > at.floor)
    flow = old.begun_if(is_stuck, state.memory.radius / length, point.value)
    flow = vec.select(phase == Phase.FLOW, flow.after(is_best, at.is_within_rounding), flow)

    turns = flow.is_on != old.is_on
    radius = jnp.where(turns | (moved & flow.is_on), jnp.inf, state.memory.radius)
    best = vec.select(is_best, point, state.best)
    state = state._replace(best=best, memory=state.memory._replace(radius=radius))
    patience = vec.select(old.is_on, Patience.fresh(jnp.zeros_like(radius)), patience)
    has_met_tol = (verdict.status == Status.CONVERGED) & (at.doubts is None)
    cases = [
        (has_met_tol, verdict),
        (turns, stopping.go_on(Phase.RETURN)),
        (flow.is_on, stopping.go_on(Phase.FLOW)),
    ]
    return state, memo._replace(patience=patience, flow=flow), vec.first_of(cases, verdict)


def _status(verdict: Verdict, budget: Array) -> Array:
    is_probing = (verdict.status == RUNNING) & (verdict.phase >= Phase.FAR) & (budget > 1)
    return jnp.where(is_probing, PROBING, verdict.status)


def _patience_after(
    patience: Patience,
    proposal: Proposal,
    trial: Reduction,
    moved: Array,
    has_shrunk: Array,
    before: Local,
    local: Local,
) -> Patience:
    has_gained, is_idle = decisions.progress_of(trial, moved, before.evidence.is_within_errors)
    is_step = proposal.phase == Phase.STEP
    is_idle &= moved | (is_step & ~proposal.is_hopeless)
    is_idle |= is_step & ~moved & ~has_shrunk  # so the loop ends on any input
    promise = jnp.sqrt(local.subproblem.reduction) * local.model.size
    promise = jnp.where(moved | (proposal.phase <= Phase.RESTART), promise, jnp.inf)
    new = patience.after(has_gained, is_idle, promise, proposal.phase == Phase.RESTART)
    return new._replace(idle=jnp.where(local.model.underflows, 100, new.idle))


def _learned(
    past: Past,
    old: Point,
    new: Point,
    before: LinearModel,
    after: LinearModel,
    trial: Reduction,
    change: Rows,
) -> tuple[Past, Array]:
    """The past with this step; and whether it was slow for want of curvature that J leaves out."""
    move = new.x[0] - old.x[0]
    turned = after.unweighted(after.grad)[0] - before.unweighted(before.grad)[0]
    (predicted,), found = (
        algebra.squares(change),
        jnp.sum(move * turned) / before.size / before.size,
    )
    misses = abs(found - predicted) > _SLOW * predicted
    return past.after(move, turned), trial.is_felt & misses & (trial.actual < _SLOW * before.cost)


def _is_on_a_plateau(
    objective: Objective,
    phase: Array,
    trial: Reduction,
    old: Point,
    new: Point,
    before: Local,
    after: Local,
) -> Array:
    """A step after which a column has vanished shows no minimum, and leaves no way back.

    It stands if the model foresaw its reduction, and no residual was about to underflow. And an
    amplitude that lands on its bound of 0 rightly switches other parameters off.
    """
    norms = before.model.column_norms, after.model.column_norms
    is_lost = vec.each(lambda before, after: (after == 0) & (before > 0), *norms)
    limits = jnp.finfo(old.value.dtype)
    is_fading = tuple((r != 0) & (abs(r) < limits.tiny / limits.eps) for r in before.model.rows)
    is_foreseen = abs(trial.actual - trial.predicted) < _EXACT * trial.predicted
    stands = (is_foreseen & ~vec.any_of(is_fading)) | (phase == Phase.SIMPLIFY)
    if objective.box is not None:
        has_moved = vec.without(is_lost, vec.subtract(new.x, old.x))
        stands |= vec.any_of(
            vec.each(lambda a, m: a & (m != 0), objective.box.active(new), has_moved)
        )
    return vec.any_of(is_lost) & ~stands

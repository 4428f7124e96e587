"""Gauss-Newton in the driver's loop. A turn proposes a point, evaluates it, and learns from it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import decisions, stopping
from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.comparison import is_simpler, probed, reduction_of
from jax_ngmres._gauss_newton.decisions import Patience, Phase, Reduction
from jax_ngmres._gauss_newton.linear_model import LinearModel
from jax_ngmres._gauss_newton.linearisation import Occasion, linearised
from jax_ngmres._gauss_newton.proposal import Proposal, propose
from jax_ngmres._gauss_newton.recombination import Past
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._gauss_newton.state import Local, Memo, Memory, Solver
from jax_ngmres._gauss_newton.stopping import Verdict
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.loops import amended_if, computed_once
from jax_ngmres._runtime.transforms import shapes_of
from jax_ngmres._solve import resume
from jax_ngmres._solve.driver import Options, drive
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._solve.status import PAUSED, RUNNING, STARTING, Status
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._stepper import Step

Linearise = Callable[..., tuple[Point, Local, Memory]]

# Recombination is tried once a step gains under this share of the cost, while J misses this share
# of the curvature along it.
_SLOW = 0.1
_EXACT = 0.01  # the share of its predicted reduction by which a step may miss, if a column vanishes


def solve_by_turns(
    solver: Solver, objective: Objective, x: Vector, stored: State | None, options: Options
) -> Run:
    x = objective.entered(x)
    # Under `jit`, so that it is traced once for its shapes and for the loop.
    linearise = jax.jit(functools.partial(linearised, solver, objective))
    state, memo = _blank(solver, linearise, x)
    if stored is not None:
        stored = stored._replace(memory=_with_vectors(stored.memory))
        resume.require_alike(stored, state)
        # The first turn keeps the memory if it finds this value again.
        value = jnp.where(vec.differ(x, stored.point.x), jnp.inf, stored.point.value)
        state = stored._replace(point=state.point._replace(value=value))
    status = varying.along(varying.axes_of(x), jnp.int32(STARTING))
    run = drive(
        objective, functools.partial(_turn, solver, linearise), state, status, memo, options
    )
    return run._replace(state=run.state._replace(memory=_as_stored(run.state.memory)))


def _turn(
    solver: Solver, linearise: Linearise, objective: Objective, run: Run, budget: Array
) -> tuple[Run, Step]:
    (old, _, memory, records), (phase, before, patience) = run.state, run.memo
    proposal = propose(solver, objective, phase, old.x, memory, before)
    phase, before = proposal.phase, before._replace(subproblem=proposal.subproblem)
    rows, aux = solver.residuals.at(proposal.x)

    change = before.model.jacobian.times(proposal.straight)
    trial = reduction_of(solver, before.model, proposal, rows, change)
    is_accepted = decisions.is_accepted(trial)
    if solver.tol is None:
        is_accepted = jnp.where(
            phase == Phase.SIMPLIFY, is_simpler(before, rows, trial), is_accepted
        )
    is_accepted &= decisions.is_trial(phase)

    value, is_start, restarts = (
        solver.cost.total(rows),
        phase == Phase.START,
        phase == Phase.RESTART,
    )
    is_new = is_start & ~(abs(value - old.value) <= objective.noise(value))
    has_gained, _ = decisions.progress_of(trial, is_accepted, before.evidence.is_within_errors)
    occasion = Occasion(
        is_fresh=is_start | restarts,
        forgets=is_new | restarts,
        restarts=restarts,
        has_restarted=(patience.has_restarted | restarts) & ~has_gained,
        has_moved=is_accepted,
        first_value=jnp.where(is_new, value, records.scales.first_value),
    )
    trial, is_accepted, occasion = computed_once((trial, is_accepted, occasion))
    point, local, remembered = amended_if(
        is_accepted | (phase <= Phase.RETURN),
        lambda was, at, occasion: linearise(at, was[2], was[1].model.weights, occasion),
        *((old, before, memory), (proposal.x, rows, aux), occasion),
    )

    is_finite = local.model.is_finite
    is_sound = is_finite & ~_is_on_a_plateau(objective, phase, trial, old, point, before, local)
    moved, is_undone = computed_once((is_accepted & is_sound, is_accepted & ~is_sound))
    point, memory = vec.select(is_undone, (old, memory), (point, remembered))
    length = proposal.length * before.model.size
    radius = decisions.next_radius(memory.radius, length, jnp.where(moved, trial.ratio, 0))
    patience = _patience_after(
        patience, proposal, trial, moved, radius < memory.radius, before, local
    )
    memory = memory._replace(radius=jnp.where(phase == Phase.STEP, radius, memory.radius))

    next_trial = jnp.int32(Phase.STEP)
    if memory.past is not None and local.subproblem.recombines:
        past, is_crawling = _learned(
            memory.past, old, point, before.model, local.model, trial, change
        )
        past = vec.select(moved, past, memory.past)
        memory = memory._replace(past=vec.select(occasion.forgets, Past.empty(point.x[0]), past))
        next_trial = jnp.where(moved & is_crawling, jnp.int32(Phase.RECOMBINE), next_trial)
    records = vec.select(is_new, Records.at(point), records.after(objective, point))

    at, is_flatter = local.evidence, records.least_error < 1e-3 * records.greatest_error
    is_flatter &= not solver.seeks_root
    if at.doubts is None:
        is_met = point.error <= solver.tol
        if solver.seeks_root:  # its derivative will use this factorisation
            is_deficient = is_met & ~at.has_full_rank & ~patience.has_restarted
            next_trial = jnp.where(is_deficient, jnp.int32(Phase.RESTART), next_trial)
            is_met &= ~is_deficient
        verdict = stopping.by_tolerance(is_met, at, patience, is_flatter, next_trial)
    else:
        simplifies = at.doubts.has_simpler & (restarts | (moved & (phase != Phase.SIMPLIFY)))
        next_trial = jnp.where(simplifies, jnp.int32(Phase.SIMPLIFY), next_trial)
        seen = probed(solver, objective, old, memory.reach, before, proposal, rows, change)
        verdict = stopping.by_default(phase, at, seen, patience, is_flatter, next_trial)
    is_empty = objective.box is not None and objective.box.is_empty
    verdict = vec.first_of(
        [
            (is_undone, stopping.go_on(Phase.RETURN)),
            (~is_finite | is_empty, stopping.end(Status.NON_FINITE)),
            (
                records.ran_away() & (verdict.status != Status.CONVERGED),
                stopping.end(Status.DIVERGED),
            ),
        ],
        otherwise=verdict,
    )

    state = State(point, None, memory, records._replace(settled=verdict.test))
    memo = Memo(verdict.phase, local, patience)
    step = Step(
        point, memory, jnp.int32(1), moved.astype(value.dtype), moved, restarts, jnp.bool_(False)
    )
    return run._replace(state=state, status=_status(verdict, budget), memo=memo), step


def _status(verdict: Verdict, budget: Array) -> Array:
    """A probe takes no step, so `max_steps` does not stop it."""
    is_probing = (verdict.status == RUNNING) & (verdict.phase >= Phase.FAR) & (budget > 1)
    return jnp.where(is_probing, PAUSED, verdict.status)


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


def _blank(solver: Solver, linearise: Linearise, x: Vector) -> tuple[State, Memo]:
    """Nothing is evaluated yet."""

    def zeros_for(function: Callable[..., Any], *args: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, shapes_of(function, *args))

    (rows, aux), zeros = zeros_for(solver.residuals.at, x), vec.zeros_like(x)
    zero, no = jnp.zeros((), x[0].dtype), jnp.bool_(False)
    memory = Memory(zeros, zero, zeros, jnp.int32(0), Past.empty(x[0]))
    weights = (
        vec.each(jnp.real, rows) if solver.seeks_root or solver.cost.robust else (zero,) * len(rows)
    )
    occasion = Occasion(no, no, no, no, no, zero)
    local = zeros_for(linearise, (x, rows, aux), memory, weights, occasion)[1]
    point = Point(x, zero + jnp.inf, zeros, zero, aux)
    patience = Patience(jnp.int32(0), zero + jnp.inf, no)
    return State(point, None, memory, Records.at(point)), Memo(
        jnp.int32(Phase.START), local, patience
    )


def _with_vectors(memory: Any) -> Any:
    if not isinstance(memory, Memory) or isinstance(memory.units, tuple):
        return memory
    return memory._replace(units=(memory.units,), reach=(memory.reach,))


def _as_stored(memory: Memory) -> Memory:
    if len(memory.units) > 1 or memory.units[0].ndim != 1:
        return memory
    return memory._replace(units=memory.units[0], reach=memory.reach[0])

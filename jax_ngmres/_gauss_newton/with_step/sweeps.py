"""Calls the user's step, until F is zero or Newton's step is wanted.

Each function takes a run whose `memo` is its `Sweeps`. It acts only on one that has paused for
sweeps, and pauses it again when it has done.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.anderson import LOOP, Anderson, AndersonMemory, Workspace
from jax_ngmres._accelerate.damping import relaxed
from jax_ngmres._accelerate.positive import signs_of
from jax_ngmres._accelerate.schedule import FIRST_SPARE, Request, Schedule, default_window
from jax_ngmres._gauss_newton.stopping.evidence import FEW
from jax_ngmres._gauss_newton.with_step.judging import after_calls, first_goal
from jax_ngmres._gauss_newton.with_step.state import Sweeper, Sweeps
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._solve.driver import Advance, Options, take_turns, within_budget
from jax_ngmres._solve.state import Run
from jax_ngmres._solve.status import PAUSED, RUNNING
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._stepper import Step

_ANY_NUMBER = 2**30  # of calls: `max_evals` is for F
_MOST_PLAIN = 100  # calls, which take up several steps
_NONE: Any = None


def first_work(objective: Objective, blank: Point, memory: AndersonMemory | None) -> Workspace:
    method = Anderson(_NONE, default_window(vec.size(blank.x)), False, blank.error, blank.x)
    work = method._init(objective, blank)
    return work if memory is None else work._replace(memory=memory, target=memory.window.scales)


def wants_sweeps(run: Run) -> Array:
    pacing = run.memo.pacing
    return (run.status == PAUSED) & ~pacing.wants_newton & ~pacing.is_spent


def plainly(sweeper: Sweeper, options: Options, share: Array, run: Run) -> Run:
    """The first call from a new point; and more, while those alone will soon end the solve.

    A good multigrid cycle gains less from recombining than that costs. It is never given a window.

    Args:
        share: Of each move that is taken, if the step has had to be damped.
    """

    def advance(objective: Objective, run: Run, budget: Array) -> tuple[Run, Step]:
        old: Sweeps = run.memo
        x = vec.select(old.is_stale, run.state.point.x, old.output.x)
        output = relaxed(objective.layout, x, sweeper.output(x), share)
        is_kept = output.finite & (old.is_stale | (output.error < old.output.error))
        goal = jnp.where(old.is_stale, first_goal(sweeper, run.state.point, output), old.goal)
        output = vec.select(is_kept, output, old.output._replace(x=x))
        no, zero = jnp.bool_(False), jnp.zeros_like(output.error)
        step = Step(output, None, jnp.int32(1), zero, is_kept, no, stuck=old.is_stale & ~is_kept)
        new = old._replace(is_stale=no, is_unseen=~no, goal=goal)
        run, step = after_calls(sweeper, options.max_steps, run, new, step)

        is_quick = no
        if (schedule := _schedule(sweeper, options, run.memo)) is not None:
            most = jnp.minimum(
                FIRST_SPARE * schedule.price, jnp.minimum(schedule.most, _MOST_PLAIN)
            )
            rate, needed = run.memo.pacing.rate, jnp.log(schedule.excess(output))
            is_quick = is_kept & ((old.is_stale & (rate == 0)) | (needed <= most * rate))
        status = jnp.where((run.status == RUNNING) & ~is_quick, PAUSED, run.status)
        return run._replace(status=status), step

    return _turns(sweeper, options, advance, run, wants_sweeps(run) & run.memo.is_stale)


def recombining(sweeper: Sweeper, options: Options, run: Run) -> Run:
    def advance(objective: Objective, run: Run, budget: Array) -> tuple[Run, Step]:
        output, work = run.memo[:2]
        last_input, size = vec.subtract(output.x, output.residual), run.state.records.first_size
        schedule = _schedule(sweeper, options, run.memo)
        method = Anderson(sweeper.output, len(work.target), False, size, last_input, schedule)
        step = method._step(objective, output, work, jnp.int32(_ANY_NUMBER) * (budget > 0))
        return after_calls(
            sweeper, options.max_steps, run, run.memo._replace(work=step.memory), step
        )

    is_due = wants_sweeps(run)
    run = run._replace(memo=_caught_up(sweeper.objective, run.memo, is_due))
    return _turns(sweeper, options, advance, run, is_due, LOOP)


def _turns(
    sweeper: Sweeper, options: Options, advance: Advance, run: Run, is_due: Array, *loop: Any
) -> Run:
    run = within_budget(options, run._replace(status=jnp.where(is_due, RUNNING, run.status)))
    return take_turns(sweeper.objective, advance, options, run, True, *loop)


def _schedule(sweeper: Sweeper, options: Options, sweeps: Sweeps) -> Schedule | None:
    output, limits = sweeps.output, options._replace(max_evals=jnp.int32(_ANY_NUMBER))
    goal = jnp.fmax(sweeps.goal, FEW * sweeper.objective.layout.eps * vec.largest(output.x))
    request, jaxpr = Request(lanes=sweeper.lanes), sweeper.step.program.jaxpr
    return Schedule.of(request, output, jaxpr, limits, lambda point: point.error / goal)


def _caught_up(objective: Objective, sweeps: Sweeps, is_due: Array) -> Sweeps:
    """With the window's `work` made for the latest output. Its pairs still serve."""
    output, memory, wanted = sweeps.output, sweeps.work.memory, is_due & sweeps.is_unseen

    def with_window(work: Workspace, window: Any) -> Workspace:
        return work._replace(memory=work.memory._replace(window=window))

    def resumed(_: Any) -> Workspace:
        pace = memory.pace._replace(recent=vec.norm(output.residual))
        positive = memory.positive & signs_of(objective.layout, output.x)
        method = Anderson(_NONE, 0, False, output.error, output.x)
        return with_window(
            method._resume(output, memory._replace(pace=pace, positive=positive)), None
        )

    work = once_if(wanted, resumed, with_window(sweeps.work, None))  # `vmap` would copy the window
    return sweeps._replace(
        work=with_window(work, memory.window), is_unseen=sweeps.is_unseen & ~wanted
    )

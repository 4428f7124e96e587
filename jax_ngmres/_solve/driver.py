"""The loop that every solver runs in: budgets, history and monitoring."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.objective import Objective
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.drivers import driver, stage
from jax_ngmres._runtime.interpreter import may_pause
from jax_ngmres._runtime.loops import while_loop
from jax_ngmres._solve import history
from jax_ngmres._solve.monitor import Monitor, Progress
from jax_ngmres._solve.rule import first_status
from jax_ngmres._solve.state import Level, Run, State
from jax_ngmres._solve.status import PAUSED, RUNNING, STARTING, Status
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._stepper import Step

# Both are given the objective as far as it is known, the run, and the evaluations that are left.
Advance = Callable[[Objective, Run, Array], tuple[Run, Step]]
Review = Callable[[Objective, Run, Array], Run]
Loop = Callable[[Callable[[Run], Array], Callable[[Run], Run], Run], Run]


class Options(NamedTuple):
    loss_tol: Any
    max_steps: Any
    max_evals: Any
    history_length: int | None
    monitor: Monitor | None
    derivatives: str = "checked"

    @classmethod
    def checked(
        cls,
        loss_tol: Any,
        max_steps: Any,
        max_evals: Any,
        history: bool,
        monitor: Monitor | None,
        derivatives: Any = "checked",
    ) -> "Options":
        check.choice("derivatives", derivatives, ("checked", "approximate"))
        check.count("max_steps", max_steps, 0)
        if max_evals is not None:
            check.count("max_evals", max_evals, 1)
        if history:
            check.history_length(max_steps)
        budgets = check.as_int32(max_steps), check.as_int32(max_evals)
        length = int(max_steps) + 1 if history else None
        return cls(check.tolerance("loss_tol", loss_tol), *budgets, length, monitor, derivatives)


def drive(
    objective: Objective,
    advance: Advance,
    state: State,
    status: Array,
    memo: Any,
    options: Options,
    review: Review | None = None,
    cursor: Any = None,
    loop: Loop = while_loop,
    search: Any = None,
    look_ahead: Review | None = None,
) -> Run:
    """Calls `advance` until the status is final. A `state` that has started is one evaluation.

    Args:
        advance: Sets the run's state, status and memo, and returns the step to count.
        review: If given, a run that ends goes to this, which may set it running again. So does a
            paused one, unless it has a `cursor`.
        look_ahead: If given, it ends each turn, once the step is counted and reported. It must
            leave the run `within_budget`.
    """
    pauses, monitor = review is not None and cursor is None, options.monitor

    def turns(run: Run) -> Run:
        return take_turns(objective, advance, options, run, pauses, loop, look_ahead)

    def run_and_review(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        assert review is not None
        run = turns(carry[1]._replace(search=None))
        run = run._replace(search=carry[1].search)
        # Under `vmap` a lane that has had its last review is given no evaluations for another.
        budget = _evals_left(options.max_evals, run.num_evals, carry[0])
        run = within_budget(options, review(_as_known(objective, run), run, budget))
        return _goes_on(run, pauses), run

    yes, run = _begun(
        objective, options, Run(state, status, memo=memo, cursor=cursor, search=search)
    )
    if review is None:
        run = turns(run)
    else:
        run = driver().loop(lambda carry: carry[0], run_and_review, (yes, run), while_loop)[1]
    if run.history is not None:
        run = run._replace(history=history.finish(run.history, run.num_steps, run.num_evals))
    if monitor is not None:
        run = monitor.finish(_progress(objective, run._replace(memo=None)), options.max_steps, run)
    return run


def take_turns(
    objective: Objective,
    advance: Advance,
    options: Options,
    run: Run,
    pauses: bool,
    loop: Loop = while_loop,
    look_ahead: Review | None = None,
) -> Run:
    """The loop of `drive`, until the run ends or, if it `pauses`, is paused."""
    monitor = options.monitor
    # A bar needs no pause at each turn, so the turns between two reports are one compiled loop.
    skips_turns = monitor is not None and not monitor.has_callback and may_pause.get()

    def goes_on(run: Run) -> Array:
        return _goes_on(run, pauses)

    def reported(run: Run, is_active: Array) -> Run:
        assert monitor is not None
        seen = _progress(objective, run._replace(memo=None))
        stop, report_at = monitor.report(seen, options.max_steps, run.report_at, is_active)
        return _ended(run._replace(report_at=report_at), stop, Status.STOPPED)

    def turn(run: Run) -> Run:
        # Under `vmap` a finished lane steps on, and must not hold the others up in a search.
        was_running, old_status = goes_on(run), run.status
        budget = _evals_left(options.max_evals, run.num_evals, was_running)
        run, step = advance(_as_known(objective, run), run, budget)
        counted = _counted(objective, options, run._replace(memo=None), step, old_status)
        run = counted._replace(memo=run.memo)
        if monitor is not None and not skips_turns:
            run = reported(run, was_running & step.moved)
        if look_ahead is None:
            return within_budget(options, run)
        budget = _evals_left(options.max_evals, run.num_evals, was_running)
        return look_ahead(_as_known(objective, run), run, budget)

    def to_next_report(run: Run) -> Run:
        assert run.report_at is not None
        due_at = jnp.maximum(run.report_at, 1)
        run = driver().loop(lambda run: goes_on(run) & (run.num_steps < due_at), turn, run, loop)
        return reported(run, run.num_steps > 0)

    return driver().loop(goes_on, to_next_report if skips_turns else turn, run, loop)


def _goes_on(run: Run, pauses: bool) -> Array:
    return run.is_unfinished & (not pauses or run.status != PAUSED)


def _as_known(objective: Objective, run: Run) -> Objective:
    return objective._replace(scales=run.state.records.scales, measured_noise=run.noise)


def within_budget(options: Options, run: Run) -> Run:
    limits = options.max_steps, options.max_evals
    return run._replace(status=_unless_spent(run.status, run.num_steps, run.num_evals, *limits))


@stage
def _unless_spent(
    status: Array, num_steps: Array, num_evals: Array, max_steps: Array, max_evals: Array
) -> Array:
    spent = first_status(
        (num_steps >= max_steps, Status.MAX_STEPS), (num_evals >= max_evals, Status.MAX_EVALS)
    )
    return vec.select(status == RUNNING, spent, status)


def _evals_left(max_evals: Array, num_evals: Array, is_running: Array) -> Array:
    return is_running * (max_evals - num_evals)


@stage
def _begun(objective: Objective, options: Options, run: Run) -> tuple[Array, Run]:
    """With a true that is typed as the status is."""
    zero = jnp.int32(0)
    run = run._replace(
        num_steps=zero,
        num_evals=jnp.int32(run.status != STARTING),
        report_at=None if options.monitor is None else zero,
        noise=objective.measured_noise,
        level=None if options.loss_tol is None else Level(run.state.point.value, zero),
    )
    if options.history_length is not None:
        run = run._replace(history=history.begin(_progress(objective, run), options.history_length))
    return varying.along(varying.axes_of(run.status), jnp.bool_(True)), within_budget(options, run)


@stage
def _counted(objective: Objective, options: Options, run: Run, step: Step, old: Array) -> Run:
    """`old` is the status before the step."""
    run = run._replace(
        num_steps=run.num_steps + step.moved,
        num_evals=run.num_evals + step.num_evals,
        noise=step.noise,
    )
    if run.level is not None:
        loss_tol = lax.stop_gradient(options.loss_tol)
        level = run.level.after(run.state.point.value, step.moved, loss_tol)
        run = _ended(run._replace(level=level), level.is_kept, Status.CONVERGED)
    if run.history is not None:
        entry = history.entry(_progress(objective, run), step.length, step.restarted)
        written = history.write(run.history, run.num_steps, entry, step.moved | (old == STARTING))
        run = run._replace(history=written)
    return run


@stage
def _progress(objective: Objective, run: Run) -> Progress:
    point = run.state.point
    params = objective.layout.unpack(objective.shown(point.x), objective.params)
    return Progress(params, point.value, point.error, run.num_steps, run.num_evals)


def _ended(run: Run, wanted: Array, status: Status) -> Run:
    """With `status` if `wanted`, unless the run has ended already."""
    return run._replace(status=jnp.where(wanted & run.is_unfinished, jnp.int32(status), run.status))

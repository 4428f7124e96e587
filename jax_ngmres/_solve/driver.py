"""The loop that every solver runs in: budgets, history and monitoring."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.objective import Objective
from jax_ngmres._runtime import varying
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
) -> Run:
    """Calls `advance` until the status is final. A `state` that has started is one evaluation.

    Args:
        advance: Sets the run's state, status and memo, and returns the step to count.
        review: If given, a run that ends goes to this, which may set it running again. So does a
            paused one, unless it has a `cursor`.
    """
    monitor, loss_tol = options.monitor, lax.stop_gradient(options.loss_tol)

    def within_budget(run: Run) -> Run:
        spent = first_status(
            (run.num_steps >= options.max_steps, Status.MAX_STEPS),
            (run.num_evals >= options.max_evals, Status.MAX_EVALS),
        )
        return run._replace(status=vec.select(run.status == RUNNING, spent, run.status))

    def progress(run: Run) -> Progress:
        point = run.state.point
        params = objective.layout.unpack(objective.shown(point.x), objective.params)
        return Progress(params, point.value, point.error, run.num_steps, run.num_evals)

    def as_known(run: Run) -> Objective:
        return objective._replace(scales=run.state.records.scales, measured_noise=run.noise)

    def goes_on(run: Run) -> Array:
        return run.is_unfinished & (review is None or cursor is not None or run.status != PAUSED)

    def turn(run: Run) -> Run:
        # Under `vmap` a finished lane steps on, and must not hold the others up in a search.
        was_running, is_start = goes_on(run), run.status == STARTING
        budget = jnp.where(was_running, options.max_evals - run.num_evals, 0)
        run, step = advance(as_known(run), run, budget)
        run = run._replace(
            num_steps=run.num_steps + step.moved,
            num_evals=run.num_evals + step.num_evals,
            noise=step.noise,
        )
        if run.level is not None:
            level = run.level.after(run.state.point.value, step.moved, loss_tol)
            run = _ended(run._replace(level=level), level.is_kept, Status.CONVERGED)
        if run.history is not None:
            entry = history.entry(progress(run), step.length, step.restarted)
            written = history.write(run.history, run.num_steps, entry, step.moved | is_start)
            run = run._replace(history=written)
        if monitor is not None:
            stop, report_at = monitor.report(
                progress(run), options.max_steps, run.report_at, was_running & step.moved
            )
            run = _ended(run._replace(report_at=report_at), stop, Status.STOPPED)
        return within_budget(run)

    def run_and_review(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        assert review is not None
        run = loop(goes_on, turn, carry[1]._replace(search=None))._replace(search=carry[1].search)
        # Under `vmap` a lane that has had its last review is given no evaluations for another.
        budget = jnp.where(carry[0], options.max_evals - run.num_evals, 0)
        run = within_budget(review(as_known(run), run, budget))
        return goes_on(run), run

    run = Run(
        state,
        status,
        num_steps=jnp.int32(0),
        num_evals=jnp.int32(status != STARTING),
        history=None,
        report_at=None if monitor is None else jnp.int32(0),
        noise=objective.measured_noise,
        memo=memo,
        cursor=cursor,
        level=None if loss_tol is None else Level(state.point.value, jnp.int32(0)),
        search=search,
    )
    if options.history_length is not None:
        run = run._replace(history=history.begin(progress(run), options.history_length))
    if review is None:
        run = loop(goes_on, turn, within_budget(run))
    else:
        first = varying.along(varying.axes_of(status), jnp.bool_(True)), within_budget(run)
        run = while_loop(lambda carry: carry[0], run_and_review, first)[1]
    if run.history is not None:
        run = run._replace(history=history.finish(run.history, run.num_steps, run.num_evals))
    if monitor is not None:
        run = monitor.finish(progress(run), options.max_steps, run)
    return run


def _ended(run: Run, wanted: Array, status: Status) -> Run:
    """With `status` if `wanted`, unless the run has ended already."""
    return run._replace(status=jnp.where(wanted & run.is_unfinished, jnp.int32(status), run.status))

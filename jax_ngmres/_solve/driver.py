"""The loop that every solver runs in: budgets, the best point, history and monitoring."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._runtime.loops import rare_loop, while_loop
from jax_ngmres._solve import history
from jax_ngmres._solve.monitor import Monitor, Progress
from jax_ngmres._solve.rule import Rule, first_status
from jax_ngmres._solve.state import Level, Records, Run, State
from jax_ngmres._solve.status import PAUSED, RUNNING, Status
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._method import Step


class Stepper(Protocol):
    """A `Method`, or the recombination of `accelerate`."""

    @property
    def _monotone(self) -> bool: ...
    def _init(self, objective: Objective, point: Point) -> Any: ...
    def _resume(self, point: Point, memory: Any) -> Any: ...
    def _step(self, objective: Objective, point: Point, memory: Any, budget: Array) -> Step: ...


class Options(NamedTuple):
    loss_tol: Any
    max_steps: Any
    max_evals: Any
    history_length: int | None
    monitor: Monitor | None

    @classmethod
    def checked(
        cls, loss_tol: Any, max_steps: Any, max_evals: Any, history: bool, monitor: Monitor | None
    ) -> "Options":
        check.count("max_steps", max_steps, 0)
        if max_evals is not None:
            check.count("max_evals", max_evals, 1)
        if history:
            check.history_length(max_steps)
        budgets = check.as_int32(max_steps), check.as_int32(max_evals)
        length = int(max_steps) + 1 if history else None
        return cls(check.tolerance("loss_tol", loss_tol), *budgets, length, monitor)


def start(objective: Objective, method: Stepper, point: Point) -> State:
    objective = objective._replace(scales=Scales.at(point))
    records = Records.at(point)
    return State(
        point, None if method._monotone else point, method._init(objective, point), records
    )


def drive(objective: Objective, method: Stepper, rule: Rule, state: State, options: Options) -> Run:
    """Runs from `state`, whose point counts as one evaluation."""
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

    def attempt(run: Run) -> Run:
        point, best, memory, records = run.state
        scaled = as_known(run)
        # Under `vmap` a finished lane steps on, and must not hold the others up in a search.
        was_running = is_running(run)
        budget = jnp.where(was_running, options.max_evals - run.num_evals, 0)
        step = method._step(scaled, point, memory, budget)
        judge = rule.knowing(run.memo).judge
        status, step, records = judge(scaled, point, step, records, budget - step.num_evals)
        if best is not None:
            bar = jnp.minimum(best.value + scaled.noise(best.value), records.scales.first_value)
            best = vec.select(step.point.value <= bar, step.point, best)

        run = run._replace(
            state=State(step.point, best, step.memory, records),
            status=status,
            num_steps=run.num_steps + step.moved,
            num_evals=run.num_evals + step.num_evals,
            noise=step.noise,
        )
        if run.level is not None:
            level = run.level.after(step.point.value, step.moved, loss_tol)
            run = _ended(run._replace(level=level), level.is_kept, Status.CONVERGED)
        if run.history is not None:
            entry = history.entry(progress(run), step.length, step.restarted)
            run = run._replace(history=history.write(run.history, run.num_steps, entry, step.moved))
        if monitor is not None:
            stop, report_at = monitor.report(
                progress(run), options.max_steps, run.report_at, was_running & step.moved
            )
            run = _ended(run._replace(report_at=report_at), stop, Status.STOPPED)
        return within_budget(run)

    def is_running(run: Run) -> Array:
        return run.status == RUNNING

    def run_and_review(run: Run) -> Run:
        run = while_loop(is_running, attempt, run)
        return within_budget(rule.review(as_known(run), run, options.max_evals - run.num_evals))

    status = first_status(
        (~state.point.finite, Status.NON_FINITE),
        (rule.holds_at_start(state.point.error), Status.CONVERGED),
    )
    run = Run(
        state,
        status,
        num_steps=jnp.int32(0),
        num_evals=jnp.int32(1),
        history=None,
        report_at=None if monitor is None else jnp.int32(0),
        noise=objective.measured_noise,
        memo=rule.first_memo(state.point),
        level=None if loss_tol is None else Level(state.point.value, jnp.int32(0)),
    )
    if options.history_length is not None:
        run = run._replace(history=history.begin(progress(run), options.history_length))
    if run.memo is None:
        run = while_loop(is_running, attempt, within_budget(run))
    else:
        run = rare_loop(is_running, run_and_review, within_budget(run))
    if run.history is not None:
        run = run._replace(history=history.finish(run.history, run.num_steps, run.num_evals))
    if monitor is not None:
        run = monitor.finish(progress(run), options.max_steps, run)
    return run


def _ended(run: Run, wanted: Array, status: Status) -> Run:
    """With `status` if `wanted`, unless the run has ended already."""
    unfinished = (run.status == RUNNING) | (run.status == PAUSED)
    return run._replace(status=jnp.where(wanted & unfinished, jnp.int32(status), run.status))

"""Drives a method that takes a whole step at a time, with whatever evaluations that needs."""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._solve.driver import Options, drive
from jax_ngmres._solve.rule import Rule
from jax_ngmres._solve.state import Records, Run, State
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._method import Step


class Stepper(Protocol):
    """A `Method`, or the recombination of `accelerate`."""

    @property
    def _monotone(self) -> bool: ...
    def _init(self, objective: Objective, point: Point) -> Any: ...
    def _resume(self, point: Point, memory: Any) -> Any: ...
    def _advised(self, memory: Any, advice: Any) -> Any: ...
    def _step(self, objective: Objective, point: Point, memory: Any, budget: Array) -> Step: ...


def start(objective: Objective, method: Stepper, point: Point) -> State:
    objective = objective._replace(scales=Scales.at(point))
    best = None if method._monotone else point
    return State(point, best, method._init(objective, point), Records.at(point))


def solve_by_steps(
    objective: Objective, method: Stepper, rule: Rule, state: State, options: Options
) -> Run:
    def attempt(objective: Objective, run: Run, budget: Array) -> tuple[Run, Step]:
        point, best, memory, records = run.state
        step = method._step(objective, point, memory, budget)
        judge = rule.knowing(run.memo).judge
        status, step, records, advice = judge(
            objective, point, step, records, budget - step.num_evals
        )
        memory = step.memory if advice is None else method._advised(step.memory, advice)
        if best is not None:
            bar = jnp.minimum(best.value + objective.noise(best.value), records.scales.first_value)
            best = vec.select(step.point.value <= bar, step.point, best)
        state = State(step.point, best, memory, records)
        return run._replace(state=state, status=status), step

    memo = rule.first_memo(state.point)
    review = None if memo is None else rule.review
    return drive(objective, attempt, state, rule.at_start(state.point), memo, options, review)

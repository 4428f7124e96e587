"""The contract between a stopping rule and the driver."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._solve.state import Records, Run
from jax_ngmres._solve.status import RUNNING, Status
from jax_ngmres.methods._stepper import Probe, Step


class Verdict(NamedTuple):
    status: Array
    step: Step  # a rule may amend it
    records: Records
    advice: Any = None  # for a method that takes it


class Rule(abc.ABC):
    """Decides when a solve is over, budgets apart."""

    def first_memo(self, objective: Objective, point: Point) -> Any:
        """What `review` remembers, at first. None for a rule that never pauses the loop."""
        return None

    def knowing(self, memo: Any) -> "Rule":
        """The rule that judges steps while `review` remembers `memo`."""
        return self

    @abc.abstractmethod
    def holds_at_start(self, error: Array) -> Array: ...

    def at_start(self, point: Point) -> Array:
        return first_status(
            (~point.finite, Status.NON_FINITE), (self.holds_at_start(point.error), Status.CONVERGED)
        )

    @abc.abstractmethod
    def judge(
        self, objective: Objective, old: Point, step: Step, records: Records, budget: Array
    ) -> Verdict:
        """`records` are those before the step, and `budget` is what remains after it."""

    def first_search(self, objective: Objective, point: Point) -> Any:
        """The first `Run.search`."""
        return None

    def review(self, objective: Objective, run: Run, budget: Array) -> Run:
        """A costlier look at a stopped run, which may set it running again."""
        return run

    def next_probe(self, objective: Objective, run: Run) -> Probe | None:
        """For a method with a cursor: where to look if `run` is paused."""
        return None

    def after_probe(
        self, objective: Objective, old: Run, new: Run, measured: Any, budget: Array
    ) -> Run:
        """`new`, which followed `old`, given what the probes have `measured`."""
        return new


def first_status(*cases: tuple[Array, int | Array]) -> Array:
    """The status of the first case that holds, else `RUNNING`."""
    status = jnp.int32(RUNNING)
    for holds, candidate in reversed(cases):
        status = lax.select(holds, jnp.int32(candidate), status)
    return status

"""What the loop carries from step to step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._solve.history import History
from jax_ngmres._solve.result import Status
from jax_ngmres._trees import vector as vec


class Records(NamedTuple):
    """The extremes so far, from which a stopping rule tells whether the solve still advances."""

    scales: Scales
    first_size: Array
    greatest_error: Array
    least_error: Array
    least_value: Array
    attempts: Array
    level_for: Array  # attempts since the value set a record
    idle_for: Array  # attempts since either did
    settled: Array  # negligible steps in a row, kept by the default stopping rule

    @classmethod
    def at(cls, point: Point) -> "Records":
        scales, zero = Scales.at(point), jnp.int32(0)
        return cls(
            scales, scales.size, point.error, point.error, point.value, zero, zero, zero, zero
        )

    def after(self, objective: Objective, point: Point) -> "Records":
        lower = point.value < self.least_value - objective.noise(self.least_value)
        flatter = point.error < 0.99 * self.least_error
        return self._replace(
            scales=self.scales.including(point),
            greatest_error=jnp.maximum(self.greatest_error, point.error),
            least_error=jnp.where(flatter, point.error, self.least_error),
            least_value=jnp.where(lower, point.value, self.least_value),
            attempts=self.attempts + 1,
            level_for=jnp.where(lower, 0, self.level_for + 1),
            idle_for=jnp.where(lower | flatter, 0, self.idle_for + 1),
        )

    def out_of_patience(self, patience: int) -> Array:
        """A solve that has been slow is given longer to set its next record."""
        return self.idle_for >= patience + self.attempts // 8

    def ran_away(self) -> Array:
        """Whether the parameters are about to overflow when squared."""
        return self.grew_by(min(float(jnp.finfo(self.first_size.dtype).max) ** 0.45, 1e30))

    def grew_by(self, factor: float) -> Array:
        return self.scales.size > factor * jnp.maximum(self.first_size, 1)


class State(NamedTuple):
    """All that a later call needs to go on as if there had been no stop."""

    point: Point
    best: Point | None  # None where it is always `point`
    memory: Any
    records: Records


class Run(NamedTuple):
    state: State
    status: Array
    num_steps: Array
    num_evals: Array
    history: History | None
    report_at: Array | None

    @property
    def answer(self) -> Point:
        point, best = self.state.point, self.state.best
        return point if best is None else vec.select(self.status == Status.CONVERGED, point, best)

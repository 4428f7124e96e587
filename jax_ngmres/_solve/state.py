"""What the loop carries from step to step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._solve.history import History
from jax_ngmres._solve.status import Status
from jax_ngmres._trees import vector as vec

_LEVEL_STEPS = 5  # for `loss_tol`: one or two idle steps are common on the way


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
    # The solver's own count: the negligible steps of `minimize`, the `Test` that a fit has met, or
    # in a stored state of `accelerate` the multiple of its stride.
    settled: Array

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


class Level(NamedTuple):
    """A value that the loss has stayed near, and for how many steps."""

    value: Array
    steps: Array

    def after(self, value: Array, moved: Array, loss_tol: Array) -> "Level":
        near = jnp.abs(value - self.value) < loss_tol * jnp.abs(value)
        return vec.select(near, Level(self.value, self.steps + moved), Level(value, jnp.int32(0)))

    @property
    def is_kept(self) -> Array:
        return self.steps >= _LEVEL_STEPS


class Run(NamedTuple):
    state: State
    status: Array
    num_steps: Any = None
    num_evals: Any = None
    history: History | None = None
    report_at: Array | None = None
    noise: Array | None = None  # of the loss; each call measures it anew
    memo: Any = None  # the stopping rule's
    cursor: Any = None  # the method's, if it takes several turns for a step
    level: Level | None = None  # only with a `loss_tol`
    search: Any = None  # what one review tells the next. The turns between do not carry it

    @property
    def is_unfinished(self) -> Array:
        return self.status < 0

    @property
    def levelled(self) -> Array | None:
        """Whether it was `loss_tol` that ended the run."""
        return (
            None if self.level is None else self.level.is_kept & (self.status == Status.CONVERGED)
        )

    @property
    def met_tolerance(self) -> Array:
        converged = self.status == Status.CONVERGED
        return converged if self.level is None else converged & ~self.level.is_kept

    @property
    def answer(self) -> Point:
        point, best = self.state.point, self.state.best
        return point if best is None else vec.select(self.met_tolerance, point, best)

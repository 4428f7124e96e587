"""A solve's running records, from which the stopping rules tell whether it still advances."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._objective import Objective, Point, Scales


class Records(NamedTuple):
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

"""The residuals near a point, to first order: r + Jp."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.robust import Cost
from jax_ngmres._gauss_newton.rows import Columns, Rows
from jax_ngmres._trees import vector as vec

_NOISE_ULPS = 4


class LinearModel(NamedTuple):
    """All but `rows` are weighted, and divided by `size` so that no square overflows."""

    rows: Rows
    weights: Rows  # that make the cost a sum of squares near this point
    columns: Columns
    size: Array  # the largest weighted residual
    triangle: Array  # of [J r]
    column_norms: Array
    cost: Array  # ½‖r‖²
    grad: Array  # Jᵀr
    pulls: Array  # |J|ᵀ|r|: the gradient if nothing in it cancelled
    grad_noise: Array
    noise: Array  # of the cost

    @classmethod
    def of(
        cls, x: Array, rows: Rows, columns: Columns, cost: Cost, scales: Rows | None, eps: float
    ) -> "LinearModel":
        """`scales` multiply the residuals before their cost is taken."""
        weights = scales or tuple(jnp.sqrt(cost.weight(r)).astype(x.dtype) for r in rows)
        size = vec.largest(vec.multiply(weights, rows))
        size = jnp.where(size > 0, size, 1)
        r = vec.each(lambda w, r: w * r / size, weights, rows)
        columns = vec.each(lambda w, c: w * c / size, weights, columns)
        triangle = algebra.triangle(algebra.beside(columns, r))

        sizes, terms = vec.each(jnp.abs, r), algebra.terms(columns, x)
        slopes = vec.each(jnp.abs, columns)
        grad, pulls, grad_noise = algebra.column_sums(
            vec.each(algebra.inner, columns, r), *(vec.multiply(slopes, v) for v in (sizes, terms))
        )
        costs = costs_of(rows, cost, scales, size)
        errors = vec.each(lambda c, r, t: (eps * (2 * c + r * t)) ** 2, costs, sizes, terms)
        variance, squares = vec.sums(errors, vec.multiply(sizes, sizes))
        small = algebra.norms(triangle[:, :-1]), squares / 2, grad, pulls, eps * grad_noise
        return cls(rows, weights, columns, size, triangle, *small, _NOISE_ULPS * jnp.sqrt(variance))

    @classmethod
    def blank(cls, zeros: Array, rows: Rows, is_weighted: bool) -> "LinearModel":
        """Given zeros like the unknowns and like the residuals."""
        zero, count = jnp.zeros((), zeros.dtype), len(zeros)
        weights = vec.each(jnp.real, rows) if is_weighted else (zero,) * len(rows)
        columns = tuple(jnp.broadcast_to(part, (count, *part.shape)) for part in rows)
        triangle = jnp.zeros((count + 1, count + 1), zeros.dtype)
        return cls(rows, weights, columns, zero, triangle, zeros, zero, zeros, zeros, zeros, zero)

    @property
    def jacobian(self) -> Array:
        """A short matrix that acts as J does."""
        return self.triangle[:, :-1]

    @property
    def residual(self) -> Array:
        """And r, in the same basis."""
        return self.triangle[:, -1]

    def gain(self, step: Array) -> Array:
        """How far `step` lowers the cost of the model."""
        change = vec.matmul(self.jacobian, step)
        return -jnp.sum(change * (self.residual + change / 2))

    def transposed_times(self, rows: Rows) -> Array:
        return algebra.transposed_times(self.columns, self.weighted(rows))

    def weighted(self, rows: Rows) -> Rows:
        return vec.each(lambda w, r: w * r / self.size, self.weights, rows)


def costs_of(rows: Rows, cost: Cost, scales: Rows | None, unit: Array) -> Rows:
    return tuple(cost.of(r, unit) for r in (vec.multiply(scales, rows) if scales else rows))

"""The residuals near a point, to first order: r + Jp."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._jacobian.interface import Jacobian
from jax_ngmres._problem.rows import Rows, squared_norms
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


class LinearModel(NamedTuple):
    """All but `rows` are weighted, and divided by `size` so that no square overflows."""

    rows: Rows
    weights: Rows  # that make the cost a sum of squares near this point
    size: Array  # the largest weighted residual
    jacobian: Jacobian
    column_norms: Vector
    grad: Vector  # Jᵀr
    cost: Array  # ½‖r‖²
    rounding: Rows  # eps·|J||x|: what rounding does to the terms of each residual

    @classmethod
    def of(
        cls, x: Vector, rows: Rows, jacobian: Jacobian, weights: Rows, eps: float
    ) -> "LinearModel":
        size = vec.largest(vec.multiply(weights, rows))
        size = jnp.where(size > 0, size, 1)
        r = vec.each(lambda w, r: w * r / size, weights, rows)
        jacobian = jacobian.weighted(weights, size)
        rounding = jacobian.absolute_times(vec.each(lambda x: eps * abs(x), x))
        norms, grad = jacobian.column_norms(), jacobian.transposed_times(r)
        (square,) = squared_norms(r)
        return cls(
            rows=rows,
            weights=weights,
            size=size,
            jacobian=jacobian,
            column_norms=norms,
            grad=grad,
            cost=square / 2,
            rounding=rounding,
        )

    @property
    def residual(self) -> Rows:
        return self.weighted(self.rows)

    @property
    def is_finite(self) -> Array:
        return vec.is_finite(vec.each(lambda n: 0 * (n * self.size + self.cost), self.column_norms))

    @property
    def underflows(self) -> Array:
        """Residuals that do would look like an exact fit."""
        largest, limits = vec.largest(self.rows), jnp.finfo(self.size.dtype)
        return (largest > 0) & (largest < limits.tiny / limits.eps)

    def weighted(self, rows: Rows) -> Rows:
        return vec.each(lambda w, r: w * r / self.size, self.weights, rows)

    def unweighted(self, grad: Vector) -> Vector:
        """A gradient in the user's units."""
        return vec.each(lambda g: g * self.size * self.size, grad)

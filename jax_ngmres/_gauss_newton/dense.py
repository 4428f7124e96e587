"""The Jacobian as a matrix, with every entry stored."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.factorisations import FEW_COLUMNS
from jax_ngmres._gauss_newton.jacobian import Subproblem
from jax_ngmres._gauss_newton.rows import Columns, Rows
from jax_ngmres._gauss_newton.spectrum import Reduced, Spectral
from jax_ngmres._gauss_newton.square import Square
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


class DenseJacobian(NamedTuple):
    """Its vectors have one flat part."""

    columns: Columns

    def times(self, v: Vector) -> Rows:
        return algebra.times(self.columns, v[0])

    def transposed_times(self, rows: Rows) -> Vector:
        return (algebra.transposed_times(self.columns, rows),)

    def absolute_times(self, v: Vector) -> Rows:
        return DenseJacobian(vec.each(jnp.abs, self.columns)).times(v)

    def absolute_transposed_times(self, rows: Rows) -> Vector:
        return DenseJacobian(vec.each(jnp.abs, self.columns)).transposed_times(rows)

    def column_norms(self) -> Vector:
        return (algebra.column_norms(self.columns),)

    def weighted(self, weights: Rows, size: Array) -> "DenseJacobian":
        return DenseJacobian(vec.each(lambda w, c: w * c / size, weights, self.columns))

    def subproblem(
        self, residual: Rows, norms: Vector, scaling: Vector, free: Vector, eps: float
    ) -> Subproblem:
        per_norm = jnp.where(free[0], vec.inverse_or_zero(norms[0]), 0)
        columns, width = algebra.scaled(self.columns, per_norm), len(per_norm)
        if algebra.is_tall(residual, width):
            triangle = algebra.triangle(algebra.beside(columns, residual), is_normalised=True)
            matrix, target = triangle[:-1, :-1].T, triangle[:-1, -1]
        else:
            matrix, target = algebra.flat_columns(columns), algebra.flat(residual)
        is_square = not algebra.is_tall(residual, width) and len(target) == width
        reduced = Reduced(matrix, target, per_norm, scaling[0], jnp.asarray(eps, matrix.dtype))
        return Square.of(reduced) if is_square and width > FEW_COLUMNS else Spectral.of(reduced)

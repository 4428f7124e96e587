"""The Jacobian as a matrix, with every entry stored."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.factorisations import FEW_COLUMNS
from jax_ngmres._gauss_newton.jacobian import Subproblem
from jax_ngmres._gauss_newton.rows import Columns, Rows
from jax_ngmres._gauss_newton.shortcuts import Shortcut
from jax_ngmres._gauss_newton.source import Posing
from jax_ngmres._gauss_newton.spectrum import Reduced, Spectral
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


def factored(posing: Posing) -> Subproblem:
    assert isinstance(posing.model.jacobian, DenseJacobian)
    residual, per_norm = posing.model.residual, vec.inverse_or_zero(posing.model.column_norms[0])
    per_norm = jnp.where(posing.free[0], per_norm, 0)
    columns = algebra.scaled(posing.model.jacobian.columns, per_norm)
    if is_tall := algebra.is_tall(residual, len(per_norm)):
        # A zero column gets a row of its own, or QR would give it some part of r.
        own_rows = jnp.eye(len(per_norm) + 1, len(per_norm), dtype=bool) & (per_norm == 0)
        both = *algebra.beside(columns, residual), own_rows.astype(per_norm.dtype)
        triangle = algebra.triangle(both, is_normalised=True)
        matrix, target = jnp.where(per_norm == 0, 0, triangle[:-1, :-1]).T, triangle[:-1, -1]
    else:
        matrix, target = algebra.flat_columns(columns), algebra.flat(residual)
    eps = jnp.asarray(posing.eps, matrix.dtype)
    reduced = Reduced(matrix, target, per_norm, posing.scaling[0], eps)
    if is_tall or len(target) <= FEW_COLUMNS:
        return Spectral.of(reduced)
    return Shortcut.of(reduced, posing.is_careful)

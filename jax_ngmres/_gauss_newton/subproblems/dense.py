"""Reduces a dense subproblem to a small matrix, and chooses how to factor that."""

import jax.numpy as jnp

from jax_ngmres._gauss_newton.subproblems.interface import Statement, Subproblem
from jax_ngmres._gauss_newton.subproblems.shortcuts import Shortcut
from jax_ngmres._gauss_newton.subproblems.spectral import Reduced, Spectral
from jax_ngmres._jacobian.dense import DenseJacobian
from jax_ngmres._linalg.qr import FEW_COLUMNS, qr_triangle
from jax_ngmres._problem.rows import bordered, flat_columns, flattened, is_tall, scaled_columns
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._trees import vector as vec


@stage
def dense_subproblem(statement: Statement) -> Subproblem:
    assert isinstance(statement.model.jacobian, DenseJacobian)
    residual, per_norm = (
        statement.model.residual,
        vec.inverse_or_zero(statement.model.column_norms[0]),
    )
    per_norm = jnp.where(statement.free[0], per_norm, 0)
    columns = scaled_columns(statement.model.jacobian.columns, per_norm)
    if has_spare_rows := is_tall(residual, len(per_norm)):
        # A zero column gets a row of its own, or QR would give it some part of r.
        own_rows = jnp.eye(len(per_norm) + 1, len(per_norm), dtype=bool) & (per_norm == 0)
        both = *bordered(columns, residual), own_rows.astype(per_norm.dtype)
        triangle = qr_triangle(both, is_normalised=True)
        matrix, target = jnp.where(per_norm == 0, 0, triangle[:-1, :-1]).T, triangle[:-1, -1]
    else:
        matrix, target = flat_columns(columns), flattened(residual)
    eps = jnp.asarray(statement.eps, matrix.dtype)
    reduced = Reduced(matrix, target, per_norm, statement.scaling[0], eps)
    if has_spare_rows or len(target) <= FEW_COLUMNS:
        return Spectral.of(reduced)
    return Shortcut.of(reduced, statement.is_careful)

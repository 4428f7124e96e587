"""The covariance of a fit as a factor, WWᵀ, found without squaring a condition number."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.factorisations import svd
from jax_ngmres._gauss_newton.rows import Columns, Rows
from jax_ngmres._trees.vector import inverse_or_zero, matmul, scrambled

_RANK_ULPS = 16  # at this singular value, rounding in J makes a standard error a tenth wrong
_NULL_SHARE = 0.3  # of a standard error; rounding gives an entry less of a null direction

Limits = tuple[Array, Array]


class Spread(NamedTuple):
    factor: Array  # W
    is_null: Array  # by column: the data say nothing along it, and its length is a mere floor
    is_held: Array  # by entry: on a bound
    scale: Array  # W is to be multiplied by it

    def errors(self) -> tuple[Array, Array]:
        """The standard errors and the correlation matrix."""
        known, null = (jnp.where(mask, self.factor, 0).T for mask in (~self.is_null, self.is_null))
        sizes = algebra.norms(known)
        is_undetermined = algebra.norms(null) > _NULL_SHARE * sizes
        stderr = jnp.where(is_undetermined, jnp.inf, self.scale * sizes)
        stderr = jnp.where(self.is_held, jnp.nan, stderr)
        directions = known * jnp.where(is_undetermined | self.is_held, jnp.nan, 1 / sizes)
        return stderr, jnp.clip(matmul(directions.T, directions), -1, 1)


def of_residuals(
    x: Array, rows: Rows, columns: Columns, limits: Limits, eps: float, absolute_sigma: bool
) -> Spread:
    """s²(JᵀJ)⁻¹, from the SVD of J with columns of length 1."""
    triangle = algebra.triangle(algebra.beside(columns, rows))
    jacobian, residual = triangle[:, :-1], triangle[:, -1]
    per_norm = inverse_or_zero(algebra.norms(jacobian))
    is_held = _is_held(x, -matmul(residual, jacobian * per_norm) * per_norm, limits)
    scaled = jnp.where(is_held, 0, jacobian * per_norm)
    _, values, right = svd(scaled.T)
    floor = _RANK_ULPS * eps * jnp.maximum(jnp.max(values), 1)
    units = jnp.where(is_held, 0, jnp.where(per_norm > 0, per_norm, 1))
    factor = units[:, None] * right.T / jnp.maximum(values, floor)

    spare = algebra.count(rows) - jnp.sum(values > floor, dtype=x.dtype)
    scatter = jnp.where(spare > 0, algebra.norms(residual) / jnp.sqrt(spare), jnp.inf)
    scale = jnp.ones_like(scatter) if absolute_sigma else scatter
    return Spread(factor + jnp.sum(0 * triangle), values <= floor, is_held, scale)


def of_likelihood(
    x: Array, products: Callable[[Array, Array], tuple[Array, Array]], limits: Limits, eps: float
) -> Spread:
    """H⁻¹. `products(x, W)` gives the gradient and HW.

    H is measured a second time in a basis where it is near the identity, which recovers the digits
    that its small eigenvalues lost. Where parameters are redundant, those eigenvalues come only
    from how far x is off the minimum. A third measurement, a Newton step on, exposes them.
    """

    def measured(x: Array, basis: Array) -> tuple[Array, Array]:
        grad, hessian = (matmul(basis.T, part) for part in products(x, basis))
        return grad, (hessian + hessian.T) / 2

    def whitened(basis: Array, hessian: Array, floor: float) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(_finite(hessian))
        return matmul(basis, vectors) / jnp.sqrt(jnp.maximum(abs(values), floor)), values > floor

    sizes = jnp.where(x == 0, 1, abs(x))
    grad, hessian = measured(x, jnp.diag(sizes))
    curvatures = abs(jnp.diag(hessian))
    is_held = _is_held(x, -sizes * grad * inverse_or_zero(curvatures), limits)
    units = jnp.where(is_held, 0, jnp.where(curvatures > 0, curvatures**-0.5, 1))
    basis, _ = whitened(jnp.diag(units * sizes), units[:, None] * hessian * units, eps)
    basis, is_curved = whitened(basis, measured(x, basis)[1], eps**0.5)

    newton = -matmul(basis, jnp.where(is_curved, matmul(grad / sizes, basis), 0))
    nearby = jnp.clip(x + newton + jnp.where(is_held, 0, 2 * eps * x * scrambled(x, 0)), *limits)
    again = measured(nearby, basis)[1]
    values, vectors = jnp.linalg.eigh(_finite(again))
    is_null = abs(values - 1) > 0.5
    factor = matmul(basis, vectors) + jnp.sum(0 * hessian + 0 * again)
    return Spread(factor, is_null, is_held, jnp.ones_like(factor[0, 0]))


def _is_held(x: Array, own_step: Array, limits: Limits) -> Array:
    """On a bound, or so near that the entry's own Newton step would cross it."""
    lower, upper = limits
    return (jnp.fmin(x, x + own_step) <= lower) | (jnp.fmax(x, x + own_step) >= upper)


def _finite(matrix: Array) -> Array:
    """LAPACK may not return from NaN. The callers put it back afterwards."""
    return jnp.where(jnp.isfinite(matrix), matrix, 0)

"""The covariance of a fit as a factor, WWᵀ, found without squaring a condition number."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._jacobian.dense import differences
from jax_ngmres._jacobian.residuals import as_vector
from jax_ngmres._linalg.qr import qr_triangle
from jax_ngmres._linalg.svd import svd
from jax_ngmres._problem.box import Bounds, Box
from jax_ngmres._problem.rows import Columns, Rows, bordered, safe_norms
from jax_ngmres._runtime.settings import replicated
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree, is_traced, namespace
from jax_ngmres._trees.vector import Vector, inverse_or_zero, matmul, scrambled
from jax_ngmres._uncertainty.derived import Derived, flat, with_errors
from jax_ngmres._uncertainty.noise import Noise

RANK_ULPS = 16  # at this singular value, rounding in J makes a standard error a tenth wrong
NULL_SHARE = 0.3  # of a standard error; rounding gives an entry less of a null direction


class Estimate(NamedTuple):
    """The fitted parameters, and their bounds."""

    x: Vector
    inside: Vector  # where to differentiate: on a bound a slope may be infinite
    box: Box

    @classmethod
    def of(cls, params: PyTree, bounds: Bounds | None, layout: Layout) -> "Estimate":
        x = as_vector(params, layout.packed)
        if bounds is None:
            return cls(x, x, Box(*(tuple(p + far for p in x) for far in (-jnp.inf, jnp.inf))))
        box = Box.of(replicated(bounds) if layout.packed else bounds, layout, x)
        return cls(x, box.drawn_in(x, (jnp.bool_(True),) * len(x), layout), box)

    @property
    def is_fixed(self) -> Vector:
        return vec.each(jnp.equal, *self.box)

    def holds(self, own_step: Vector) -> Vector:
        """On a bound, or so near that the entry's own Newton step would cross it."""

        def is_held(x: Array, step: Array, lower: Array, upper: Array) -> Array:
            return (jnp.fmin(x, x + step) <= lower) | (jnp.fmax(x, x + step) >= upper)

        return vec.each(is_held, self.x, own_step, *self.box)


class Spread(NamedTuple):
    """Its arrays may be NumPy's, and then so are its results."""

    x: Array
    factor: Array  # W
    is_null: Array  # by column: the data say nothing along it, and its length is a mere floor
    is_held: Array  # by entry: on a bound
    is_fixed: Array  # by entry: its bounds are equal
    scale: Array  # W is to be multiplied by it,
    mixing: Array | None = None  # and for a sandwich by this matrix
    dof: Array | None = None

    def errors(self) -> tuple[Array, Array, Array]:
        """The standard errors, the correlation and the covariance."""
        xp = self._xp
        stderr = xp.where(self.is_held & ~self.is_fixed, xp.nan, self.errors_of(self.factor))
        return stderr, *self._matrices(self.factor, stderr)

    def covariance_of(self, changes: Array) -> Array:
        return self._matrices(changes, self.errors_of(changes))[1]

    def _matrices(self, changes: Array, stderr: Array) -> tuple[Array, Array]:
        xp, known = self._xp, self._known(changes)
        directions = known / xp.where(xp.isfinite(stderr), self._norms(known), xp.nan)[:, None]
        correlation = xp.clip(matmul(directions, directions.T), -1, 1)
        return correlation, marked(stderr[:, None] * correlation * stderr, stderr, xp)

    def errors_of(self, changes: Array) -> Array:
        """Of quantities, each with a row of its changes along the columns of W."""
        xp = self._xp
        known, null = (self._norms(xp.where(m, changes, 0)) for m in (~self.is_null, self.is_null))
        errors = xp.where(known == 0, 0, self.scale * self._norms(self._known(changes)))
        errors = xp.where(null > NULL_SHARE * known, xp.inf, errors)
        return xp.where(xp.isnan(changes).any(axis=1), xp.nan, errors)

    def propagated(self, function: Callable[[Array], PyTree], value: PyTree) -> Derived:
        def entries(x: Array) -> Array:
            return flat(function(x))

        def along(column: Array) -> Array:
            return jax.jvp(entries, (self.x,), (column,))[1]

        try:
            changes = jax.vmap(along, 1, 1)(self.factor)
        except TypeError:  # a `custom_vjp`, as in `odeint`, has no forward mode
            changes = matmul(jax.jacrev(entries)(self.x), self.factor)
        if is_traced(changes) or jnp.isnan(changes).any():  # as for 0ᵖ, and as in the fit itself
            (slopes,) = differences(lambda x: (entries(x[0]),), (self.x,), vec.eps((self.x,)), None)
            slopes = jnp.where(self.is_held, 0, slopes.T)
            changes = jnp.where(jnp.isnan(changes), matmul(slopes, self.factor), changes)
        return with_errors(value, self.errors_of(changes), lambda: self.covariance_of(changes))

    @property
    def _xp(self) -> Any:
        return namespace(self.factor)

    def _known(self, changes: Array) -> Array:
        known = self._xp.where(self.is_null, 0, changes)
        return known if self.mixing is None else matmul(known, self.mixing)

    def _norms(self, matrix: Array) -> Array:
        return safe_norms(matrix.T)


def marked(covariances: Any, stderr: Any, xp: Any = jnp) -> Any:
    """With the variances of `stderr`; 0 beside an exact entry, and NaN beside one with no error."""
    rows, columns = stderr[..., None], stderr[..., None, :]
    covariances = xp.where(xp.isfinite(rows) & xp.isfinite(columns), covariances, xp.nan)
    covariances = xp.where((rows == 0) | (columns == 0), 0, covariances)
    return xp.where(xp.eye(stderr.shape[-1], dtype=bool), rows**2, covariances)


def of_residuals(
    estimate: Estimate, rows: Rows, columns: Columns, count: Array, eps: Any, noise: Noise
) -> Spread:
    """s²(JᵀJ)⁻¹, from the SVD of J with columns of length 1. `count` of the rows are data."""
    pulls = noise.pulls(rows)
    triangle = qr_triangle(bordered(columns, pulls))
    jacobian, per_norm = triangle[:, :-1], inverse_or_zero(safe_norms(triangle[:, :-1]))
    (is_held,) = estimate.holds((-matmul(triangle[:, -1], jacobian * per_norm) * per_norm,))
    if noise.sandwich and noise.cost.robust:
        jacobian = qr_triangle(vec.multiply(noise.weights(rows), columns))
    factor, is_null = inverse_factor(jnp.where(is_held, 0, jacobian), per_norm, eps)
    factor = jnp.where(is_held[:, None], 0, factor) + jnp.sum(0 * triangle)

    dof, mixing = count - jnp.sum(~is_null, dtype=count.dtype), None
    if noise.sandwich:
        meat = qr_triangle(vec.multiply(noise.sizes(rows), columns))
        mixing = matmul(meat, jnp.where(is_null, 0, factor)).T
    held, scale = (is_held, estimate.is_fixed[0]), noise.scale(rows, count, dof)
    return Spread(estimate.inside[0], factor, is_null, *held, scale, mixing, dof)


def inverse_factor(jacobian: Array, per_norm: Array, eps: Any) -> tuple[Array, Array]:
    """W, and which of its columns are null. `per_norm` gives J's columns a length of 1."""
    (_, values, right), xp = svd((jacobian * per_norm).T), namespace(jacobian)
    floor = RANK_ULPS * eps * xp.maximum(values.max(), 1)
    units = xp.where(per_norm > 0, per_norm, 1)
    return units[:, None] * right.T / xp.maximum(values, floor), ~(values > floor)


def of_likelihood(
    estimate: Estimate, products: Callable[[Array, Array], tuple[Array, Array]], eps: float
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

    x, limits = estimate.x[0], (estimate.box.lower[0], estimate.box.upper[0])
    # The Hessian is multiplied by two of these, and must not underflow.
    sizes = jnp.where(x == 0, 1, jnp.maximum(abs(x), jnp.finfo(x.dtype).tiny ** 0.25))
    grad, hessian = measured(x, jnp.diag(sizes))
    curvatures = abs(jnp.diag(hessian))
    (is_held,) = estimate.holds((-sizes * grad * inverse_or_zero(curvatures),))
    units = jnp.where(is_held, 0, jnp.where(curvatures > 0, curvatures**-0.5, 1))
    basis, _ = whitened(jnp.diag(units * sizes), units[:, None] * hessian * units, eps)
    basis, is_curved = whitened(basis, measured(x, basis)[1], eps**0.5)

    newton = -matmul(basis, jnp.where(is_curved, matmul(grad / sizes, basis), 0))
    nearby = jnp.clip(x + newton + jnp.where(is_held, 0, 2 * eps * x * scrambled(x, 0)), *limits)
    again = measured(nearby, basis)[1]
    values, vectors = jnp.linalg.eigh(_finite(again))
    is_null = abs(values - 1) > 0.5
    factor = matmul(basis, vectors) + jnp.sum(0 * hessian + 0 * again)
    return Spread(
        estimate.inside[0],
        factor,
        is_null,
        is_held,
        estimate.is_fixed[0],
        jnp.ones_like(factor[0, 0]),
    )


def _finite(matrix: Array) -> Array:
    """LAPACK may not return from NaN. The callers put it back afterwards."""
    return jnp.where(jnp.isfinite(matrix), matrix, 0)

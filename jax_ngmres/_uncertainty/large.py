"""The uncertainty of a problem too large for its covariance: each error costs a linear solve."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._arguments import checks as check
from jax_ngmres._derivatives.equilibration import by_curvature
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._jacobian.normal_equations import NormalEquations, least_damping
from jax_ngmres._jacobian.products import ProductSource
from jax_ngmres._jacobian.residuals import as_vector
from jax_ngmres._linalg.cg import conjugate_gradients
from jax_ngmres._linalg.krylov import MOST_PRODUCTS, Goal
from jax_ngmres._problem.box import Bounds
from jax_ngmres._problem.rows import flattened, like_unknowns, num_entries, squared_norms
from jax_ngmres._runtime.closure import Closed, close
from jax_ngmres._runtime.host import Server
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector
from jax_ngmres._uncertainty import derived
from jax_ngmres._uncertainty.derived import Derived
from jax_ngmres._uncertainty.noise import Noise
from jax_ngmres._uncertainty.report import MOST_ROWS, table
from jax_ngmres._uncertainty.spread import Estimate

_NULL_SHARE = 0.1  # of a variance: more is owed to the damping only along a null direction


class Large(NamedTuple):
    function: ProductSource | Closed  # residuals, or a likelihood's Hessian times a basis
    params: PyTree
    bounds: Bounds | None
    noise: Noise

    @property
    def layout(self) -> Layout:
        if isinstance(self.function, ProductSource):
            return self.function.layout
        return Layout.of(self.params, packed=True)


class _Inverse(NamedTuple):
    # For a gradient g: the covariance times g, and the standard error.
    of: Callable[[Vector], tuple[Vector, Array]]
    estimate: Estimate
    is_held: Vector
    dof: Array | None


class LargeUncertainty:
    """As `Uncertainty`, but each attribute is computed when it is first read. It is no pytree."""

    def __init__(self, problem: Large) -> None:
        self._problem, self.params = problem, problem.params

    def propagate(self, function: Callable[[PyTree], PyTree]) -> Derived:
        """The `value` and `stderr` of `function(params)`, at a solve for each entry."""
        check.function("function", function, "function(params)")
        value, layout = derived.value_of(function, self.params), self._problem.layout
        gradient = close(_gradient, _with_index, function, self.params, layout.packed)
        errors = Server().call(
            _errors, self._problem, gradient, num_entries(tuple(jax.tree.leaves(value)))
        )
        return derived.with_errors(value, errors)

    @functools.cached_property
    def stderr(self) -> PyTree:
        """At a solve for each unknown."""
        layout = Layout.of(self.params, packed=True)
        return layout.unpack((Server().call(_entry_errors, self._problem, layout.size),))

    @functools.cached_property
    def covariance(self) -> Array:
        return Server().call(_covariance, self._problem)

    @property
    def correlation(self) -> Array:
        per_error = jnp.diag(self.covariance) ** -0.5
        return per_error[:, None] * self.covariance * per_error

    @property
    def on_bound(self) -> Array:
        return self._summary[0]

    @property
    def dof(self) -> Array | None:
        """The rank is taken to be the number of free unknowns that have any effect."""
        return self._summary[2]

    @functools.cached_property
    def _summary(self) -> tuple[Array, Array, Array | None]:
        return Server().call(_summary, self._problem)

    def __repr__(self) -> str:
        errors = Server().call(_entry_errors, self._problem, min(MOST_ROWS, len(self.on_bound)))
        return table(self.params, errors, *self._summary)


def _summary(problem: Large) -> tuple[Array, Array, Array | None]:
    inverse = _inverse(problem)
    return flattened(inverse.is_held), flattened(inverse.estimate.is_fixed), inverse.dof


def _errors(problem: Large, gradient: Closed, count: int) -> Array:
    inverse = _inverse(problem)
    return lax.map(
        lambda i: inverse.of(gradient((inverse.estimate.inside, i)))[1], jnp.arange(count)
    )


def _entry_errors(problem: Large, count: int) -> Array:
    inverse = _inverse(problem)
    errors = lax.map(lambda i: inverse.of(_unit(inverse.estimate.x, i))[1], jnp.arange(count))
    return jnp.where(_has_no_error(inverse)[:count], jnp.nan, errors)


def _covariance(problem: Large) -> Array:
    inverse = _inverse(problem)

    def row(index: Array) -> tuple[Array, Array]:
        found, error = inverse.of(_unit(inverse.estimate.x, index))
        return flattened(found), error

    matrix, errors = lax.map(row, jnp.arange(problem.layout.size))
    errors = jnp.where(_has_no_error(inverse), jnp.nan, errors)
    is_known = jnp.isfinite(errors)
    matrix = jnp.where(is_known[:, None] & is_known, (matrix + matrix.T) / 2, jnp.nan)
    return jnp.fill_diagonal(matrix, errors**2, inplace=False)


def _has_no_error(inverse: _Inverse) -> Array:
    return flattened(inverse.is_held) & ~flattened(inverse.estimate.is_fixed)


def _unit(like: Vector, index: Array) -> Vector:
    return like_unknowns(((jnp.arange(vec.size(like)) == index).astype(like[0].dtype),), like)


def _with_index(_: Any, params: PyTree, packed: bool) -> tuple[Vector, Array]:
    return as_vector(params, packed), jnp.arange(1)[0]


def _gradient(at: tuple[Vector, Array], function: Any, params: PyTree, packed: bool) -> Vector:
    def entry(x: Vector) -> Array:
        value = derived.value_of(function, Layout.of(params, packed).unpack(x, params))
        return derived.flat(value)[at[1]]

    return jax.grad(entry)(at[0])


def _inverse(problem: Large) -> _Inverse:
    estimate = Estimate.of(problem.params, problem.bounds, problem.layout)
    if isinstance(problem.function, ProductSource):
        return _of_residuals(problem.function, estimate, problem.noise)
    return _of_likelihood(problem.function, estimate)


def _of_residuals(source: ProductSource, estimate: Estimate, noise: Noise) -> _Inverse:
    rows, count = source.residuals.at(estimate.x)
    eps = max(source.layout.eps, source.residuals.eps)
    plain = source.jacobian(estimate.inside, rows, None)
    model = LinearModel.of(estimate.x, rows, plain, noise.weights(rows), eps)
    per_norm = vec.each(lambda n: vec.inverse_or_zero(n * model.size), model.column_norms)
    pull = plain.transposed_times(noise.pulls(rows))
    is_held = estimate.holds(vec.each(lambda g, per_norm: -g * per_norm * per_norm, pull, per_norm))
    is_idle = vec.each(lambda held, norm: ~held & (norm == 0), is_held, model.column_norms)
    free = vec.each(lambda held, idle: ~held & ~idle, is_held, is_idle)
    dof = count - vec.total(jnp.sum(part, dtype=count.dtype) for part in free)
    scale, one = noise.scale(rows, count, dof), jnp.ones_like(model.size)
    per_scaling = vec.each(lambda f, n: f * vec.inverse_or_zero(n), free, model.column_norms)
    equations = NormalEquations.of(model, per_scaling, least_damping(eps) * one, jnp.bool_(True))
    equations = equations.factored(model.jacobian)
    goal = Goal(vec.eps(estimate.x) ** 0.6 * one, 0 * one, jnp.int32(MOST_PRODUCTS))

    def inverse(grad: Vector) -> tuple[Vector, Array, Array]:
        """(JᵀJ)⁻¹g and √gᵀ(JᵀJ)⁻¹g; and a factor of 1, or infinite or NaN if they are no good."""
        target = vec.each(lambda s, g: s * g / model.size, per_scaling, grad)
        size = vec.norm(target)
        target = vec.scale(vec.inverse_or_zero(size), target)
        end = equations.solve(model.jacobian, target, goal)
        whole, owed = vec.dot(target, end.x), equations.damping * vec.dot(end.x, end.x)
        is_null = vec.any_of(vec.each(lambda idle, g: idle & (g != 0), is_idle, grad))
        is_null |= owed > _NULL_SHARE * whole
        spoilt = jnp.where(is_null, jnp.inf, jnp.where(end.square <= eps, 1, jnp.nan))
        return (
            vec.scale(size / model.size, vec.multiply(per_scaling, end.x)),
            size * jnp.sqrt(whole + owed),
            spoilt,
        )

    def of(grad: Vector) -> tuple[Vector, Array]:
        found, error, spoilt = inverse(grad)
        if noise.sandwich:
            sizes = vec.each(jnp.abs, noise.pulls(rows))
            shares = vec.multiply(sizes, plain.times(found))
            error = jnp.sqrt(squared_norms(shares)[0]) / (1 + jnp.iscomplexobj(rows[0])) ** 0.5
            meat = plain.transposed_times(vec.multiply(sizes, shares))
            found = vec.scale(1 / (1 + jnp.iscomplexobj(rows[0])), inverse(meat)[0])
        return vec.scale(scale**2, found), jnp.where(spoilt == 1, scale * error, spoilt)

    return _Inverse(of, estimate, is_held, dof)


def _of_likelihood(products: Closed, estimate: Estimate) -> _Inverse:
    def hessian(v: Vector) -> Vector:
        return (products((estimate.inside[0], v[0][:, None]))[1][:, 0],)

    grad, eps = products((estimate.inside[0], estimate.x[0][:, None]))[0], vec.eps(estimate.x)
    units, _ = by_curvature(hessian, vec.each(jnp.ones_like, estimate.x))
    is_held = estimate.holds((-grad * units[0] ** 2,))
    units = vec.without(is_held, units)
    goal = Goal(jnp.asarray(eps**0.6), jnp.asarray(eps), jnp.int32(MOST_PRODUCTS))

    def of(grad: Vector) -> tuple[Vector, Array]:
        size = vec.norm(target := vec.multiply(units, grad))
        target = vec.scale(vec.inverse_or_zero(size), target)
        end = conjugate_gradients(
            lambda u: vec.multiply(units, hessian(vec.multiply(units, u))), target, goal
        )
        is_known = (end.square <= eps) & (end.fall >= 0)
        error = jnp.where(is_known, size * jnp.sqrt(end.fall), jnp.inf)
        return vec.multiply(units, vec.scale(size, end.x)), error + 0 * jnp.sum(units[0])

    return _Inverse(of, estimate, is_held, None)

"""The errors of a fit that is known only by products. Each costs a linear solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_ngmres._derivatives.equilibration import by_curvature
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._jacobian.normal_equations import NormalEquations
from jax_ngmres._jacobian.products import ProductSource
from jax_ngmres._linalg.cg import conjugate_gradients
from jax_ngmres._linalg.krylov import MOST_PRODUCTS, Goal
from jax_ngmres._linalg.sampling import signs
from jax_ngmres._problem.rows import flattened, like_unknowns, squared_norms
from jax_ngmres._runtime import programs
from jax_ngmres._runtime.closure import Closed
from jax_ngmres._runtime.loops import plain_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres._uncertainty import blocks
from jax_ngmres._uncertainty.noise import Noise
from jax_ngmres._uncertainty.problem import Large, Summary
from jax_ngmres._uncertainty.spread import RANK_ULPS, Estimate

_NULL_SHARE = 0.1  # of a variance: more is owed to the damping only along a null direction
_WEAKEST = 1e-11  # the singular value down to which conjugate gradients find a direction
_MOST_COUNTED = 32  # null directions; any more are estimated
_CLEANINGS = 3  # each leaves of a null vector's impurity only a solve's error


class ByProducts(NamedTuple):
    problem: Large

    def summary(self) -> Summary:
        return programs.call(_summary, self.problem)

    def entry_errors(self, count: int) -> Array:
        return programs.call(_errors, self.problem, None, count)

    def blocks(self) -> tuple[Array, list[Array]]:
        return programs.call(_blocks, self.problem)

    def errors(self, gradient: Closed, count: int) -> Array:
        return programs.call(_errors, self.problem, gradient, count)

    def covariance(self, gradient: Closed, count: int) -> tuple[Array, Array]:
        return programs.call(_covariance, self.problem, gradient, count)


class _Inverse(NamedTuple):
    # For a gradient g: the covariance times g, and the standard error.
    of: Callable[[Vector], tuple[Vector, Array]]
    estimate: Estimate
    is_held: Vector
    dof: Array | None


def _summary(problem: Large) -> Summary:
    inverse = _inverse(problem)
    return Summary(flattened(inverse.is_held), flattened(inverse.estimate.is_fixed), inverse.dof)


def _errors(problem: Large, gradient: Closed | None, count: int) -> Array:
    """With no `gradient`, of the entries."""
    inverse = _inverse(problem)
    at = gradient or (lambda pair: _unit(*pair))
    return lax.map(lambda i: inverse.of(at((inverse.estimate.inside, i)))[1], jnp.arange(count))


def _blocks(problem: Large) -> tuple[Array, list[Array]]:
    inverse, tables = _inverse(problem), blocks.tables_of(problem.layout)
    firsts = np.concatenate([np.repeat(table[:, :1], table.shape[1]) for table in tables])
    places = np.arange(max(table.shape[1] for table in tables))

    def row(index: Array) -> tuple[Array, Array]:
        found, error = inverse.of(_unit(inverse.estimate.x, index))
        return error, flattened(found)[jnp.asarray(firsts)[index] + places]

    errors, rows = lax.map(row, jnp.arange(len(firsts)))
    found = [rows[table, : table.shape[1]] for table in tables]
    return errors, [(part + part.mT) / 2 for part in found]


def _covariance(problem: Large, gradient: Closed, count: int) -> tuple[Array, Array]:
    inverse = _inverse(problem)

    def row(index: Array) -> tuple[Array, Array, Array]:
        found, error = inverse.of(grad := gradient((inverse.estimate.inside, index)))
        return error, flattened(grad), flattened(found)

    errors, grads, found = lax.map(row, jnp.arange(count))
    matrix = vec.matmul(found, grads.T)
    return errors, (matrix + matrix.T) / 2


def _unit(like: Vector, index: Array) -> Vector:
    return like_unknowns(((jnp.arange(vec.size(like)) == index).astype(like[0].dtype),), like)


def _inverse(problem: Large) -> _Inverse:
    estimate = problem.estimate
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
    one, least = jnp.ones_like(model.size), max(RANK_ULPS * eps, _WEAKEST) ** 2
    per_scaling = vec.each(lambda f, n: f * vec.inverse_or_zero(n), free, model.column_norms)
    equations = NormalEquations.of(model, per_scaling, least * one, jnp.bool_(True))
    equations = equations.factored(model.jacobian)
    goal = Goal(vec.eps(estimate.x) ** 0.6 * one, 0 * one, jnp.int32(MOST_PRODUCTS))
    dof = count - vec.total(jnp.sum(part, dtype=count.dtype) for part in free)
    dof += _nullity(equations, model.jacobian, free, goal)
    scale = noise.scale(rows, count, dof)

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
            sizes = noise.sizes(rows)
            shares = vec.multiply(sizes, plain.times(found))
            error = jnp.sqrt(squared_norms(shares)[0])
            meat = plain.transposed_times(vec.multiply(sizes, shares))
            found = inverse(meat)[0]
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


def _nullity(equations: NormalEquations, jacobian: Any, free: Vector, goal: Goal) -> Array:
    """Finds null vectors one by one, as the parts of irregular vectors that J does not feel."""

    def cleaned(basis: Array, v: Vector) -> Vector:
        image = equations.undamped_times(jacobian, v)
        size = vec.largest(image)
        felt = equations.solve(jacobian, vec.scale(vec.inverse_or_zero(size), image), goal).best
        flat = flattened(vec.subtract(v, vec.scale(size, felt)))
        return like_unknowns((flat - vec.matmul(vec.matmul(basis, flat), basis),), v)

    def find(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, count, basis, seen = carry
        probe = vec.multiply(free, signs(equations.per_scaling, count))
        v = lax.fori_loop(0, _CLEANINGS, lambda _, v: cleaned(basis, v), probe)
        felt, square = (
            squared_norms(jacobian.times(vec.multiply(equations.per_scaling, v)))[0],
            vec.dot(v, v),
        )
        is_null = (felt < equations.damping * square) & (square > equations.damping**0.5)
        basis = basis.at[count].set(flattened(v) * lax.rsqrt(square))
        # The square's mean is the number that had yet to be found.
        return is_null, count + is_null, basis, seen + count + square

    zero = jnp.zeros_like(equations.damping)
    start = (
        jnp.bool_(True),
        jnp.int32(0),
        zero + jnp.zeros((_MOST_COUNTED, vec.size(free)), zero.dtype),
        zero,
    )
    has_more, count, _, seen = plain_loop(lambda c: c[0] & (c[1] < _MOST_COUNTED), find, start)
    return jnp.where(has_more, jnp.maximum(jnp.int32(jnp.round(seen / count)), count), count)

"""The subproblem of a large square system: (J + σ·diag J)p = −F, by preconditioned GMRES.

σ is 0 for Newton's step, and the inverse of a pseudo-time step in a flow. A shorter step is a part
of that one, as in a line search.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.gmres import gmres
from jax_ngmres._gauss_newton.jacobian import Hint, NullSpace
from jax_ngmres._gauss_newton.preconditioning import Factoring, transposable
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._gauss_newton.sampling import mean_over_signs
from jax_ngmres._gauss_newton.source import Posing
from jax_ngmres._runtime.loops import once_if, rare_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_LOOSEST, _NEAR_ROUNDING = 0.1, 0.01  # the share of F that a step may leave
_MOST_PRODUCTS = 3000
_SAMPLES = 16


class NewtonKrylov(NamedTuple):
    scaling: Vector
    free: Vector
    factoring: Factoring
    newton: Vector
    reduction: Array
    norm: Array  # of F, in the user's units
    is_known: Array  # the solve was as accurate as it meant to be
    share: Array  # of `newton`, for the latest radius

    @classmethod
    def of(cls, posing: Posing) -> "NewtonKrylov":
        jacobian: Any = posing.model.jacobian
        model, source, hint = posing.model, jacobian.source, posing.hint
        assert hint is not None
        residual = model.residual
        square, rounding = algebra.squares(residual, model.rounding)
        norm, zeros = jnp.sqrt(square) * model.size, vec.zeros_like(jacobian.x)
        # Eisenstat and Walker's second choice (1996), but no tighter than rounding makes useful.
        accuracy = jnp.fmin(0.9 * (norm / hint.last_norm) ** 2, _LOOSEST)
        accuracy = jnp.fmax(accuracy, jnp.fmin(jnp.sqrt(rounding / square) / 10, _NEAR_ROUNDING))
        accuracy = jnp.fmax(accuracy, posing.eps**0.5)
        target = vec.scale(-1, algebra.as_unknowns(residual, zeros))
        diagonal = once_if(hint.damping > 0, lambda _: _diagonal(jacobian), zeros)
        shift, scaling = vec.scale(hint.damping, diagonal), posing.scaling
        scaling = vec.each(lambda d: jnp.where(d > 0, d, 1), scaling)
        per_scaling = vec.each(jnp.reciprocal, scaling)

        def matrix(p: Vector) -> Vector:
            return vec.add(algebra.as_unknowns(jacobian.times(p), p), vec.multiply(shift, p))

        def attempt(carry: tuple[NewtonKrylov, Array]) -> tuple[NewtonKrylov, Array]:
            old, is_used = carry[0], carry[0].factoring.is_used
            scaled_shift = vec.multiply(shift, per_scaling)
            new = old._replace(factoring=Factoring.of(jacobian, per_scaling, scaled_shift, is_used))
            budget = new.factoring.budget(source, _MOST_PRODUCTS) * posing.is_needed
            inverse = functools.partial(new._inverse, jacobian)
            is_good = source.factor is not None and source.first_budget == 0
            step, left = gmres(matrix, inverse, target, accuracy, budget, is_good)
            is_known = left <= accuracy
            starts = ~is_known & posing.is_needed & new.factoring.may_start(source)
            factoring = new.factoring._replace(is_used=new.factoring.is_used | starts)
            return new._replace(factoring=factoring, newton=step, is_known=is_known), starts

        factoring, yes = Factoring.blank(jacobian, zeros, hint.uses_factor), jnp.bool_(True)
        blank = cls(scaling, posing.free, factoring, zeros, square / 2, norm, yes, 1 + 0 * norm)
        return rare_loop(lambda carry: carry[1], attempt, (blank, yes))[0]

    @property
    def step(self) -> Vector:
        return vec.scale(self.share, vec.multiply(self.free, self.newton))

    @property
    def is_whole(self) -> Array:
        return self.share == 1

    def within(self, jacobian: Any, radius: Array, wanted: Array) -> "NewtonKrylov":
        length = vec.norm(vec.multiply(self.scaling, vec.multiply(self.free, self.newton)))
        return self._replace(share=jnp.fmin(radius / length, 1))

    def holding(self, jacobian: Any, free: Vector, fixed: Vector) -> "NewtonKrylov":
        """The others go on as they were, as in projected Newton."""
        return self._replace(free=vec.each(jnp.logical_and, free, self.free))

    def step_for(self, jacobian: Any, residual: Rows, is_damped: bool = True) -> Vector:
        """By the factor, or zero. Undamped it is for a derivative, and by any preconditioner."""
        target = vec.scale(-1, algebra.as_unknowns(residual, self.newton))
        if not is_damped:
            return self._inverse(jacobian, target)
        u = self.factoring.solve(jacobian.source, target, vec.zeros_like)
        return vec.each(lambda free, u, scaling: free * u / scaling, self.free, u, self.scaling)

    def null_space(self, x: Vector) -> NullSpace:
        size, zero = jnp.int32(min(vec.size(x), 2**31 - 1)), jnp.zeros_like(self.norm)
        return NullSpace(size, jnp.bool_(True), vec.zeros_like(x), zero, self.is_known)

    def null_part(self, jacobian: Any, v: Vector) -> Vector:
        return self.null_space(v).part

    def hint(self, room: Array) -> Hint:
        return Hint(jnp.zeros_like(self.norm), self.factoring.is_used, self.norm)

    def _inverse(self, jacobian: Any, v: Vector) -> Vector:
        source = jacobian.source
        if source.preconditioner is None:
            u = self.factoring.solve(source, v, lambda v: vec.multiply(self.scaling, v))
            return vec.each(jnp.divide, u, self.scaling)
        weights = algebra.filled(jacobian.weights, jacobian.rows)
        unweighted = vec.each(jnp.divide, v, algebra.as_unknowns(weights, v))
        return transposable(lambda v: source.preconditioner((jacobian.x, v)), unweighted)


def _diagonal(jacobian: Any) -> Vector:
    if jacobian.entries is not None:
        return (jacobian.source.factor.diagonal(jacobian.values),)

    def sample(signs: Vector) -> Vector:
        return vec.multiply(signs, algebra.as_unknowns(jacobian.times(signs), signs))

    return mean_over_signs(sample, jacobian.x, _SAMPLES)

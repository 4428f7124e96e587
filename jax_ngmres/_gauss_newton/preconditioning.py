"""The preconditioner of a Krylov step: a factor if it has proved needed, or else a cheap one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._gauss_newton.residuals import NO_SUCH_MODE
from jax_ngmres._runtime.loops import cond, once_if
from jax_ngmres._runtime.transforms import shapes_of
from jax_ngmres._solve.krylov import Linear
from jax_ngmres._trees.vector import Vector


class Factoring(NamedTuple):
    """A costly factor is put off until doing without it has cost as much (the ski-rental rule)."""

    is_used: Array
    factored: Any  # zeros until then

    @classmethod
    def of(cls, jacobian: Any, per_scaling: Vector, shift: Vector, is_used: Array) -> "Factoring":
        source = jacobian.source
        if source.factor is None:
            return cls(jnp.bool_(False), None)
        factored = functools.partial(source.factor.factored, jacobian, per_scaling[0], shift[0])
        if source.first_budget == 0:
            return cls(jnp.bool_(True), factored())
        blank = cls.blank(jacobian, shift, is_used)
        return cls(is_used, once_if(is_used, lambda _: factored(), blank.factored))

    @classmethod
    def blank(cls, jacobian: Any, like: Vector, is_used: Array) -> "Factoring":
        if (factor := jacobian.source.factor) is None:
            return cls(jnp.bool_(False), None)
        shapes = shapes_of(functools.partial(factor.factored, jacobian), like[0], like[0])
        is_used |= jacobian.source.first_budget == 0
        return cls(is_used, jax.tree.map(jnp.zeros_like, shapes))

    def solve(self, source: Any, v: Vector, otherwise: Callable[[Vector], Vector]) -> Vector:
        if source.factor is None:
            return otherwise(v)
        if source.first_budget == 0:
            return (source.factor.solve(self.factored, v[0]),)
        return cond(
            self.is_used, lambda: (source.factor.solve(self.factored, v[0]),), lambda: otherwise(v)
        )

    def budget(self, source: Any, usual: Array | int) -> Array:
        """Of products, for one solve."""
        if source.factor is None:
            return jnp.int32(usual)
        return jnp.int32(jnp.where(self.is_used, usual, source.first_budget))

    def may_start(self, source: Any) -> Array:
        return ~self.is_used & (source.factor is not None)


def transposable(function: Linear, v: Vector) -> Vector:
    """`function(v)`, for a user's preconditioner. If JAX has no transpose, it stands in for that.

    A derivative is right with any matrix in that place, since its residual is checked.
    """

    def transposed(_: Any, w: Vector) -> Vector:
        try:
            return jax.linear_transpose(function, w)(w)[0]
        except (AssertionError, *NO_SUCH_MODE):
            return function(w)

    return lax.custom_linear_solve(lambda v: v, v, lambda _, v: function(v), transposed)

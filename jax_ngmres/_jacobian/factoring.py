"""The preconditioner of a Krylov step: a factor if it has proved needed, or else a cheap one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._jacobian.residuals import NO_SUCH_MODE
from jax_ngmres._linalg.krylov import Linear
from jax_ngmres._runtime.drivers import driver, stage
from jax_ngmres._runtime.transforms import shapes_of
from jax_ngmres._trees.vector import Vector

T = TypeVar("T")


class Factoring(NamedTuple):
    """A costly factor is put off until doing without it has cost as much (the ski-rental rule)."""

    is_used: Array
    factored: Any  # zeros until then

    @classmethod
    def blank(cls, jacobian: Any, like: Vector, is_used: Array) -> "Factoring":
        source = jacobian.source
        if source.factor is None:
            return cls(jnp.bool_(False), None)
        shapes = shapes_of(functools.partial(_factored, jacobian), like, like)
        return cls(is_used | is_factored_at_once(source), jax.tree.map(jnp.zeros_like, shapes))

    def renewed(self, jacobian: Any, per_scaling: Vector, shift: Vector) -> "Factoring":
        """For J with its columns multiplied by `per_scaling`."""

        def factored(_: Any = None) -> Any:
            return _factored(jacobian, per_scaling, shift)

        if jacobian.source.factor is None:
            return self
        if is_factored_at_once(jacobian.source):
            return self._replace(factored=factored())
        return self._replace(factored=driver().once_if(self.is_used, factored, self.factored))

    def solve(self, source: Any, v: Vector, otherwise: Linear) -> Vector:
        def by_factor() -> Vector:
            return (source.factor.solve(self.factored, v[0]),)

        if source.factor is None:
            return otherwise(v)
        if is_factored_at_once(source):
            return by_factor()
        return driver().cond(self.is_used, by_factor, lambda: otherwise(v))

    def krylov(self, solver: Callable[..., T]) -> Callable[..., T]:
        """`solver`, as a single stage unless it is known to need the factor."""
        return solver if driver().knows(self.is_used) else stage(solver)

    def budget(self, source: Any, usual: Array | int) -> Array:
        """Of products, for one solve."""
        is_put_off = ~self.is_used & (source.factor is not None)
        return jnp.int32(jnp.where(is_put_off, source.first_budget, usual))

    def after(self, source: Any, has_failed: Array) -> tuple["Factoring", Array]:
        """After a solve; and whether to repeat that, since the factor is now to be used."""
        starts = has_failed & ~self.is_used & (source.factor is not None)
        return self._replace(is_used=self.is_used | starts), starts


def is_factored_at_once(source: Any) -> bool:
    return source.factor is not None and source.first_budget == 0


@stage
def _factored(jacobian: Any, per_scaling: Vector, shift: Vector) -> Any:
    source, balance = jacobian.source, None
    if source.is_square and source.colouring is not None:
        balance = per_scaling[0] / jacobian.row_weights
    return source.factor.factor(jacobian.entries(per_scaling[0]), shift[0], balance)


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

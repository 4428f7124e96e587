"""(BᵀB + λ)u = b, by preconditioned conjugate gradients. B is J, with its columns scaled."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jax_ngmres._jacobian.factoring import Factoring, is_factored_at_once, transposable
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._linalg import blocks, cg
from jax_ngmres._linalg.factor import LEAST_DAMPING
from jax_ngmres._linalg.krylov import Goal, Linear
from jax_ngmres._problem.rows import Rows
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


class NormalEquations(NamedTuple):
    """Its methods take J, so that a loop need not carry that."""

    per_scaling: Vector  # what each column is multiplied by: 0 for an entry that is not free
    size: Array  # that J was divided by
    damping: Array
    blocks: blocks.Blocks | None
    factoring: Factoring

    @classmethod
    def of(
        cls, model: LinearModel, per_scaling: Vector, damping: Array, uses_factor: Array
    ) -> "NormalEquations":
        """Not yet `factored`."""
        jacobian: Any = model.jacobian
        source, factoring = jacobian.source, Factoring.blank(jacobian, per_scaling, uses_factor)
        new = cls(per_scaling, model.size, damping, None, factoring)
        if source.preconditioner is not None or is_factored_at_once(source):
            return new
        transposed = functools.partial(new.transposed_times, jacobian)
        return new._replace(blocks=blocks.estimated(transposed, model.residual, source.layout))

    def factored(self, jacobian: Any) -> "NormalEquations":
        return self._replace(
            factoring=self.factoring.renewed(jacobian, self.per_scaling, self._shift())
        )

    @stage
    def _shift(self) -> Vector:
        """Where the damping is less, conjugate gradients make up the difference."""
        least = jnp.maximum(self.damping, LEAST_DAMPING)
        return vec.each(lambda part: jnp.full_like(part, least), self.per_scaling)

    @stage
    def transposed_times(self, jacobian: Any, rows: Rows) -> Vector:
        """Bᵀ times `rows`."""
        return vec.multiply(self.per_scaling, jacobian.transposed_times(rows))

    def undamped_times(self, jacobian: Any, u: Vector) -> Vector:
        return self.transposed_times(jacobian, jacobian.times(vec.multiply(self.per_scaling, u)))

    def times(self, jacobian: Any, u: Vector) -> Vector:
        return vec.add(self.undamped_times(jacobian, u), vec.scale(self.damping, u))

    def preconditioner(self, jacobian: Any) -> Linear:
        source = jacobian.source
        if source.preconditioner is not None:
            norms = vec.each(lambda s: self.size * vec.inverse_or_zero(s), self.per_scaling)

            def users(v: Vector) -> Vector:
                solved = source.preconditioner((jacobian.x, vec.multiply(norms, v)))
                return vec.multiply(norms, solved)

            return functools.partial(transposable, users)
        inverses = stage(blocks.inverted)(self.blocks, self.damping) if self.blocks else []
        by_blocks = functools.partial(blocks.times, inverses, layout=source.layout)
        return lambda v: self.factoring.solve(source, v, by_blocks)

    def solve(
        self, jacobian: Any, b: Vector, goal: Goal, least_share: Array | None = None
    ) -> cg.Iterate:
        """`b` has entries of at most 1."""
        return self.factoring.krylov(_solve)(self, jacobian, b, goal, least_share)


def _solve(
    equations: NormalEquations, jacobian: Any, b: Vector, goal: Goal, least_share: Array | None
) -> cg.Iterate:
    matrix = Partial(NormalEquations.times, equations, jacobian)
    return cg.conjugate_gradients(matrix, b, goal, equations.preconditioner(jacobian), least_share)

"""Factors that precondition a Krylov step, and so finish it in an iteration or two.

They are of B + diag(shift) for a square system, and otherwise of BᵀB + diag(shift). B is the
weighted Jacobian, with each column divided by its scaling.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.factorisations import LU
from jax_ngmres._gauss_newton.sampling import signs
from jax_ngmres._runtime import host
from jax_ngmres._sparse import superlu
from jax_ngmres._sparse.structure import Structure
from jax_ngmres._trees import vector as vec


class Entries(NamedTuple):
    values: Array
    are_right: Array  # they gave one product as the function does, so the pattern holds here


def agree(found: Any, product: Any, sizes: Any, eps: float) -> Any:
    """Whether two products are the same, given the `sizes` of their terms."""
    return (abs(found - product) <= eps**0.5 * sizes + 16 * eps * sizes.mean()).all()


class SparseFactor(NamedTuple):
    """SuperLU's, on the host. The program holds only the matrix."""

    structure: Structure
    rows: Array
    columns: Array
    colours: Array

    @classmethod
    def of(cls, structure: Structure) -> "SparseFactor":
        columns = structure.pattern.indices.astype("int32", copy=False)
        indices: Any = structure.rows, columns, structure.colours
        return cls(structure, *indices)

    def entries(self, times: Callable[[Array], Array], x: Array) -> Entries:
        """At one product for each colour."""
        colours = jnp.arange(self.structure.num_colours)
        sums = lax.map(lambda colour: times((self.colours == colour).astype(x.dtype)), colours)
        values = sums[self.colours[self.columns], self.rows]
        (probe,) = signs((x,), 0)
        terms, product = values * probe[self.columns], times(probe)
        found, sizes = self.row_sums(terms), self.row_sums(abs(terms))
        return Entries(values, agree(found, product, sizes, vec.eps((x,))))

    def row_sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.rows, self.structure.pattern.shape[0], True)

    def column_sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.columns, len(self.colours))

    def diagonal(self, values: Array) -> Array:
        return self.row_sums(jnp.where(self.rows == self.columns, values, 0))

    def factored(self, jacobian: Any, per_scaling: Array, shift: Array) -> Any:
        return jacobian.values * per_scaling[self.columns], shift

    def solve(self, factored: Any, b: Array) -> Array:
        def on_host(transposes: bool, _: Any, b: Array) -> Array:
            job = functools.partial(superlu.solve, transposes=transposes)
            return host.call(
                host.lasting(self.structure), job, np.zeros(b.shape, b.dtype), *factored, b
            )

        solves = (functools.partial(on_host, transposes) for transposes in (False, True))
        return lax.custom_linear_solve(lambda v: v, b, *solves)


class DenseFactor(NamedTuple):
    """For a Jacobian with no pattern that is still small enough to form."""

    is_square: bool

    def factored(self, jacobian: Any, per_scaling: Array, shift: Array) -> Any:
        columns = jax.vmap(lambda v: jacobian.times((v,)))(jnp.diag(per_scaling))
        if not self.is_square:
            root = jnp.diag(jnp.sqrt(shift)).astype(columns[0].dtype)
            return algebra.triangle((*columns, root), is_normalised=True)
        lu = LU.of(algebra.flat_columns(columns) + jnp.diag(shift))
        least = vec.eps((shift,)) * jnp.max(abs(lu.pivots))
        return lu._replace(factors=lu.factors + jnp.diag(least * (abs(lu.pivots) < least)))

    def solve(self, factored: Any, b: Array) -> Array:
        return factored.solve(b) if self.is_square else cho_solve((factored, False), b)

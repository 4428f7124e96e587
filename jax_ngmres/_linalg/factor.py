"""Factors that precondition a Krylov solve, and so finish it in an iteration or two."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jax_ngmres._linalg.lu import LU
from jax_ngmres._linalg.qr import qr_triangle
from jax_ngmres._problem.rows import Columns, flat_columns
from jax_ngmres._trees import vector as vec

LEAST_DAMPING = 1e-13  # for JᵀJ in float64 to have a factor, where J is singular
_NULL_ULPS = 100  # a smaller singular value is lost in the rounding of a product


def least_damping(eps: float) -> float:
    return max(LEAST_DAMPING, (_NULL_ULPS * eps) ** 2)


class Factor(Protocol):
    """Of B + diag(shift) if B is that of a square system, and otherwise of BᵀB + diag(shift).

    It holds what depends only on where B has entries. A singular matrix gets the factor of one
    nearby.
    """

    @property
    def flops(self) -> float:
        """Of one `factor`."""

    def factor(self, entries: Any, shift: Array, balance: Any = None) -> Any:
        """Arrays, for `solve`. A square B may be symmetric once its rows are times `balance`."""

    def solve(self, factored: Any, b: Array) -> Array:
        """It is linear in `b`, and can be transposed."""


class DenseFactor(NamedTuple):
    """Its entries are `Columns`."""

    is_square: bool
    shape: tuple[int, int]

    @property
    def flops(self) -> float:
        return 2.0 * self.shape[0] * self.shape[1] ** 2

    def factor(self, entries: Columns, shift: Array, balance: Any = None) -> Any:
        if not self.is_square:  # by QR, which keeps the digits that BᵀB loses
            root = jnp.diag(jnp.sqrt(shift)).astype(entries[0].dtype)
            return qr_triangle((*entries, root), is_normalised=True)
        lu = LU.of(flat_columns(entries).T + jnp.diag(shift))
        least = vec.eps((shift,)) * jnp.max(abs(lu.pivots))
        return lu._replace(factors=lu.factors + jnp.diag(least * (abs(lu.pivots) < least)))

    def solve(self, factored: Any, b: Array) -> Array:
        return factored.solve(b) if self.is_square else cho_solve((factored, False), b)

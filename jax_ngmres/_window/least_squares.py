"""Step II: a window of differences, and the small solve that recombines them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jax_ngmres._linalg import lu, ring
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector, matmul


class Window(NamedTuple):
    """Pairs of a move and the change of residual that it caused, each scaled to size 1.

    With `galerkin` the residual is made orthogonal to the moves, which minimises a quadratic
    objective; without, to the changes, which minimises the residual's norm.
    """

    moves: ring.Rows
    changes: ring.Rows
    matrix: Array  # test vector i times change j
    scales: Array  # what each pair was divided by
    head: Array
    size: Array

    @classmethod
    def empty(cls, like: Vector, capacity: int) -> "Window":
        dtype = like[0].dtype
        rows = ring.empty(like, capacity), ring.empty(like, capacity)
        small = jnp.zeros((capacity, capacity), dtype), jnp.zeros(capacity, dtype)
        return cls(*rows, *small, jnp.int32(0), jnp.int32(0))

    def cleared(self, condition: Array) -> "Window":
        return self._replace(size=jnp.where(condition, 0, self.size))

    def advance(self) -> "Window":
        """Makes room for a new pair, to be filled by `with_newest`."""
        capacity = len(self.scales)
        head = ring.following(self.head, capacity)
        return self._replace(head=head, size=jnp.minimum(self.size + 1, capacity))

    def with_newest(self, move: Vector, change: Vector, galerkin: bool = False) -> "Window":
        """Overwrites the newest pair. One that is not finite is stored as zeros."""
        scale = vec.largest(change)
        usable = vec.is_finite(vec.add(move, change)) & jnp.isfinite(
            vec.largest(move) * (1 / scale)
        )
        move, change = (
            vec.select(usable, vec.scale(1 / scale, x), vec.zeros_like(x)) for x in (move, change)
        )
        moves = ring.write(self.moves, self.head, move)
        changes = ring.write(self.changes, self.head, change)
        row = ring.products(changes, move if galerkin else change)
        column = ring.products(moves, change) if galerkin else row
        matrix = ring.with_cross(self.matrix, ring.ages(self.head, len(row)) == 0, row, column)
        scales = self.scales.at[self.head].set(jnp.where(usable, scale, 0))
        return self._replace(moves=moves, changes=changes, matrix=matrix, scales=scales)

    def coefficients(self, residual: Vector, galerkin: bool = False, ridge: float = 0) -> Array:
        """The weights of the stored pairs that best cancel `residual`; zero if the solve fails."""
        live = (ring.ages(self.head, len(self.matrix)) < self.size) & (self.scales > 0)
        matrix = jnp.where(live[:, None] & live[None, :], self.matrix, 0)
        if ridge:
            matrix += ridge * self._penalty(matrix, jnp.where(live, self.scales, 0))
        # On a unit diagonal, the guard against rounding spares small pairs beside large ones.
        unit = jnp.where(live, jnp.abs(jnp.diagonal(matrix)) ** -0.5, 0)
        guard = float(jnp.finfo(matrix.dtype).eps) ** 0.8
        matrix = unit[:, None] * matrix * unit[None, :]
        matrix += guard * jnp.eye(len(matrix), dtype=matrix.dtype)
        products = ring.products(self.moves if galerkin else self.changes, residual)
        target = jnp.where(live, -unit * products, 0)
        if galerkin:
            weights = lu.solve(matrix, target)[0]
        else:
            weights = cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), target)
        weights *= unit
        return jnp.where(jnp.isfinite(weights).all(), weights, 0)

    def recombine(self, residual: Vector, galerkin: bool = False, ridge: float = 0) -> Vector:
        """The move from the point that has `residual` to the accelerated one."""
        return ring.combine(self.moves, self.coefficients(residual, galerkin, ridge))

    def _penalty(self, matrix: Array, scales: Array) -> Array:
        """The paper's shift, its largest diagonal entry times the identity, in our basis.

        The paper's vectors ū − uⱼ are running sums of our consecutive differences.
        """
        ages = ring.ages(self.head, len(matrix))
        older_by = ages[None, :] - ages[:, None]
        scales /= jnp.max(scales)
        sums = jnp.where(older_by <= 0, scales[None, :], 0)
        largest = jnp.max(jnp.abs(jnp.sum(matmul(sums, matrix) * sums, axis=1)))
        differences = (older_by == 0).astype(matrix.dtype) - (older_by == 1)
        to_paper = differences * vec.inverse_or_zero(scales)[None, :]
        return largest * matmul(to_paper.T, to_paper)

"""The dense subproblem, by the SVD. Its steps can be had in NumPy too.

Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.subproblems.interface import NullSpace
from jax_ngmres._jacobian.interface import Jacobian
from jax_ngmres._linalg.svd import svd
from jax_ngmres._problem.rows import Rows, flattened, is_tall
from jax_ngmres._runtime.loops import plain_loop
from jax_ngmres._trees.leaves import chosen, namespace
from jax_ngmres._trees.reductions import sums_of
from jax_ngmres._trees.vector import Vector, inverse_or_zero, matmul

_RANK_ULPS = 4  # a smaller singular value may be the rounding of columns that are dependent
SLACK = 1.1  # the radii that a step may measure, as Moré has it
MOST_ITERATIONS = 20  # of the search for a damping; Moré finds two to be usual


class Reduced(NamedTuple):
    """J and r, in an orthonormal basis of J's range if J is tall."""

    columns: Array  # each of length 1, or 0 if its entry is not free
    residual: Array
    per_norm: Array  # what each column was multiplied by
    scaling: Array
    eps: Array

    @property
    def per_scaling(self) -> Array:
        return inverse_or_zero(self.scaling * (self.per_norm > 0))

    @property
    def lengths(self) -> Array:
        """Of the columns, once each is divided by its scaling and not by its norm."""
        return inverse_or_zero(self.per_norm) * self.per_scaling

    def holding(self, free: Array, fixed: Array) -> "Reduced":
        residual = self.residual + matmul(fixed * inverse_or_zero(self.per_norm), self.columns)
        columns = namespace(residual).where(free[:, None], self.columns, 0)
        return self._replace(columns=columns, residual=residual, per_norm=self.per_norm * free)


class Spectral(NamedTuple):
    """The SVD of the free columns, each divided by its scaling, and all by the largest value."""

    reduced: Reduced
    left: Array  # by rows
    values: Array  # zero where rounding has swamped them
    right: Array  # by rows, and in the parameters' own units
    largest: Array
    parts: Array  # of r, along the left vectors
    damping: Array

    @classmethod
    def of(cls, reduced: Reduced) -> "Spectral":
        left, values, right = svd(reduced.columns * reduced.lengths[:, None])
        largest = values.max()
        largest = chosen(largest > 0, largest, 1 + largest)
        is_kept = values > _RANK_ULPS * reduced.eps * largest
        values, parts = is_kept * values / largest, is_kept * matmul(left, reduced.residual)
        right *= reduced.per_scaling / largest
        return cls(
            reduced=reduced,
            left=left,
            values=values,
            right=right,
            largest=largest,
            parts=parts,
            damping=0 * largest,
        )

    @classmethod
    def blank(cls, reduced: Reduced) -> "Spectral":
        """For a J that is not tall, and whose SVD is not needed yet."""
        right, vector = jnp.zeros_like(reduced.columns.T), jnp.zeros_like(reduced.residual)
        left, zero = right[:, : len(vector)], vector[0]
        return cls(
            reduced=reduced,
            left=left,
            values=vector,
            right=right,
            largest=zero,
            parts=vector,
            damping=zero,
        )

    @property
    def newton(self) -> Vector:
        return self._step(self.parts, 0.0)

    @property
    def reduction(self) -> Array:
        return (self.parts**2).sum() / 2

    @property
    def step(self) -> Vector:
        return self._step(self.parts, self.damping)

    @property
    def is_whole(self) -> Array:
        return self.damping == 0

    def within(self, jacobian: Jacobian, radius: Array, wanted: Array) -> "Spectral":
        """With the least damping that brings the step within a tenth of it, by Newton's method."""
        slopes, xp = self.values * self.parts / (radius * self.largest), namespace(self.values)

        def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            damping, _, count = carry
            inverses = self._inverse_squares(damping)
            squares = (slopes * inverses) ** 2
            total, slope = sums_of([squares, squares * inverses])
            length = xp.sqrt(total)
            change = chosen(length > SLACK, (length - 1) * (total / slope), 0)
            return damping + change, length, count + 1

        start = 0 * self.largest, self.largest + xp.inf, xp.int32(0)
        end = plain_loop(lambda c: (c[1] > SLACK) & (c[2] < MOST_ITERATIONS), improve, start)
        return self._replace(damping=end[0])

    def holding(self, jacobian: Jacobian, free: Vector, fixed: Vector) -> "Spectral":
        return Spectral.of(self.reduced.holding(free[0], fixed[0]))

    def step_for(self, jacobian: Jacobian, residual: Rows, is_damped: bool = True) -> Vector:
        damping = self.damping if is_damped else 0.0
        if is_tall(residual, self.right.shape[1]):  # the basis of its range is not kept
            return (-self._solve(jacobian.transposed_times(residual)[0], damping),)
        return self._step(matmul(self.left, flattened(residual)), damping)

    def solve(self, grad: Vector) -> Vector:
        """(JᵀJ + λ·scaling²)⁻¹ times `grad`."""
        return (self._solve(grad[0], self.damping),)

    def hint(self, room: Array, has_gained: Array) -> None:
        return None

    def null_part(self, jacobian: Jacobian, v: Vector) -> Vector:
        return self.null_space(v).part

    def null_space(self, x: Vector) -> NullSpace:
        reduced, is_kept = self.reduced, self.values > 0
        scaling, is_free = reduced.scaling * self.largest, reduced.per_norm > 0
        parts = jnp.where(is_kept, matmul(self.right * scaling, scaling * x[0]), 0)
        rank = jnp.sum(is_kept, dtype=jnp.int32)
        return NullSpace(
            rank,
            is_empty=rank >= jnp.minimum(jnp.sum(is_free), len(is_kept)),
            part=(jnp.where(is_free, x[0] - matmul(parts, self.right), 0),),
            hidden=jnp.sum(reduced.residual**2 - self.parts**2),
            is_known=jnp.bool_(True),
        )

    def _inverse_squares(self, damping: Array | float) -> Array:
        return namespace(self.values).where(self.values > 0, 1 / (self.values**2 + damping), 0)

    def _step(self, parts: Array, damping: Array | float) -> Vector:
        return (-matmul(self.values * self._inverse_squares(damping) * parts, self.right),)

    def _solve(self, grad: Array, damping: Array | float) -> Array:
        return matmul(self._inverse_squares(damping) * matmul(self.right, grad), self.right)

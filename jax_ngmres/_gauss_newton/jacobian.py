"""All that the iteration knows of the Jacobian J. Every object here is a pytree."""

from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._trees.vector import Vector


class NullSpace(NamedTuple):
    """The directions along which J is lost in its own rounding. No step goes along them."""

    rank: Array
    is_empty: Array  # but for what zero columns, or too few rows, make unavoidable
    part: Vector  # of x
    hidden: Array  # the square of the part of r that they might cancel
    is_known: Array  # the undamped step was really found


class Hint(NamedTuple):
    """What one Krylov subproblem tells the next."""

    damping: Array
    uses_factor: Array
    last_norm: Array  # of F


class Subproblem(Protocol):
    """Minimise ‖r + Jp‖ over the free entries of p, with ‖scaling · p‖ within a radius.

    The answer solves (JᵀJ + λ·scaling²)p = −Jᵀr for some damping λ ≥ 0.
    """

    @property
    def newton(self) -> Vector:
        """The step with no limit on its length."""

    @property
    def reduction(self) -> Array:
        """Of ½‖r + Jp‖², by that step."""

    @property
    def step(self) -> Vector:
        """For the latest radius."""

    @property
    def is_whole(self) -> Array:
        """Whether that radius did not shorten it."""

    def within(self, jacobian: "Jacobian", radius: Array, wanted: Array) -> Self:
        """Solved for `radius`. Unless that is `wanted`, it may skip the work."""

    def holding(self, jacobian: "Jacobian", free: Vector, fixed: Vector) -> Self:
        """With fewer entries `free`, after the others have moved by `fixed`."""

    def step_for(self, jacobian: "Jacobian", residual: Rows, is_damped: bool = True) -> Vector:
        """For another r. It is linear in that, and can be transposed."""

    def null_space(self, x: Vector) -> NullSpace: ...

    def null_part(self, jacobian: "Jacobian", v: Vector) -> Vector:
        """The part of a move that J does not feel. Only a fit is asked."""

    def hint(self, room: Array) -> Any:
        """For the next point, whose radius is `room` times this step. A dense one has none."""


class Jacobian(Protocol):
    def times(self, v: Vector) -> Rows: ...

    def transposed_times(self, rows: Rows) -> Vector: ...

    def absolute_times(self, v: Vector) -> Rows:
        """|J|·v, entry by entry. At v = |x| that is the size of the terms in each residual."""

    def absolute_transposed_times(self, rows: Rows) -> Vector: ...

    def column_norms(self) -> Vector:
        """Not finite if J is not."""

    def weighted(self, weights: Rows, size: Array) -> Self:
        """With each row multiplied by its weight, and divided by `size`."""

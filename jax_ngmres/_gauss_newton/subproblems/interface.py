"""What every subproblem is made from, and what it offers."""

from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from jax_ngmres._jacobian.interface import Jacobian
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._problem.rows import Rows
from jax_ngmres._trees.vector import Vector


class Hint(NamedTuple):
    """What one Krylov subproblem tells the next."""

    damping: Array
    uses_factor: Array
    last_norm: Array  # of F


class Statement(NamedTuple):
    """Minimise ‖r + Jp‖ over the `free` entries of p, with ‖`scaling` · p‖ within a radius."""

    model: LinearModel
    scaling: Vector
    free: Vector
    eps: Any  # the accuracy of J
    is_careful: Array  # a verdict may rest on it, so it must not save work by guessing
    is_needed: Array  # false at a point that is plainly a root
    hint: Hint | None


class NullSpace(NamedTuple):
    """The directions along which J is lost in its own rounding. No step goes along them."""

    rank: Array
    is_empty: Array  # but for what zero columns, or too few rows, make unavoidable
    part: Vector  # of x
    hidden: Array  # the square of the part of r that they might cancel
    is_known: Array  # the undamped step was really found
    swamps: Any = False  # that step is so long that its own rounding would undo its gain


class Subproblem(Protocol):
    """The answer to a `Statement`, which solves (JᵀJ + λ·scaling²)p = −Jᵀr for some λ ≥ 0.

    It is a pytree. The driver calls `within`, `holding`, `step_for` and `null_part` between stages.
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

    def within(self, jacobian: Jacobian, radius: Array, wanted: Array) -> Self:
        """Solved for `radius`. Unless that is `wanted`, it may skip the work."""

    def holding(self, jacobian: Jacobian, free: Vector, fixed: Vector) -> Self:
        """With fewer entries `free`, after the others have moved by `fixed`."""

    def step_for(self, jacobian: Jacobian, residual: Rows, is_damped: bool = True) -> Vector:
        """For another r. It is linear in that, and can be transposed."""

    def null_space(self, x: Vector) -> NullSpace: ...

    def null_part(self, jacobian: Jacobian, v: Vector) -> Vector:
        """The part of a move that J does not feel. Only a fit is asked."""

    def hint(self, room: Array, has_gained: Array) -> Any:
        """For the next point, whose radius is `room` times this step. A dense one has none."""

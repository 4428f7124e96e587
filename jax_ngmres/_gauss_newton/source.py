"""The part of the solver that is swapped: how J is made, and how its subproblem is solved."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jax_ngmres._gauss_newton.jacobian import Hint, Jacobian, Subproblem
from jax_ngmres._gauss_newton.linear_model import LinearModel
from jax_ngmres._gauss_newton.residuals import Residuals
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._problem.box import Box
from jax_ngmres._trees.vector import Vector


class Posing(NamedTuple):
    """What a subproblem is made from."""

    model: LinearModel
    scaling: Vector
    free: Vector
    eps: float
    is_careful: Array  # a verdict may rest on it, so it must not save work by guessing
    is_needed: Array  # false at a point that is plainly a root
    hint: Hint | None


class Source(Protocol):
    """The traced programs from which a Jacobian is made."""

    @property
    def accuracy(self) -> Any:
        """Of J, if that is worse than rounding; or None."""

    @property
    def kind(self) -> str:
        """As the `jacobian` argument names it."""

    @property
    def flows(self) -> bool:
        """Whether it takes Newton-Krylov steps, and so may need a flow."""

    def jacobian(self, residuals: Residuals, x: Vector, rows: Rows, box: Box | None) -> Jacobian:
        """At `x`, where the residuals are `rows`."""

    def subproblem(self, posing: Posing) -> Subproblem: ...

    def gradient(self, x: Vector, pulls: Rows) -> Vector:
        """Jᵀ times `pulls`, in a form that can be differentiated."""

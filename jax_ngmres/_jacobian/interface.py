"""All that a solver knows of the Jacobian J. Every object here is a pytree."""

from typing import Any, Protocol, Self

from jax import Array

from jax_ngmres._jacobian.residuals import Residuals
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.rows import Rows
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.vector import Vector


class Jacobian(Protocol):
    """At one point."""

    def times(self, v: Vector) -> Rows: ...

    def transposed_times(self, rows: Rows) -> Vector: ...

    def absolute_times(self, v: Vector) -> Rows:
        """|J|·v, entry by entry. At v = |x| that is the size of the terms in each residual."""

    def absolute_transposed_times(self, rows: Rows) -> Vector: ...

    def column_norms(self) -> Vector:
        """Not finite if J is not."""

    def weighted(self, weights: Rows, size: Array) -> Self:
        """With each row multiplied by its weight, and divided by `size`."""

    def with_source(self, source: Any) -> Self:
        """With that, or None, for the programs and data that are the same at every point."""


class Source(Protocol):
    """The traced programs from which the residuals and their Jacobian are had."""

    @property
    def residuals(self) -> Residuals: ...

    @property
    def kind(self) -> str:
        """As the `jacobian` argument names it."""

    @property
    def layout(self) -> Layout: ...

    @property
    def accuracy(self) -> Any:
        """Of J, if that is worse than rounding; or None."""

    def jacobian(self, x: Vector, rows: Rows, box: Box | None) -> Jacobian:
        """At `x`, where the residuals are `rows`."""

    def gradient(self, x: Vector, pulls: Rows) -> Vector:
        """Jᵀ times `pulls`, in a form that can be differentiated."""

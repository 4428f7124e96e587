"""A fit too large for its covariance, and what each way to its errors offers."""

from typing import NamedTuple, Protocol

from jax import Array

from jax_ngmres._jacobian.products import ProductSource
from jax_ngmres._problem.box import Bounds
from jax_ngmres._runtime.closure import Closed
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._uncertainty.noise import Noise
from jax_ngmres._uncertainty.spread import Estimate


class Large(NamedTuple):
    function: ProductSource | Closed  # residuals, or a likelihood's Hessian times a basis
    params: PyTree
    bounds: Bounds | None
    noise: Noise
    hessian: ProductSource | None = None  # a likelihood's gradient, if its Jacobian is sparse

    @property
    def source(self) -> ProductSource | Closed:
        return self.hessian or self.function

    @property
    def layout(self) -> Layout:
        if isinstance(self.function, ProductSource):
            return self.function.layout
        return Layout.of(self.params, packed=True)

    @property
    def estimate(self) -> Estimate:
        return Estimate.of(self.params, self.bounds, self.layout)


class Summary(NamedTuple):
    is_held: Array
    is_fixed: Array
    dof: Array | None


class Inverse(Protocol):
    """Its `gradient` maps x and an index to the gradient of that one of `count` quantities."""

    def summary(self) -> Summary: ...

    def entry_errors(self, count: int) -> Array:
        """Of the first so many. One that a bound holds has 0."""

    def blocks(self) -> tuple[Array, list[Array]]:
        """All of those errors, and a stack of covariances for each of `blocks.tables_of`."""

    def errors(self, gradient: Closed, count: int) -> Array: ...

    def covariance(self, gradient: Closed, count: int) -> tuple[Array, Array]:
        """Their errors, and their covariance."""

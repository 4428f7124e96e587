"""The Jacobian as the entries of a pattern, at one product for each colour."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._jacobian.colouring import Colouring
from jax_ngmres._linalg.sampling import signs
from jax_ngmres._problem.rows import (
    Columns,
    Rows,
    broadcast_like,
    flat_columns,
    flattened,
    unflattened,
)
from jax_ngmres._runtime.drivers import driver, stage
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


class SparseJacobian(NamedTuple):
    """A wrong pattern cannot mislead: unless it is known to hold, products are the function's."""

    products: Any  # a `ProductJacobian`
    values: Array  # weighted
    holds: Array | None  # the pattern, at this point. None if the driver knows that it does

    @classmethod
    def of(cls, products: Any) -> "SparseJacobian":
        source, colouring = products.source, products.source.colouring
        seeds = _seeds(colouring, products.x[0])
        images = driver().map(lambda seed: source.times(products.x, (seed,)), seeds)
        values, holds = _decompressed(colouring, seeds, images)
        return cls(products, values, None if driver().knows(holds) else holds)

    @property
    def source(self) -> Any:
        return self.products.source

    def times(self, v: Vector) -> Rows:
        return self._times(self.values, v) if self.holds is None else self.products.times(v)

    def transposed_times(self, rows: Rows) -> Vector:
        if self.holds is None:
            return self._transposed_times(self.values, rows)
        return self.products.transposed_times(rows)

    def absolute_times(self, v: Vector) -> Rows:
        exact = vec.each(jnp.abs, self._times(abs(self.values), v))
        return self._checked(exact, lambda: self.products.absolute_times(v))

    def absolute_transposed_times(self, rows: Rows) -> Vector:
        exact = self._transposed_times(abs(self.values), broadcast_like(rows, self.products.rows))
        return self._checked(exact, lambda: self.products.absolute_transposed_times(rows))

    def column_norms(self) -> Vector:
        largest = jnp.max(abs(self.values), initial=jnp.finfo(self.values.dtype).tiny)
        squares = self.source.colouring.column_sums((self.values / largest) ** 2)
        return self._checked((largest * jnp.sqrt(squares),), self.products.column_norms)

    def weighted(self, weights: Rows, size: Array) -> "SparseJacobian":
        products = self.products.weighted(weights, size)
        factors = flattened(broadcast_like(products.weights, products.rows))
        values = self.values * factors[self.source.colouring.rows]
        return self._replace(products=products, values=values)

    def with_source(self, source: Any) -> "SparseJacobian":
        return self._replace(products=self.products.with_source(source))

    def diagonal(self) -> Vector:
        colouring = self.source.colouring
        return (colouring.row_sums(jnp.where(colouring.rows == colouring.columns, self.values, 0)),)

    def entries(self, per_scaling: Array) -> Array:
        return self.values * per_scaling[self.source.colouring.columns]

    def _times(self, values: Array, v: Vector) -> Rows:
        colouring = self.source.colouring
        return unflattened(colouring.row_sums(values * v[0][colouring.columns]), self.products.rows)

    def _transposed_times(self, values: Array, rows: Rows) -> Vector:
        colouring = self.source.colouring
        return (colouring.column_sums(values * flattened(rows)[colouring.rows]),)

    def _checked(self, exact: Vector, estimate: Callable[[], Vector]) -> Vector:
        return exact if self.holds is None else once_if(~self.holds, lambda _: estimate(), exact)


@stage
def _seeds(colouring: Colouring, x: Array) -> Array:
    """One for each colour, and last an irregular one with which to check the entries."""
    groups = colouring.colours == jnp.arange(colouring.num_colours)[:, None]
    return jnp.vstack([groups.astype(x.dtype), signs((x,), 0)[0]])


@stage
def _decompressed(colouring: Colouring, seeds: Array, columns: Columns) -> tuple[Array, Array]:
    images = flat_columns(columns)
    values = images[colouring.colours[colouring.columns], colouring.rows]
    terms = values * seeds[-1][colouring.columns]
    found, sizes = colouring.row_sums(terms), colouring.row_sums(abs(terms))
    return values, agree(found, images[-1], sizes, vec.eps((seeds,)))


def agree(found: Any, product: Any, sizes: Any, eps: float) -> Any:
    """Whether two products are the same, given the `sizes` of their terms."""
    return (abs(found - product) <= eps**0.5 * sizes + 16 * eps * sizes.mean()).all()

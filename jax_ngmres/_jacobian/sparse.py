"""The Jacobian as the entries of a pattern, at one product for each colour."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._jacobian.colouring import Colouring
from jax_ngmres._jacobian.residuals import difference_ends
from jax_ngmres._linalg.pair_sums import added_at, taken
from jax_ngmres._linalg.sampling import signs
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.rows import Rows, broadcast_like, flattened, unflattened
from jax_ngmres._runtime.drivers import driver, stage
from jax_ngmres._runtime.loops import once_if, plain_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


class SparseJacobian(NamedTuple):
    """A wrong pattern cannot mislead: where it fails a check, products are the function's."""

    products: Any  # a `ProductJacobian`
    values: Array  # weighted
    holds: Array | None  # the pattern, at this point. None if the driver knows that it does

    @classmethod
    def of(cls, products: Any, box: Box | None) -> "SparseJacobian":
        """Where JAX's rules give NaN, as for 0ᵖ, a difference takes the entry's place."""
        values, holds, has_nan = _by_products(products)
        values = driver().once_if(has_nan, lambda v: _by_differences(products, box, v), values)
        return cls(products, values, None if driver().knows(holds) else holds)

    @property
    def source(self) -> Any:
        return self.products.source

    @property
    def row_weights(self) -> Array:
        return flattened(broadcast_like(self.products.weights, self.products.rows))

    def times(self, v: Vector) -> Rows:
        return self._checked(self._times(self.values, v), lambda: self.products.times(v))

    def transposed_times(self, rows: Rows) -> Vector:
        exact = self._transposed_times(self.values, rows)
        return self._checked(exact, lambda: self.products.transposed_times(rows))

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
        new = self._replace(products=self.products.weighted(weights, size))
        return new._replace(values=self.values * self.source.colouring.by_row(new.row_weights))

    def with_source(self, source: Any) -> "SparseJacobian":
        return self._replace(products=self.products.with_source(source))

    def diagonal(self) -> Vector:
        colouring = self.source.colouring
        return (colouring.row_sums(jnp.where(colouring.rows == colouring.columns, self.values, 0)),)

    def entries(self, per_scaling: Array) -> Array:
        return self.values * self.source.colouring.by_column(per_scaling)

    def _times(self, values: Array, v: Vector) -> Rows:
        colouring = self.source.colouring
        return unflattened(
            colouring.row_sums(values * colouring.by_column(v[0])), self.products.rows
        )

    def _transposed_times(self, values: Array, rows: Rows) -> Vector:
        colouring = self.source.colouring
        return (colouring.column_sums(values * colouring.by_row(flattened(rows))),)

    def _checked(self, exact: Vector, estimate: Callable[[], Vector]) -> Vector:
        return exact if self.holds is None else once_if(~self.holds, lambda _: estimate(), exact)


@stage
def _by_products(products: Any) -> tuple[Array, Array, Array]:
    """The entries; whether they give one more, irregular product; and whether any is NaN."""
    source, x, colouring = products.source, products.x, products.source.colouring
    (probe,), count = signs(x, 0), colouring.num_colours

    def image(colour: Array) -> Array:
        seed = jnp.where(colour < count, colouring.colours == colour, probe)
        return flattened(source.times(x, (seed,)))

    def long_row(row: Array) -> Array:
        unit = (jnp.arange(colouring.num_rows) == row).astype(probe.dtype)
        return source.gradient(x, unflattened(unit, products.rows))[0]

    images = _by_colour(colouring, image, count + 1, probe)
    values = _decompressed(colouring, images)
    if len(colouring.long_rows):
        values = added_at(values, colouring.long_entries, lax.map(long_row, colouring.long_rows))
    terms = values * colouring.by_column(probe)
    found, sizes = colouring.row_sums(terms), colouring.row_sums(abs(terms))
    eps, typical = vec.eps(x), jnp.nanmean(sizes)
    differs = abs(found - images[count]) > eps**0.5 * sizes + 16 * eps * typical
    differs |= jnp.isnan(found) & ~jnp.isnan(images[count])  # Jᵀ has spread a NaN to a long row
    return values, ~differs.any(), jnp.isnan(sizes).any()


@stage
def _by_differences(products: Any, box: Box | None, values: Array) -> Array:
    residuals, colouring, (x,) = products.source.residuals, products.source.colouring, products.x
    ends = difference_ends(products.x, residuals.eps, box)

    def change(colour: Array) -> Array:
        points = jnp.where(colouring.colours == colour, ends, x)
        above, below = lax.map(lambda x: flattened(residuals.at((x,))[0]), points)
        return above - below

    changes = _decompressed(colouring, _by_colour(colouring, change, colouring.num_colours, x))
    slopes = changes * colouring.by_column(vec.inverse_or_zero(ends[0] - ends[1]))
    return jnp.where(jnp.isnan(values), slopes, values)


def _by_colour(colouring: Colouring, image: Callable[..., Array], count: Any, like: Array) -> Array:
    """One after another: XLA takes twice as long over a `vmap` of them."""

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        colour, images = carry
        return colour + 1, lax.dynamic_update_index_in_dim(images, image(colour), colour, 0)

    zeros = jnp.zeros_like(like, shape=(colouring.most_colours + 1, colouring.num_rows))
    return plain_loop(lambda carry: carry[0] < count, add, (jnp.int32(0), zeros))[1]


def _decompressed(colouring: Colouring, images: Array) -> Array:
    return taken(images, (colouring.sources, colouring.rows))

"""The Jacobian as products with vectors. What would take its entries is estimated from those."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._jacobian.colouring import Colouring
from jax_ngmres._jacobian.residuals import Function, Residuals, start_of, with_direction
from jax_ngmres._jacobian.sparse import SparseJacobian
from jax_ngmres._linalg.factor import Factor
from jax_ngmres._linalg.sampling import mean_over_signs
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.rows import Columns, Rows, like_unknowns
from jax_ngmres._runtime.closure import Closed
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._runtime.settings import exact_products
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.vector import Vector

_SAMPLES = 8  # a size is then known to a quarter, which is enough for a scale
_DIAGONAL_SAMPLES = 16  # more, since each has the rest of its row as noise


class ProductSource(NamedTuple):
    residuals: Residuals
    layout: Layout
    forward: Closed | None  # None for a function that has only a reverse mode
    reverse: Closed
    is_square: bool  # a system of equations, with one for each unknown
    preconditioner: Closed | None = None  # the user's
    colouring: Colouring | None = None  # if J is sparse
    factor: Factor | None = None
    may_vary: bool = False  # the pattern was found, and another may have to be
    first_budget: int = 0  # the products that may be spent on doing without the factor

    @classmethod
    def of(cls, function: Function, residuals: Residuals, is_square: bool) -> "ProductSource":
        layout, forward = (
            Layout.of(function.params, function.packed),
            traced_forward(function, residuals),
        )
        return cls(
            residuals,
            layout,
            forward,
            residuals.derivative(function, _reverse, _with_pulls),
            is_square,
        )

    @property
    def accuracy(self) -> None:
        return None

    @property
    def kind(self) -> str:
        return "matrix_free" if self.colouring is None else "sparse"

    @property
    def has_forward_mode(self) -> bool:
        return self.forward is not None

    def times(self, x: Vector, v: Vector) -> Rows:
        if self.forward is not None:
            return self.forward((x, v))
        size = jnp.maximum(vec.largest(x), 1) * self.residuals.eps ** (1 / 3)
        step = size * vec.inverse_or_zero(vec.largest(v))
        ends = (self.residuals.at(vec.add(x, vec.scale(h, v)))[0] for h in (step, -step))
        return vec.scale(vec.inverse_or_zero(2 * step), vec.subtract(*ends))

    def gradient(self, x: Vector, pulls: Rows) -> Vector:
        return self.reverse((x, pulls))

    def jacobian(
        self, x: Vector, rows: Rows, box: Box | None
    ) -> "ProductJacobian | SparseJacobian":
        ones: Any = tuple(np.ones((), np.finfo(part.dtype).dtype) for part in rows)
        products = ProductJacobian(self, x, rows, ones)
        return _defined(products) if self.colouring is None else SparseJacobian.of(products, box)


class ProductJacobian(NamedTuple):
    source: ProductSource
    x: Vector
    rows: Rows  # only their types are read
    weights: Rows

    def times(self, v: Vector) -> Rows:
        return vec.multiply(self.weights, self.source.times(self.x, v))

    def transposed_times(self, rows: Rows) -> Vector:
        return self.source.gradient(self.x, vec.multiply(self.weights, rows))

    def absolute_times(self, v: Vector) -> Rows:
        return _size_of_terms(lambda signs: self.times(vec.multiply(signs, v)), v)

    def absolute_transposed_times(self, rows: Rows) -> Vector:
        return _size_of_terms(lambda s: self.transposed_times(vec.multiply(s, rows)), self.rows)

    def column_norms(self) -> Vector:
        return _size_of_terms(self.transposed_times, self.rows)

    def weighted(self, weights: Rows, size: Array) -> "ProductJacobian":
        return self._replace(weights=tuple(part / size for part in weights))

    def with_source(self, source: Any) -> "ProductJacobian":
        return self._replace(source=source)

    def diagonal(self) -> Vector:
        def sample(signs: Vector) -> Vector:
            return vec.multiply(signs, like_unknowns(self.times(signs), signs))

        return mean_over_signs(sample, self.x, _DIAGONAL_SAMPLES)

    def entries(self, per_scaling: Array) -> Columns:
        """For the factor, with each column multiplied by its own of `per_scaling`."""
        return jax.vmap(lambda v: self.times((v,)))(jnp.diag(per_scaling))


@stage
def _defined(products: ProductJacobian) -> ProductJacobian:
    """Taken a rounding away from x, if JAX's rules give NaN there, as for a norm at 0."""
    x, eps = products.x, products.source.residuals.eps
    is_defined = vec.is_finite(products.transposed_times(vec.each(jnp.ones_like, products.rows)))
    nearby = vec.each(lambda x: x + eps * abs(vec.scrambled(x, 0)) * jnp.where(x == 0, 1, 4 * x), x)
    return products._replace(x=vec.select(is_defined, x, nearby))


def _size_of_terms(product: Callable[[Vector], Vector], like: Vector) -> Vector:
    """Their 2-norm, from the sums that they make under irregular signs."""
    mean = mean_over_signs(lambda signs: vec.each(jnp.abs, product(signs)), like, _SAMPLES)
    return vec.scale(1.25, mean)  # a normal variable's deviation, over its mean size


def traced_forward(function: Function, residuals: Residuals) -> Closed | None:
    try:
        return residuals.derivative(function, _forward, with_direction)
    except TypeError:
        return None


def _with_pulls(function: Function) -> tuple[Vector, Rows]:
    return start_of(function), function.rows(start_of(function))[0]


def _reverse(pair: tuple[Vector, Rows], function: Function) -> Vector:
    with exact_products():
        rows, pull_back, _ = jax.vjp(function.rows, pair[0], has_aux=True)
        return pull_back(vec.each(lambda pull, r: pull.conj().astype(r.dtype), pair[1], rows))[0]


def _forward(line: tuple[Vector, Vector], function: Function) -> Rows:
    # A `custom_vjp` refuses a forward mode only once it is compiled, or mapped.
    jax.eval_shape(jax.vmap(function.along, (None, 0)), line[0], tuple(v[None] for v in line[1]))
    return function.along(*line)

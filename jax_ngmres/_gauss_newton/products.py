"""The Jacobian as products with vectors. What would take its entries is estimated from those."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.damped import Damped
from jax_ngmres._gauss_newton.factors import DenseFactor, Entries, SparseFactor
from jax_ngmres._gauss_newton.jacobian import Subproblem
from jax_ngmres._gauss_newton.newton_krylov import NewtonKrylov
from jax_ngmres._gauss_newton.residuals import Function, Residuals, start_of, with_direction
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._gauss_newton.sampling import mean_over_signs
from jax_ngmres._gauss_newton.source import Posing
from jax_ngmres._problem.box import Box
from jax_ngmres._runtime.closure import Closed, close
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._runtime.settings import exact_products
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.vector import Vector

_SAMPLES = 8


class ProductSource(NamedTuple):
    residuals: Residuals
    forward: Closed | None  # None for a function that has only a reverse mode
    reverse: Closed
    layout: Layout
    is_square: bool  # a system of equations, with one for each unknown
    preconditioner: Closed | None = None  # the user's
    factor: SparseFactor | DenseFactor | None = None
    first_budget: int = 0  # the products that may be spent on doing without the factor

    @classmethod
    def of(cls, function: Function, residuals: Residuals, is_square: bool) -> "ProductSource":
        forward = traced_forward(function)
        layout = Layout.of(function.params, function.packed)
        return cls(residuals, forward, close(_reverse, _with_pulls, function), layout, is_square)

    @property
    def accuracy(self) -> None:
        return None

    @property
    def kind(self) -> str:
        return "sparse" if isinstance(self.factor, SparseFactor) else "matrix_free"

    @property
    def flows(self) -> bool:
        return self.is_square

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
        self, residuals: Residuals, x: Vector, rows: Rows, box: Box | None
    ) -> "ProductJacobian":
        entries = None
        if isinstance(self.factor, SparseFactor):
            entries = self.factor.entries(lambda v: algebra.flat(self.times(x, (v,))), x[0])
        ones = vec.each(lambda part: jnp.ones((), part.real.dtype), rows)
        return ProductJacobian(x, rows, ones, entries, Fixed(self))

    def subproblem(self, posing: Posing) -> Subproblem:
        return (NewtonKrylov if self.is_square else Damped).of(posing)


class Fixed:
    """Keeps the programs and their data out of a loop's carry."""

    def __init__(self, source: ProductSource) -> None:
        self.source = source

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self.source is other.source

    def __hash__(self) -> int:
        return id(self.source)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProductJacobian:
    """Its products are the function's own, so a wrong pattern cannot mislead the solve."""

    x: Vector
    rows: Rows  # only their types are read
    weights: Rows
    entries: Entries | None  # unweighted
    fixed: Any = dataclasses.field(metadata={"static": True})

    @property
    def source(self) -> ProductSource:
        return self.fixed.source

    def times(self, v: Vector) -> Rows:
        return vec.multiply(self.weights, self.source.times(self.x, v))

    def transposed_times(self, rows: Rows) -> Vector:
        return self.source.gradient(self.x, vec.multiply(self.weights, rows))

    def absolute_times(self, v: Vector) -> Rows:
        def exact(factor: SparseFactor, values: Array) -> Rows:
            sums = factor.row_sums(values * v[0][factor.columns])
            return vec.each(jnp.abs, algebra.shaped(sums, self.rows))

        return self._size(exact, lambda signs: self.times(vec.multiply(signs, v)), v)

    def absolute_transposed_times(self, rows: Rows) -> Vector:
        def exact(factor: SparseFactor, values: Array) -> Vector:
            return (factor.column_sums(values * self._flat(rows)[factor.rows]),)

        def sample(signs: Rows) -> Vector:
            return self.transposed_times(vec.multiply(signs, rows))

        return self._size(exact, sample, self.rows)

    def column_norms(self) -> Vector:
        def exact(factor: SparseFactor, values: Array) -> Vector:
            largest = jnp.max(values, initial=jnp.finfo(values.dtype).tiny)
            return (largest * jnp.sqrt(factor.column_sums((values / largest) ** 2)),)

        return self._size(exact, self.transposed_times, self.rows)

    def weighted(self, weights: Rows, size: Array) -> "ProductJacobian":
        return dataclasses.replace(self, weights=tuple(part / size for part in weights))

    @property
    def values(self) -> Array:
        """The sparse entries, weighted."""
        assert isinstance(self.source.factor, SparseFactor) and self.entries is not None
        return self.entries.values * self._flat(self.weights)[self.source.factor.rows]

    def _flat(self, sizes: Rows) -> Array:
        return algebra.flat(algebra.filled(sizes, self.rows))

    def _size(
        self,
        exact: Callable[[SparseFactor, Array], Vector],
        sample: Callable[[Vector], Vector],
        signed: Vector,
    ) -> Vector:
        """Of the terms of a product: from the entries if they are right, or else by sampling."""

        def estimate(_: Any = None) -> Vector:
            mean = mean_over_signs(lambda signs: vec.each(jnp.abs, sample(signs)), signed, _SAMPLES)
            return vec.scale(1.25, mean)  # a normal variable's deviation, over its mean size

        if self.entries is None:
            return estimate()
        assert isinstance(self.source.factor, SparseFactor)
        return once_if(
            ~self.entries.are_right, estimate, exact(self.source.factor, abs(self.values))
        )


def traced_forward(function: Function) -> Closed | None:
    try:
        return close(_forward, with_direction, function)
    except TypeError:
        return None


def _forward(line: tuple[Vector, Vector], function: Function) -> Rows:
    # A `custom_vjp` refuses a forward mode only once it is compiled, or mapped.
    jax.eval_shape(jax.vmap(function.along, (None, 0)), line[0], tuple(v[None] for v in line[1]))
    return function.along(*line)


def _with_pulls(function: Function) -> tuple[Vector, Rows]:
    return start_of(function), function.rows(start_of(function))[0]


def _reverse(pair: tuple[Vector, Rows], function: Function) -> Vector:
    with exact_products():
        rows, pull_back, _ = jax.vjp(function.rows, pair[0], has_aux=True)
        return pull_back(vec.each(lambda pull, r: pull.conj().astype(r.dtype), pair[1], rows))[0]

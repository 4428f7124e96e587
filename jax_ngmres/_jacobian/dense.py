"""The Jacobian as a matrix, with every entry stored."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._jacobian.products import traced_forward
from jax_ngmres._jacobian.residuals import (
    NO_SUCH_MODE,
    Function,
    Residuals,
    difference_ends,
    start_of,
)
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.rows import (
    Columns,
    Rows,
    column_norms,
    columns_product,
    num_entries,
    scaled_columns,
    transposed_product,
)
from jax_ngmres._runtime.closure import Closed
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._runtime.settings import exact_products
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import is_traced, num_unknowns
from jax_ngmres._trees.reductions import is_at_most
from jax_ngmres._trees.vector import Vector

MOST_RANK = 2000  # a step costs its square times the longer side
MOST_DENSE_ENTRIES = 2**28  # a solve holds about four copies: 9 GB in float64
_REVERSE_OVERHEAD = 32  # passes; below that, storing the way back costs more than it saves
LIMITS = f"at most {MOST_RANK} on its shorter side, and 2²⁸ entries for each device"


class DenseJacobian(NamedTuple):
    """Its vectors have one flat part."""

    columns: Columns

    def times(self, v: Vector) -> Rows:
        return columns_product(self.columns, v[0])

    def transposed_times(self, rows: Rows) -> Vector:
        return (transposed_product(self.columns, rows),)

    def absolute_times(self, v: Vector) -> Rows:
        return DenseJacobian(vec.each(jnp.abs, self.columns)).times(v)

    def absolute_transposed_times(self, rows: Rows) -> Vector:
        return DenseJacobian(vec.each(jnp.abs, self.columns)).transposed_times(rows)

    def column_norms(self) -> Vector:
        return (column_norms(self.columns),)

    def weighted(self, weights: Rows, size: Array) -> "DenseJacobian":
        return DenseJacobian(vec.each(lambda w, c: w * c / size, weights, self.columns))

    def with_source(self, source: Any) -> "DenseJacobian":
        return self


class DenseSource(NamedTuple):
    residuals: Residuals
    layout: Layout
    columns: Closed
    has_forward_mode: bool = True
    accuracy: Any = None

    @classmethod
    def of(cls, function: Function, residuals: Residuals) -> "DenseSource":
        """By the mode that takes fewer passes. One in reverse costs about two."""
        source = functools.partial(cls, residuals, Layout.of(function.params, packed=True))
        passes = 2 * num_entries(residuals.shapes) + _REVERSE_OVERHEAD
        if is_at_most(passes, num_unknowns(function.params)):
            with contextlib.suppress(*NO_SUCH_MODE):
                columns = residuals.derivative(function, _by_rows, start_of)
                return source(
                    columns, has_forward_mode=traced_forward(function, residuals) is not None
                )
        try:
            return source(residuals.derivative(function, _by_columns, start_of))
        except TypeError:  # a `custom_vjp`, as in `odeint`
            return source(
                residuals.derivative(function, _by_rows, start_of), has_forward_mode=False
            )

    @property
    def kind(self) -> str:
        return "dense"

    @stage
    def jacobian(self, x: Vector, rows: Rows, box: Box | None) -> DenseJacobian:
        """Where JAX's rules give NaN, as for 0ᵖ, a difference takes the entry's place."""

        def patched(columns: Columns) -> Columns:
            slopes = differences(lambda x: self.residuals.at(x)[0], x, self.residuals.eps, box)
            return vec.where(vec.each(jnp.isnan, columns), slopes, columns)

        columns = self.columns(x)
        return DenseJacobian(once_if(vec.any_of(vec.each(jnp.isnan, columns)), patched, columns))

    def gradient(self, x: Vector, pulls: Rows) -> Vector:
        return (transposed_product(self.columns(x), pulls),)


def is_too_large(function: Function, residuals: Residuals) -> bool:
    width, height = num_unknowns(function.params), num_entries(residuals.shapes)
    if jax.export.is_symbolic_dim(height):
        return width > MOST_RANK
    shards = max(map(num_shards, residuals.values.captured), default=1)
    return min(width, height) > MOST_RANK or width * height > MOST_DENSE_ENTRIES * shards


def num_shards(data: Any) -> int:
    if is_traced(data):  # its mesh is all that is known
        return max(jax.typeof(data).sharding.mesh.size, 1)
    if not isinstance(data, jax.Array) or data.size == 0:
        return 1
    return data.size // math.prod(data.sharding.shard_shape(data.shape))


def _identity(x: Array) -> Array:
    return jnp.zeros_like(x)[None] + jnp.eye(len(x), dtype=x.dtype)


def _by_columns(x: Vector, function: Function) -> Columns:
    return jax.vmap(lambda direction: function.along(x, (direction,)))(_identity(x[0]))


def _by_rows(x: Vector, function: Function) -> Columns:
    def parts(x: Array) -> list[tuple[Array, ...]]:
        return [(r.real, r.imag) if jnp.iscomplexobj(r) else (r,) for r in function.rows((x,))[0]]

    with exact_products():
        rows = (jax.lax.complex(*p) if len(p) == 2 else p[0] for p in jax.jacrev(parts)(x[0]))
    return tuple(jnp.moveaxis(part, -1, 0) for part in rows)


def differences(
    function: Callable[[Vector], Rows], x: Vector, eps: float, box: Box | None
) -> Columns:

    ends = difference_ends(x, eps, box)
    points = jnp.where(_identity(x[0]) > 0, ends[:, None], x[0])
    values = jax.vmap(jax.vmap(lambda x: function((x,))))(points)
    changes = tuple(part[0] - part[1] for part in values)
    return scaled_columns(changes, vec.inverse_or_zero(ends[0] - ends[1]))

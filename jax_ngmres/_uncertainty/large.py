"""What `uncertainty` returns for a problem too large for its covariance."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._jacobian.products import ProductSource
from jax_ngmres._jacobian.residuals import as_vector
from jax_ngmres._problem.rows import num_entries
from jax_ngmres._runtime import programs
from jax_ngmres._runtime.closure import Closed, close
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector
from jax_ngmres._uncertainty import blocks, derived
from jax_ngmres._uncertainty.by_factor import ByFactor
from jax_ngmres._uncertainty.by_products import ByProducts
from jax_ngmres._uncertainty.derived import Derived
from jax_ngmres._uncertainty.problem import Inverse, Large, Summary
from jax_ngmres._uncertainty.report import MOST_ROWS, table
from jax_ngmres._uncertainty.spread import marked


class LargeUncertainty:
    """As `Uncertainty`, but each attribute is computed when it is read. It is no pytree."""

    def __init__(self, problem: Large) -> None:
        self._problem, self.params = problem, problem.params
        self._layout = Layout.of(self.params, packed=True)
        self._inverse: Inverse = ByProducts(problem)
        is_sparse = isinstance(problem.source, ProductSource) and problem.source.kind == "sparse"
        if is_sparse and not (by_factor := ByFactor(problem)).has_wrong_pattern:
            self._inverse = by_factor

    def propagate(self, function: Callable[[PyTree], PyTree]) -> Derived:
        """The `value`, `stderr` and `covariance` of `function(params)`, at a solve an entry."""
        check.function("function", function, "function(params)")
        value, gradient = derived.value_of(function, self.params), self._gradient_of(function)
        count = num_entries(tuple(jax.tree.leaves(value)))

        def covariance() -> Array:
            blocks.require_room("covariance", count * max(count, self._layout.size))
            errors, matrix = self._inverse.covariance(gradient, count)
            return marked(matrix, errors)

        return derived.with_errors(value, self._inverse.errors(gradient, count), covariance)

    @functools.cached_property
    def stderr(self) -> PyTree:
        errors = self._inverse.entry_errors(self._layout.size)
        return programs.call(_as_stderr, self._layout, self._summary, errors)

    @functools.cached_property
    def blocks(self) -> PyTree:
        blocks.require_room(
            "blocks", sum(t.size * t.shape[1] for t in blocks.tables_of(self._layout))
        )
        return programs.call(_as_blocks, self._layout, self._summary, *self._inverse.blocks())

    @functools.cached_property
    def covariance(self) -> Array:
        blocks.require_room("covariance", (size := self._layout.size) ** 2)
        errors, matrix = self._inverse.covariance(self._gradient_of(_flat), size)
        return marked(matrix, _unless_held(self._summary, errors))

    @property
    def correlation(self) -> Array:
        per_error = jnp.diag(self.covariance) ** -0.5
        return per_error[:, None] * self.covariance * per_error

    @property
    def on_bound(self) -> Array:
        return self._summary.is_held

    @property
    def dof(self) -> Array | None:
        return self._summary.dof

    @functools.cached_property
    def _summary(self) -> Summary:
        return self._inverse.summary()

    def _gradient_of(self, function: Callable[[PyTree], PyTree]) -> Closed:
        return close(_gradient, _with_index, function, self.params, self._problem.layout.packed)

    def __repr__(self) -> str:
        errors = self._inverse.entry_errors(min(MOST_ROWS, self._layout.size))
        return table(self.params, errors, *self._summary)


def _unless_held(summary: Summary, errors: Array) -> Array:
    return jnp.where(summary.is_held & ~summary.is_fixed, jnp.nan, errors)


def _as_stderr(layout: Layout, summary: Summary, errors: Array) -> PyTree:
    return layout.unpack((_unless_held(summary, errors),))


def _as_blocks(layout: Layout, summary: Summary, errors: Array, found: list[Array]) -> PyTree:
    errors, tables = _unless_held(summary, errors), blocks.tables_of(layout)
    return blocks.as_tree(
        layout, [marked(b, errors[t]) for b, t in zip(found, tables, strict=True)]
    )


def _flat(params: PyTree) -> Array:
    return as_vector(params)[0]


def _with_index(_: Any, params: PyTree, packed: bool) -> tuple[Vector, Array]:
    return as_vector(params, packed), jnp.arange(1)[0]


def _gradient(at: tuple[Vector, Array], function: Any, params: PyTree, packed: bool) -> Vector:
    def entry(x: Vector) -> Array:
        value = derived.value_of(function, Layout.of(params, packed).unpack(x, params))
        return derived.flat(value)[at[1]]

    return jax.grad(entry)(at[0])

"""Forms the dense Jacobian of a user's function."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.dense import DenseJacobian, factored
from jax_ngmres._gauss_newton.jacobian import Subproblem
from jax_ngmres._gauss_newton.residuals import NO_SUCH_MODE, Function, Residuals, start_of
from jax_ngmres._gauss_newton.rows import Columns, Rows
from jax_ngmres._gauss_newton.source import Posing
from jax_ngmres._problem.box import Box
from jax_ngmres._runtime.closure import Closed, close
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._runtime.settings import exact_products
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import is_traced, num_unknowns
from jax_ngmres._trees.reductions import is_at_most
from jax_ngmres._trees.vector import Vector

MOST_RANK = 2000  # a step costs its square times the longer side
_MOST_ENTRIES = 2**28
LIMITS = f"at most {MOST_RANK} on its shorter side, and 2²⁸ entries for each device"


class DenseSource(NamedTuple):
    columns: Closed
    has_forward_mode: bool
    accuracy: Any = None  # of each column, if that is worse than rounding

    @classmethod
    def of(cls, function: Function, residuals: Residuals) -> "DenseSource":
        """By the mode that takes fewer passes. One in reverse costs about two."""
        if is_at_most(2 * algebra.count(residuals.shapes), num_unknowns(function.params) - 32):
            with contextlib.suppress(*NO_SUCH_MODE):
                return cls(close(_by_rows, start_of, function), _has_forward_mode(function))
        try:
            return cls(close(_by_columns, start_of, function), True)
        except TypeError:  # a `custom_vjp`, as in `odeint`
            return cls(close(_by_rows, start_of, function), False)

    @property
    def kind(self) -> str:
        return "dense"

    @property
    def flows(self) -> bool:
        return False

    def jacobian(
        self, residuals: Residuals, x: Vector, rows: Rows, box: Box | None
    ) -> DenseJacobian:
        """Where JAX's rules give NaN, as for 0ᵖ, a difference takes the entry's place."""

        def patched(columns: Columns) -> Columns:
            is_undefined = vec.each(jnp.isnan, columns)
            slopes = differences(lambda x: residuals.at(x)[0], x, residuals.eps, box)
            return vec.where(is_undefined, slopes, columns)

        columns = self.columns(x)
        has_nan = vec.any_of(vec.each(jnp.isnan, columns))
        return DenseJacobian(once_if(has_nan, patched, columns))

    def subproblem(self, posing: Posing) -> Subproblem:
        return factored(posing)

    def gradient(self, x: Vector, pulls: Rows) -> Vector:
        return (algebra.transposed_times(self.columns(x), pulls),)


def is_too_large(function: Function, residuals: Residuals) -> bool:
    width, height = num_unknowns(function.params), algebra.count(residuals.shapes)
    if jax.export.is_symbolic_dim(height):
        return width > MOST_RANK
    shards = max(map(num_shards, residuals.values.captured), default=1)
    return min(width, height) > MOST_RANK or width * height > _MOST_ENTRIES * shards


def num_shards(data: Any) -> int:
    if is_traced(data):  # its mesh is all that is known
        return max(jax.typeof(data).sharding.mesh.size, 1)
    if not isinstance(data, jax.Array) or data.size == 0:
        return 1
    return data.size // math.prod(data.sharding.shard_shape(data.shape))


def _has_forward_mode(function: Function) -> bool:
    try:
        close(_by_columns, start_of, function)
    except TypeError:
        return False
    return True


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
    """Central ones, as far as the box allows."""
    step = eps ** (1 / 3) * jnp.where(x[0] == 0, 1, abs(x[0]))
    ends = jnp.stack([x[0] + step, x[0] - step])
    ends = ends if box is None else box.clip((ends,))[0]
    points = jnp.where(_identity(x[0]) > 0, ends[:, None], x[0])
    values = jax.vmap(jax.vmap(lambda x: function((x,))))(points)
    changes = tuple(part[0] - part[1] for part in values)
    return algebra.scaled(changes, vec.inverse_or_zero(ends[0] - ends[1]))

"""Algebra on residuals and on their Jacobian, however they are shaped and sharded."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._runtime.settings import replicated
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import namespace
from jax_ngmres._trees.reductions import is_at_most
from jax_ngmres._trees.vector import Vector

# Real or complex arrays. On several devices each leaf is its own part, and keeps its sharding.
Rows = tuple[Array, ...]
# The Jacobian: as `Rows`, with a leading axis for the unknowns.
Columns = tuple[Array, ...]


def num_entries(rows: Rows) -> int:
    """Of real numbers."""
    return sum(part.size * (1 + (part.dtype.kind == "c")) for part in rows)


def inner(a: Array, b: Array) -> Array:
    """Entry by entry, with complex numbers as real pairs."""
    return (a.conj() * b).real


def is_tall(rows: Rows, num_unknowns: int) -> bool:
    return not is_at_most(num_entries(rows), num_unknowns)


def squared_norms(*vectors: Rows) -> list[Array]:
    """‖v‖² of each."""
    return vec.sums(*(vec.each(inner, v, v) for v in vectors))


def flattened(rows: Rows) -> Array:
    """As one real vector, whole on every device."""
    return jnp.concatenate([_paired(part).ravel() for part in replicated(rows)])


def unflattened(vector: Array, like: Rows) -> Rows:
    """The inverse of `flattened`."""
    parts = lax.split(vector, [num_entries((part,)) for part in like])

    def unpaired(part: Array, like: Array) -> Array:
        part = lax.complex(part[::2], part[1::2]) if jnp.iscomplexobj(like) else part
        return part.reshape(like.shape)

    return vec.each(unpaired, tuple(parts), like)


def like_unknowns(rows: Rows, like: Vector) -> Vector:
    """For a square system. Leaves that correspond keep their sharding."""
    parts = vec.each(_paired, rows)
    if [part.size for part in parts] != [part.size for part in like]:
        parts = unflattened(flattened(rows), like)
    return vec.each(lambda part, like: part.reshape(like.shape) + jnp.zeros_like(like), parts, like)


def broadcast_like(sizes: Rows, like: Rows) -> Rows:
    """With real `sizes` broadcast to `like`, and in both parts if that is complex."""
    unit = 1 + 1j if jnp.iscomplexobj(like[0]) else 1
    return vec.each(lambda size, part: unit * size + jnp.zeros_like(part), sizes, like)


def _paired(part: Array) -> Array:
    return jnp.stack([part.real, part.imag], -1) if jnp.iscomplexobj(part) else part


def flat_columns(columns: Columns) -> Array:
    return jax.vmap(flattened)(columns)


def scaled_columns(columns: Columns, factors: Array) -> Columns:
    return tuple(c * lax.expand_dims(factors, range(1, c.ndim)) for c in columns)


def column_norms(columns: Columns) -> Array:
    """With no overflow or underflow in the squares."""
    largest = functools.reduce(jnp.maximum, (jnp.max(abs(c), range(1, c.ndim)) for c in columns))
    columns = scaled_columns(columns, vec.inverse_or_zero(largest))
    return largest * jnp.sqrt(vec.total(jnp.sum(inner(c, c), range(1, c.ndim)) for c in columns))


def transposed_product(columns: Columns, rows: Rows) -> Array:
    def product(matrix: Array, part: Array) -> Array:
        if _is_wide(matrix):
            return vec.matmul(matrix, part)
        return jnp.sum(inner(matrix, part), range(1, matrix.ndim))

    return vec.total(map(product, columns, rows))


def columns_product(columns: Columns, x: Array) -> Rows:
    def product(matrix: Array) -> Array:
        if _is_wide(matrix):
            return vec.matmul(x, matrix)
        return jnp.sum(scaled_columns((matrix,), x)[0], axis=0)

    return vec.each(product, columns)


def _is_wide(matrix: Array) -> bool:
    """Whether a true product is quicker than a sum, which XLA can fuse with what precedes it."""
    is_plain = jax.device_count() == 1 and not jnp.iscomplexobj(matrix)
    return is_plain and len(matrix) > vec.NARROW


def bordered(columns: Columns, rows: Rows) -> Columns:
    """[J r]."""
    return vec.each(lambda c, r: jnp.append(c, r[None], axis=0), columns, rows)


def safe_norms(matrix: Any) -> Array:
    """Along the first axis, with no overflow or underflow in the squares."""
    if (xp := namespace(matrix)) is not jnp:
        return xp.hypot.reduce(matrix, initial=0)
    largest = jnp.max(abs(matrix), axis=0)
    return largest * jnp.sqrt(jnp.sum((matrix / jnp.where(largest > 0, largest, 1)) ** 2, axis=0))

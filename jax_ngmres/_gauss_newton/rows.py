"""Algebra on residuals and on their Jacobian, however they are shaped and sharded."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jax_ngmres._gauss_newton.factorisations import upper_triangle
from jax_ngmres._runtime.settings import replicated
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.reductions import is_at_most
from jax_ngmres._trees.vector import Vector

# Real or complex arrays. On several devices each leaf is its own part, and keeps its sharding.
Rows = tuple[Array, ...]
# The Jacobian: as `Rows`, with a leading axis for the unknowns.
Columns = tuple[Array, ...]

_BLOCK_ENTRIES = 2**15  # a block of the Jacobian that stays in the cache
_TALL = 4  # rows for each column; factoring a squarer block saves too little


def count(rows: Rows) -> int:
    """Of real numbers."""
    return sum(part.size * (1 + (part.dtype.kind == "c")) for part in rows)


def inner(a: Array, b: Array) -> Array:
    """Entry by entry, with complex numbers as real pairs."""
    return (a.conj() * b).real


def is_tall(rows: Rows, num_unknowns: int) -> bool:
    return not is_at_most(count(rows), num_unknowns)


def squares(*vectors: Rows) -> list[Array]:
    """‖v‖² of each."""
    return vec.sums(*(vec.each(inner, v, v) for v in vectors))


def flat(rows: Rows) -> Array:
    """As one real vector, whole on every device."""
    return jnp.concatenate([_paired(part).ravel() for part in replicated(rows)])


def shaped(vector: Array, like: Rows) -> Rows:
    """The inverse of `flat`."""
    parts = lax.split(vector, [count((part,)) for part in like])

    def unpaired(part: Array, like: Array) -> Array:
        part = lax.complex(part[::2], part[1::2]) if jnp.iscomplexobj(like) else part
        return part.reshape(like.shape)

    return vec.each(unpaired, tuple(parts), like)


def as_unknowns(rows: Rows, like: Vector) -> Vector:
    """For a square system. Leaves that correspond keep their sharding."""
    parts = vec.each(_paired, rows)
    if [part.size for part in parts] != [part.size for part in like]:
        parts = shaped(flat(rows), like)
    return vec.each(lambda part, like: part.reshape(like.shape) + jnp.zeros_like(like), parts, like)


def filled(sizes: Rows, like: Rows) -> Rows:
    """With real `sizes` broadcast to `like`, and in both parts if that is complex."""
    unit = 1 + 1j if jnp.iscomplexobj(like[0]) else 1
    return vec.each(lambda size, part: unit * size + jnp.zeros_like(part), sizes, like)


def _paired(part: Array) -> Array:
    return jnp.stack([part.real, part.imag], -1) if jnp.iscomplexobj(part) else part


def flat_columns(columns: Columns) -> Array:
    return jax.vmap(flat)(columns)


def _real_parts(rows: Rows) -> list[Array]:
    return [p for r in rows for p in ((r.real, r.imag) if jnp.iscomplexobj(r) else (r,))]


def scaled(columns: Columns, factors: Array) -> Columns:
    return tuple(c * lax.expand_dims(factors, range(1, c.ndim)) for c in columns)


def column_norms(columns: Columns) -> Array:
    """With no overflow or underflow in the squares."""
    largest = functools.reduce(jnp.maximum, (jnp.max(abs(c), range(1, c.ndim)) for c in columns))
    columns = scaled(columns, vec.inverse_or_zero(largest))
    return largest * jnp.sqrt(transposed_times(columns, columns))


def transposed_times(columns: Columns, rows: Rows) -> Array:
    return vec.total(jnp.sum(part, range(1, part.ndim)) for part in map(inner, columns, rows))


def times(columns: Columns, x: Array) -> Rows:
    return tuple(jnp.sum(part, axis=0) for part in scaled(columns, x))


def beside(columns: Columns, rows: Rows) -> Columns:
    """[J r]."""
    return vec.each(lambda c, r: jnp.append(c, r[None], axis=0), columns, rows)


def norms(matrix: Array, xp: Any = jnp) -> Array:
    """Along the first axis, with no overflow or underflow in the squares."""
    largest = xp.max(abs(matrix), axis=0)
    return largest * xp.sqrt(xp.sum((matrix / xp.where(largest > 0, largest, 1)) ** 2, axis=0))


def triangle(columns: Columns, is_normalised: bool = False) -> Array:
    """The square R of J = QR. Blocks of rows are factored apart, and then their stacked triangles.

    So no device needs another's rows (Demmel, Grigori, Hoemmen and Langou, SISC 34, 2012).

    Args:
        is_normalised: Whether the columns are near 1 in size already.
    """
    if not is_normalised:
        lengths = column_norms(columns)
        return triangle(scaled(columns, vec.inverse_or_zero(lengths)), True) * lengths
    if vec.replicated(*columns) is None:
        return _triangle(columns)
    return jax.sharding.auto_axes(_triangle, out_sharding=PartitionSpec())(columns)


def _triangle(columns: Columns) -> Array:
    stack = jnp.concatenate(list(map(_condensed, _real_parts(columns))), axis=1)
    if is_at_most(stack.shape[1], len(stack)):
        stack = jnp.pad(stack, [(0, 0), (0, len(stack) - stack.shape[1])])
    return upper_triangle(stack)


def _condensed(columns: Array) -> Array:
    """A matrix with the same triangle, and fewer rows if there were many. Both are transposed."""
    if jax.export.is_symbolic_dim(columns.size):
        return columns.reshape(len(columns), -1)
    width, blocks = len(columns), _by_shard(columns)
    num_rows, most = blocks.shape[-1], max(_BLOCK_ENTRIES // width, _TALL * width)
    count = math.ceil(num_rows / most)
    if count * math.prod(blocks.shape[1:-1]) == 1:
        return columns.reshape(width, -1)
    blocks = jnp.pad(blocks, [(0, 0)] * (blocks.ndim - 1) + [(0, -num_rows % count)])
    blocks = jnp.moveaxis(blocks.reshape(*blocks.shape[:-1], count, -1), 0, -2)
    return jnp.moveaxis(upper_triangle(blocks), -1, 0).reshape(width, -1)


def _by_shard(columns: Array) -> Array:
    """With an axis for each way in which devices may have split the rows, and one for the rest.

    Under `jit` the sharding is not known yet.
    """
    width, shape = len(columns), columns.shape[1:]
    splits: list[int] = []
    for size in shape:
        split = math.gcd(size, jax.device_count())
        is_tall = math.prod(shape) >= _TALL * width * split * math.prod(splits)
        splits.append(split if is_tall else 1)
    pairs = [(split, size // split) for size, split in zip(shape, splits, strict=True)]
    paired = columns.reshape(width, *itertools.chain(*pairs))
    order = 0, *range(1, paired.ndim, 2), *range(2, paired.ndim, 2)
    return paired.transpose(order).reshape(width, *splits, -1)

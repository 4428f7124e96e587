"""The window's storage: a fixed-size ring buffer of vectors, written in place.

Rows stay in the slot where they were written, and small matrices are indexed by slot too. Only
finite rows may be written, so that a zero coefficient is enough to hide a stale one.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._runtime import varying
from jax_ngmres._runtime.batches import most_of_any_lane
from jax_ngmres._runtime.loops import plain_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

Rows = tuple[Array, ...]
T = TypeVar("T")

_MAX_BYTES_PER_DEVICE = 256 << 30  # more than any device has
_FEW_ROWS, _LONG_ROW = 32, 2**16  # beyond the first or below the second, a product is the quicker


class Resize(NamedTuple):
    """Moves the newest rows to a ring of another capacity. Growing and shrinking loses nothing."""

    sources: Array  # the old slot for each new one
    is_used: Array
    head: Array

    @classmethod
    def of(cls, head: Array, old: int, new: int, new_head: Array | None = None) -> "Resize":
        new_head = jnp.minimum(head, new - 1) if new_head is None else new_head % new
        age = ages(new_head, new)
        return cls((head - age) % old, age < old, new_head)

    def __call__(self, array: Array, *axes: int) -> Array:
        for axis in axes:
            array = jnp.take(array, self.sources, axis, mode="clip")
            array = jnp.where(lax.broadcast_in_dim(self.is_used, array.shape, [axis]), array, 0)
        return array


def empty(like: Vector, capacity: int) -> Rows:
    size = 2 * capacity * sum(x.size * x.dtype.itemsize for x in like)  # buffers come in pairs
    if size > _MAX_BYTES_PER_DEVICE * jax.device_count():
        raise ValueError(
            f"`window` = {capacity} needs {size >> 30} GiB, over the limit of "
            f"{_MAX_BYTES_PER_DEVICE >> 30} GiB a device. Use a smaller window or more devices."
        )
    # Broadcasting keeps each part's sharding, which `jnp.zeros` would lose.
    return vec.each(lambda x: jnp.broadcast_to(jnp.zeros_like(x), (capacity, *x.shape)), like)


def write(rows: Rows, slot: Array, row: Vector) -> Rows:
    def put(old: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(old, new, slot, 0, allow_negative_indices=False)

    return vec.each(put, rows, row)


def write_if(wanted: Array, rows: Rows, slot: Array, row: Vector) -> Rows:
    def put(old: Array, new: Array) -> Array:
        beyond = jnp.where(wanted, slot, len(old))
        axes = lax.ScatterDimensionNumbers(tuple(range(new.ndim)), (0,), (0,))
        return lax.scatter(old, beyond[None], new, axes, unique_indices=True, mode="drop")

    return vec.each(put, rows, row)


def products(rows: Rows, x: Vector) -> Array:
    """The inner product of every row with `x`."""
    return vec.total(map(vec.contract, rows, x))


def combine(rows: Rows, coefficients: Array) -> Vector:
    """The sum of the rows times their coefficients."""

    def combination(part: Array) -> Array:
        if vec.is_small(part):
            return vec.matmul(coefficients, part)
        if len(part) > _FEW_ROWS or part.size < len(part) * _LONG_ROW:
            return vec.product(coefficients, part, ((0,), (0,)))
        # Spelt out, it fuses with the arithmetic around it and uses every core.
        return vec.total(map(lax.mul, jnp.unstack(coefficients), jnp.unstack(part)))

    return vec.each(combination, rows)


def map_leading(
    function: Callable[..., Array], buffers: tuple[Rows, ...], count: Array, block: int
) -> Array:
    """`function` of the first `count` rows or more, a `block` at a time. The rest give zeros."""
    capacity = len(buffers[0][0])
    if capacity <= 2 * block:  # a block is copied before it is read
        return function(*buffers)

    def of_block(first: Array | int) -> Array:
        return function(*jax.tree.map(lambda part: _rows_from(part, first, block), buffers))

    def fill(first: Array, found: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(
            found, of_block(first), first, 0, allow_negative_indices=False
        )

    like = jax.eval_shape(of_block, 0)
    blank = varying.along(varying.axes_of(like), jnp.zeros((capacity, *like.shape[1:]), like.dtype))
    return _by_blocks(fill, blank, count, block)


def combine_leading(rows: Rows, coefficients: Array, count: Array, block: int) -> Vector:
    """`combine`, a `block` at a time, for coefficients that are zero after the first `count`."""
    capacity = len(coefficients)
    if capacity <= block:
        return combine(rows, coefficients)

    def add(first: Array, total: Vector) -> Vector:
        # The last block may overlap the one before.
        unused = jnp.where(jnp.arange(capacity) >= first, coefficients, 0)
        blocks = jax.tree.map(lambda part: _rows_from(part, first, block), (rows, unused))
        return vec.add(total, combine(*blocks))

    return _by_blocks(add, vec.each(lambda part: jnp.zeros_like(part[0]), rows), count, block)


def _by_blocks(body: Callable[[Array, T], T], start: T, count: Array, block: int) -> T:
    count = most_of_any_lane(count)
    return plain_loop(
        lambda carry: carry[0] < count,
        lambda carry: (carry[0] + block, body(*carry)),
        (jnp.int32(0), start),
    )[1]


def _rows_from(part: Array, first: Array | int, count: int) -> Array:
    return lax.dynamic_slice_in_dim(part, first, count, allow_negative_indices=False)


def sums_back_to(line: Array, head: Array) -> Array:
    """For each slot, the sum of its entry and of all the newer ones."""
    is_this_lap = jnp.arange(len(line)) <= head
    onwards = jnp.tri(len(line), dtype=line.dtype).T
    this_lap, to_the_end = (vec.matmul(onwards, v) for v in (jnp.where(is_this_lap, line, 0), line))
    return jnp.where(is_this_lap, this_lap, to_the_end + this_lap[0])


def following(head: Array, capacity: int) -> Array:
    """The slot after `head`, which holds the oldest row."""
    return jnp.where(head == capacity - 1, 0, head + 1)


def ages(head: Array, capacity: int) -> Array:
    """0 for the slot `head`, which holds the newest row, 1 for the one before, and so on."""
    back = head - jnp.arange(capacity, dtype=head.dtype)
    return jnp.where(back < 0, back + capacity, back)


def newest(line: Array, head: Array, count: int) -> Array:
    """The `count` newest entries, each at its slot modulo `count`, which divides the capacity."""
    if count == len(line):
        return line
    kept = jnp.where(ages(head, len(line)) < count, line, 0)
    return vec.total(jnp.split(kept, len(line) // count))


def among_older(line: Array, head: Array, capacity: int) -> Array:
    """Undoes `newest`, with zeros for the older entries."""
    if capacity == len(line):
        return line
    return jnp.where(ages(head, capacity) < len(line), jnp.tile(line, capacity // len(line)), 0)


def with_cross(matrix: Array, at: Array, row: Array, column: Array) -> Array:
    """`matrix` with the row and column that `at` marks replaced. Where they meet, the row wins."""
    return jnp.where(at[:, None], row[None], jnp.where(at[None], column[:, None], matrix))

"""The triangle of a QR factorisation. A matrix comes transposed, so its columns are contiguous."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from scipy.linalg import lapack

from jax_ngmres._problem.rows import Columns, Rows, column_norms, scaled_columns
from jax_ngmres._runtime.batches import without_batched_lapack
from jax_ngmres._runtime.lanes import small
from jax_ngmres._runtime.loops import plain_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.reductions import is_at_most

FEW_COLUMNS = 10  # up to here, plain JAX is quicker than LAPACK for one of many matrices
_FEW_ENTRIES = 4096  # likewise
_BLOCK_ENTRIES = 2**15  # a block of the Jacobian that stays in the cache
_TALL = 4  # rows for each column; factoring a squarer block saves too little


def qr_triangle(columns: Columns, is_normalised: bool = False) -> Array:
    """The square R of J = QR. Blocks of rows are factored apart, and then their stacked triangles.

    So no device needs another's rows (Demmel, Grigori, Hoemmen and Langou, SISC 34, 2012).

    Args:
        is_normalised: Whether the columns are near 1 in size already.
    """
    if not is_normalised:
        lengths = column_norms(columns)
        return qr_triangle(scaled_columns(columns, vec.inverse_or_zero(lengths)), True) * lengths
    if vec.replicated(*columns) is None:
        return _triangle(columns)
    return jax.sharding.auto_axes(_triangle, out_sharding=PartitionSpec())(columns)


def triangle_in_numpy(columns: np.ndarray) -> np.ndarray:
    """The same for one matrix on the host, which it does not copy whole."""
    width, height = columns.shape
    if height > (most := _rows_in_a_block(width)):
        blocks = (columns[:, start : start + most] for start in range(0, height, most))
        return triangle_in_numpy(np.hstack([triangle_in_numpy(block).T for block in blocks]))
    if height < width:
        columns = np.pad(columns, [(0, 0), (0, width - height)])
    return lapack.dgeqrf(columns.T)[0][:width] * _upper_half(width)


def _rows_in_a_block(width: int) -> int:
    return max(_BLOCK_ENTRIES // width, _TALL * width)


@functools.lru_cache(8)
def _upper_half(width: int) -> np.ndarray:
    """A product with it is several times as quick as `np.triu`."""
    return np.tri(width).T


def _triangle(columns: Columns) -> Array:
    stack = jnp.concatenate(list(map(_condensed, _real_parts(columns))), axis=1)
    if is_at_most(stack.shape[1], len(stack)):
        stack = jnp.pad(stack, [(0, 0), (0, len(stack) - stack.shape[1])])
    return upper_triangle(stack)


def _real_parts(rows: Rows) -> list[Array]:
    return [p for r in rows for p in ((r.real, r.imag) if jnp.iscomplexobj(r) else (r,))]


def _condensed(columns: Array) -> Array:
    """A matrix with the same triangle, and fewer rows if there were many. Both are transposed."""
    if jax.export.is_symbolic_dim(columns.size):
        return columns.reshape(len(columns), -1)
    width, blocks = len(columns), _by_shard(columns)
    num_rows, most = blocks.shape[-1], _rows_in_a_block(width)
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


def upper_triangle(columns: Array) -> Array:
    """The R of QR, for a matrix or a batch of them. The columns must be near 1 in size."""
    is_few = columns.ndim == 2 and len(columns) <= FEW_COLUMNS + 1
    if is_few and is_at_most(columns.size, _FEW_ENTRIES):
        return small(_library_triangle, _plain_triangle)(columns)
    if not is_at_most(columns.shape[-1], 2**62):  # symbolic, so it may be less than the width
        columns = jnp.pad(columns, [(0, 0), (0, len(columns))])
    triangle = without_batched_lapack(_library_triangle, _plain_triangle)
    return jnp.vectorize(triangle, signature="(n,m)->(n,n)")(columns)


def _library_triangle(columns: Array) -> Array:
    return jnp.linalg.qr(columns.mT, mode="r")


def _plain_triangle(columns: Array) -> Array:
    return gram_schmidt(columns, slice(None), slice(None), 0)[0]


def gram_schmidt(columns: Array, own: slice, dual: slice, least: float) -> tuple[Array, Array]:
    """R, and what is left of each column once those before it are taken out.

    This is the modified form, whose R is as accurate as Householder's. An inner product pairs one
    column's `own` entries with another's `dual` ones. A column of norm `least` is passed over.
    """
    index = jnp.arange(len(columns))

    def take_out(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, triangle, columns = carry
        pivot = lax.dynamic_index_in_dim(columns, k, allow_negative_indices=False)
        products = jnp.sum(columns[:, own] * pivot[:, dual], axis=1)
        square = lax.dynamic_index_in_dim(products, k, allow_negative_indices=False)
        per_norm = jnp.where(square > least**2, lax.rsqrt(square), 0)
        triangle = jnp.where((index[:, None] == k) & (index >= k), products * per_norm, triangle)
        shares = jnp.where(index > k, products * per_norm * per_norm, 0)
        return k + 1, triangle, columns - shares[:, None] * pivot

    start = jnp.int32(0), jnp.zeros_like(columns[:, :1] + index.astype(columns.dtype)), columns
    return plain_loop(lambda carry: carry[0] < len(columns), take_out, start)[1:]

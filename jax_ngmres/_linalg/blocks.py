"""A preconditioner for fits: the diagonal blocks of JᵀJ, estimated from products with Jᵀ.

A block is the entries of a leaf that share a leading index, such as one camera's.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._linalg.cholesky import inverse_roots
from jax_ngmres._linalg.sampling import mean_over_signs
from jax_ngmres._problem.rows import Rows
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.vector import Vector

LARGEST_BLOCK = 12  # as many entries as a camera or an affine map has
_SAMPLES = 2 * LARGEST_BLOCK  # fewer leave an estimate nearly singular

Blocks = list[Array]  # for each leaf, square matrices along the last two axes


def estimated(transposed_times: Callable[[Rows], Vector], rows: Rows, layout: Layout) -> Blocks:
    """The mean of wwᵀ, where w is Jᵀ times irregular signs."""

    def sample(signs: Rows) -> Blocks:
        parts = map(_by_block, layout.split(transposed_times(signs)))
        return [w[..., None] * w[..., None, :] for w in parts]

    return mean_over_signs(sample, rows, _SAMPLES)


def inverted(blocks: Blocks, damping: Array) -> Blocks:
    def inverse(block: Array) -> Array:
        shifted = block + damping * jnp.eye(block.shape[-1], dtype=block.dtype)
        root = inverse_roots(shifted, vec.eps((block,)) ** 0.5)
        return jnp.sum(root[..., None, :] * root[..., None, :, :], -1)

    return list(map(inverse, blocks))


def times(blocks: Blocks, v: Vector, layout: Layout) -> Vector:
    pairs = zip(blocks, layout.split(v), strict=True)
    return layout.join(
        [jnp.sum(b * _by_block(v)[..., None, :], -1).reshape(v.shape) for b, v in pairs]
    )


def _by_block(part: Array) -> Array:
    size, is_split = math.prod(part.shape[1:]), any(jax.typeof(part).sharding.spec[1:])
    has_blocks = part.ndim > 1 and size <= LARGEST_BLOCK and not is_split
    return part.reshape(len(part), size) if has_blocks else part[..., None]

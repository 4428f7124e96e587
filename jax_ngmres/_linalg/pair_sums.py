"""Sums of products of small matrices, chosen by index, as a few batched products."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_ngmres._trees import vector as vec

_OVERHEAD = 4  # of a chunk, in pairs
_SLAB = 2**12  # pairs: so many of their matrices stay in the cache
ABSENT = np.iinfo(np.int32).max  # as an index, it reads zeros and writes nothing


class PairSums(NamedTuple):
    """For each target, the sum of aᵢᵀbⱼ over its pairs (i, j). They are taken a chunk at a time."""

    left: Any  # by slab, chunk and pair
    right: Any
    targets: Any  # by slab and chunk
    num_targets: int

    @classmethod
    def of(cls, left: Any, right: Any, targets: Any, num_targets: int) -> "PairSums":
        counts, order = np.bincount(targets, minlength=1), np.argsort(targets, kind="stable")
        lengths = {*(2**k for k in range(8)), int(np.clip(np.median(counts), 1, _SLAB))}
        length = min(lengths, key=lambda n: np.sum(-(-counts // n)) * (n + _OVERHEAD))
        chunks = -(-counts // length)
        slabs = max(-(-chunks.sum() * length // _SLAB), 1)
        shape = slabs, max(-(-chunks.sum() // slabs), 1), length
        places = np.repeat((np.cumsum(chunks) - chunks) * length, counts) + ranks(counts)

        def laid_out(values: np.ndarray) -> np.ndarray:
            padded = np.full(np.prod(shape), ABSENT, np.int32)
            padded[places] = values[order]
            return padded.reshape(shape)

        return cls(laid_out(left), laid_out(right), laid_out(targets)[..., 0], num_targets)

    def __call__(self, a: Array, b: Array) -> Array:
        """Both are stacks of matrices with the same number of rows."""

        def added(sums: Array, slab: tuple[Array, Array, Array]) -> tuple[Array, None]:
            left, right = (
                taken(stack, index).reshape(len(index), -1, stack.shape[-1])
                for stack, index in zip((a, b), slab, strict=False)
            )
            return added_at(sums, slab[2], vec.batched_product(left, right, (1, 1))), None

        zeros = jnp.zeros((self.num_targets, a.shape[-1], b.shape[-1]), a.dtype)
        return lax.scan(added, zeros, self[:3])[0]


def ranks(counts: np.ndarray) -> np.ndarray:
    """0, 1, … up to each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def taken(stack: Array, index: Any, absent: float = 0) -> Array:
    return (
        jnp.asarray(stack)
        .at[index]
        .get(mode="fill", fill_value=absent, wrap_negative_indices=False)
    )


def added_at(stack: Array, index: Any, values: Array) -> Array:
    return stack.at[index].add(values, mode="drop", wrap_negative_indices=False)

"""Scalars in bundles.

XLA makes a kernel for each scalar that enters or leaves a loop, a branch or a program, and repeats
in it all the logic behind that scalar. Kernels are what compilation pays for.
"""

import dataclasses
import itertools
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_ngmres._trees.leaves import is_array

T = TypeVar("T")

_BUNDLE_SIZE = 8  # XLA makes a kernel of each operand of a longer concatenation
_BUNDLED = bool, jnp.int32, jnp.float32, jnp.float64


def is_scalar(leaf: Any) -> bool:
    """Of a type that a bundle can hold."""
    return is_array(leaf) and leaf.shape == () and leaf.dtype in _BUNDLED


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundled(Generic[T]):
    """A tree whose scalars are kept in arrays of words.

    Those are float64 if any scalar is, since that holds the others exactly and a TPU cannot take
    its bits. Otherwise they are integers, which hold floats by their bits.
    """

    words: list[Array]
    others: list[Any]  # the leaves, with None for each scalar
    treedef: Any = dataclasses.field(metadata={"static": True})
    dtypes: tuple[Any, ...] = dataclasses.field(metadata={"static": True})  # of the scalars

    @classmethod
    def of(cls, tree: T, like: "Bundled[T] | None" = None) -> "Bundled[T]":
        leaves, treedef = jax.tree.flatten(tree)
        are_scalars = list(map(is_scalar, leaves))
        scalars = [leaf for leaf, chosen in zip(leaves, are_scalars, strict=True) if chosen]
        dtypes = tuple(scalar.dtype for scalar in scalars) if like is None else like.dtypes
        word = jnp.float64 if jnp.float64 in dtypes else jnp.int32

        def bits(scalar: Array, dtype: Any) -> Array:
            scalar = lax.convert_element_type(scalar, dtype)
            if dtype.kind == "f" and word == jnp.int32:
                scalar = lax.bitcast_convert_type(scalar, word)
            return lax.expand_dims(lax.convert_element_type(scalar, word), [0])

        pieces = list(map(bits, lax.stop_gradient(scalars), dtypes))
        starts = range(0, len(scalars), _BUNDLE_SIZE)
        words = [lax.concatenate(pieces[start : start + _BUNDLE_SIZE], 0) for start in starts]
        others = [
            None if chosen else leaf for leaf, chosen in zip(leaves, are_scalars, strict=True)
        ]
        return cls(words, others, treedef, dtypes)

    def computed(self) -> "Bundled[T]":
        """XLA would otherwise see through a bundle, and take it apart again."""
        return dataclasses.replace(self, words=lax.optimization_barrier(self.words))

    def opened(self) -> T:
        def scalar(word: Array, dtype: Any) -> Array:
            if dtype.kind == "f" and word.dtype == jnp.int32:
                return lax.bitcast_convert_type(word, dtype)
            return lax.convert_element_type(word, dtype)

        words = (word for bundle in self.words for word in jnp.unstack(bundle))
        scalars = map(scalar, words, self.dtypes)
        return self.treedef.unflatten(next(scalars) if x is None else x for x in self.others)

    def opened_on_host(self) -> T:
        """With NumPy's scalars."""

        def scalar(word: np.generic, dtype: Any) -> np.generic:
            is_bits = dtype.kind == "f" and word.dtype == np.int32
            return word.view(dtype) if is_bits else word.astype(dtype)

        scalars = map(scalar, itertools.chain(*map(np.asarray, self.words)), self.dtypes)
        return self.treedef.unflatten(next(scalars) if x is None else x for x in self.others)

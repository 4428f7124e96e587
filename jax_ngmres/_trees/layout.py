"""Translates between a user's pytree and the real vector that the methods work on."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import PyTree, is_free
from jax_ngmres._trees.vector import Vector


@dataclasses.dataclass(frozen=True)
class Layout:
    """The place of each unknown in a vector.

    Complex leaves become real pairs and narrow floats are widened to `dtype`. A `packed`
    vector has one flat part, so that many leaves cost no more kernels than one. Otherwise each
    leaf is its own part and keeps its sharding.
    """

    treedef: Any
    free: tuple[bool, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    packed: bool

    @classmethod
    def of(cls, tree: PyTree, packed: bool) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        unknowns = [jnp.asarray(leaf) for leaf in leaves if is_free(leaf)]
        shapes = tuple(leaf.shape for leaf in unknowns)
        dtypes = tuple(leaf.dtype for leaf in unknowns)
        return cls(treedef, tuple(map(is_free, leaves)), shapes, dtypes, packed)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of all arithmetic: the widest of the leaves', and at least float32."""
        wide = any(jnp.finfo(dtype).bits == 64 for dtype in self.dtypes)
        return np.dtype(np.float64 if wide else np.float32)

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    def value_eps(self, dtype: np.dtype) -> float:
        """The rounding unit of a loss that is computed in `dtype` from these unknowns."""
        return float(max(jnp.finfo(dtype).eps, jnp.finfo(self.dtype).eps))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.part_shapes))

    @property
    def part_shapes(self) -> list[tuple[int, ...]]:
        return [
            (*shape, 2) if dtype.kind == "c" else shape
            for shape, dtype in zip(self.shapes, self.dtypes, strict=True)
        ]

    def join(self, parts: Sequence[Array]) -> Vector:
        """A vector from one real array per unknown leaf."""
        return (jnp.concatenate([part.ravel() for part in parts]),) if self.packed else tuple(parts)

    def split(self, x: Vector) -> list[Array]:
        """The inverse of `join`."""
        if not self.packed:
            return list(x)
        pieces = lax.split(x[0], [math.prod(shape) for shape in self.part_shapes])
        return list(map(jnp.reshape, pieces, self.part_shapes))

    def pack(self, tree: PyTree, gradient: bool = False) -> Vector:
        """The unknowns of `tree`. JAX's complex gradients are conjugates, hence `gradient`."""
        parts = []
        for leaf, dtype in zip(map(jnp.asarray, self.unknowns(tree)), self.dtypes, strict=True):
            if dtype.kind == "c":
                leaf = jnp.stack([leaf.real, -leaf.imag if gradient else leaf.imag], axis=-1)
            parts.append(lax.convert_element_type(leaf, self.dtype))
        return self.join(parts)

    def unpack(self, x: Vector, rest: PyTree = None, gradient: bool = False) -> PyTree:
        """A tree with the unknowns from `x` and the other leaves from `rest`, or None."""
        unknowns = []
        for part, dtype in zip(self.split(x), self.dtypes, strict=True):
            if dtype.kind == "c":
                part = lax.complex(part[..., 0], -part[..., 1] if gradient else part[..., 1])
            unknowns.append(part.astype(dtype))
        return self.fill(unknowns, rest)

    def merge(self, tree: PyTree, rest: PyTree) -> PyTree:
        """A tree with the unknowns of `tree` and the other leaves of `rest`."""
        return self.fill(self.unknowns(tree), rest)

    def unknowns(self, tree: PyTree) -> list[Array]:
        return list(itertools.compress(self.treedef.flatten_up_to(tree), self.free))

    def others(self, tree: PyTree) -> PyTree:
        """`tree` with None for its unknowns."""
        return self.fill([None] * len(self.dtypes), tree)

    def fill(self, unknowns: Sequence[Array | None], rest: PyTree = None) -> PyTree:
        others = [None] * len(self.free) if rest is None else self.treedef.flatten_up_to(rest)
        remaining = iter(unknowns)
        return self.treedef.unflatten(
            next(remaining) if free else leaf for free, leaf in zip(self.free, others, strict=True)
        )

    def round(self, x: Vector) -> Vector:
        """The nearest vector that the leaves' own dtypes can hold."""
        formats = [jnp.finfo(dtype) for dtype in self.dtypes]
        if all(info.dtype == self.dtype for info in formats):
            return x
        # A cast there and back would be optimised away.
        parts = zip(self.split(x), formats, strict=True)
        return self.join([lax.reduce_precision(part, f.nexp, f.nmant) for part, f in parts])

    def largest(self, x: Vector) -> Array:
        """The largest absolute entry, taking complex entries by their modulus."""
        if all(dtype.kind != "c" for dtype in self.dtypes):
            return vec.largest(x)
        return vec.largest(
            jnp.hypot(part[..., 0], part[..., 1]) if dtype.kind == "c" else part
            for part, dtype in zip(self.split(x), self.dtypes, strict=True)
        )

"""Products of a tensor with its factors, in little more memory than the tensor.

The modes are split into two halves of about equal size. One pass over the tensor then serves
every mode of a half, and no Khatri–Rao product spans more than a half.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec as P

from jax_ngmres._trees.vector import matmul, product, replicated

Factors = Sequence[Array]


def split_point(shape: Sequence[int]) -> int:
    """The first mode of the second half."""
    return min(range(1, len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))


def contract(a: Array, b: Array, axes: tuple[Sequence[int], Sequence[int]]) -> Array:
    """`tensordot`. On an Explicit mesh the larger operand stays put; the result is replicated."""
    lists, everywhere = (tuple(axes[0]), tuple(axes[1])), replicated(a, b)
    if everywhere is None:
        return product(a, b, lists)
    operands, large = [a, b], int(b.size > a.size)
    specs: list[list[Any]] = [[None] * a.ndim, [None] * b.ndim]
    specs[large] = list(jax.typeof(operands[large]).sharding.spec)
    for own, matching in zip(lists[large], lists[1 - large], strict=True):
        specs[1 - large][matching] = specs[large][own]
    a, b = (
        jax.reshard(x, everywhere.update(spec=P(*s))) for x, s in zip(operands, specs, strict=True)
    )
    free = [
        entry
        for s, summed in zip(specs, lists, strict=True)
        for m, entry in enumerate(s)
        if m not in summed
    ]
    return jax.reshard(product(a, b, lists, everywhere.update(spec=P(*free))), everywhere)


def rebuild(factors: Factors, like: Array | None = None) -> Array:
    """The tensor that the factors stand for, sharded as `like`."""
    k = split_point([len(factor) for factor in factors])
    sharding = None if like is None or replicated(like) is None else jax.typeof(like).sharding
    left, right = _outer(factors[:k]), _outer(factors[k:])
    return product(left, right, ((0,), (0,)), sharding)


def gram_product(factors: Factors, but: int | None = None) -> Array:
    """The inner products of the components, leaving out the mode `but`."""
    grams = (matmul(f.T, f.conj()) for mode, f in enumerate(factors) if mode != but)
    return functools.reduce(operator.mul, grams)


def terms_at(factors: Factors, coords: Sequence[Array], but: int | None = None) -> Array:
    """Each component at each of the coordinates, which must be in range."""

    def rows(factor: Array, index: Array) -> Array:
        sharding = replicated(index) and jax.typeof(index).sharding
        return factor.at[index].get(
            mode="promise_in_bounds", wrap_negative_indices=False, out_sharding=sharding
        )

    pairs = enumerate(zip(factors, coords, strict=True))
    return functools.reduce(operator.mul, (rows(*pair) for mode, pair in pairs if mode != but))


class Contractor:
    """Contracts a tensor with all factors but one, for each mode in increasing order.

    Between calls only the factor of the mode last asked for may change.
    """

    def __init__(self, tensor: Array) -> None:
        self._tensor, self._split = tensor, split_point(tensor.shape)
        self._partials: dict[bool, Array] = {}

    def __call__(self, factors: Factors, mode: int) -> Array:
        first = mode < self._split
        modes = range(self._tensor.ndim)
        own, other = modes[: self._split], modes[self._split :]
        own, other = (own, other) if first else (other, own)
        if first not in self._partials:
            self._partials[first] = self._pass(_outer([factors[m] for m in other]), other)
        others = [_along(factors[m], m - own[0], len(own)) for m in own if m != mode]
        terms = functools.reduce(operator.mul, others, self._partials[first])
        return jnp.sum(terms, axis=[1 + m - own[0] for m in own if m != mode]).T

    def _pass(self, product: Array, modes: range) -> Array:
        """Contracts the tensor as it lies in memory.

        Without the barriers XLA folds the small transposes into the product, and then
        transposes the tensor in every sweep.
        """
        if modes[0] == 0:
            partial = contract(product, self._tensor, (range(1, product.ndim), modes))
            return lax.optimization_barrier(partial)
        product = lax.optimization_barrier(jnp.moveaxis(product, 0, -1))
        partial = contract(self._tensor, product, (modes, range(len(modes))))
        return jnp.moveaxis(lax.optimization_barrier(partial), -1, 0)


def _outer(factors: Factors) -> Array:
    """The Khatri–Rao product, with the component first and then an axis for each factor."""
    return functools.reduce(
        operator.mul, (_along(f, m, len(factors)) for m, f in enumerate(factors))
    )


def _along(factor: Array, mode: int, order: int) -> Array:
    return jnp.expand_dims(factor.T, [1 + m for m in range(order) if m != mode])

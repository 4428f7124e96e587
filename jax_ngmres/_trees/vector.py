"""Algebra on vectors, each a tuple of real arrays of one dtype."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jax_ngmres._trees.leaves import namespace
from jax_ngmres._trees.reductions import (
    is_short,
    largest_of,
    largests_of,
    sum_along,
    sum_of,
    sums_of,
)

Vector = tuple[Array, ...]
Axes = tuple[tuple[int, ...], tuple[int, ...]]
T = TypeVar("T")

_SMALL = 32  # XLA makes several kernels of a longer sum
NARROW = 10  # a true product is quicker for a matrix that is wider both ways


def each(function: Callable[..., Array], *vectors: Vector) -> Vector:
    return tuple(map(function, *vectors))


def add(x: Vector, y: Vector) -> Vector:
    return each(operator.add, x, y)


def subtract(x: Vector, y: Vector) -> Vector:
    return each(operator.sub, x, y)


def multiply(x: Vector, y: Vector) -> Vector:
    return each(operator.mul, x, y)


def scale(factor: ArrayLike, x: Vector) -> Vector:
    return each(lambda part: jnp.asarray(factor, part.dtype) * part, x)


def without(mask: Vector, x: Vector) -> Vector:
    """`x` with zeros where `mask` is true."""
    return each(lambda mask, part: namespace(part).where(mask, 0, part), mask, x)


def where(mask: Vector, if_true: Vector, if_false: Vector) -> Vector:
    return each(jnp.where, mask, if_true, if_false)


def any_of(mask: Vector) -> Array:
    return functools.reduce(operator.or_, (part.any() for part in mask))


def all_of(mask: Vector) -> Array:
    return functools.reduce(operator.and_, map(jnp.all, mask))


def zeros_like(x: Vector) -> Vector:
    return each(jnp.zeros_like, x)


def size(x: Vector) -> int:
    return sum(part.size for part in x)


def eps(x: Vector) -> float:
    return float(jnp.finfo(x[0].dtype).eps)


def scrambled(like: Array, seed: ArrayLike) -> Array:
    """Fixed, irregular numbers of either sign and of size 0.5 to 1: cheaper than random ones."""
    position = jnp.arange(like.size, dtype=jnp.uint32).reshape(like.shape)
    bits = (position + (jnp.uint32(seed) + 1)) * jnp.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x85EBCA6B)
    centred = (bits >> 20).astype(like.dtype) / 4095 - 0.5
    return centred + jnp.sign(centred) / 2 + jnp.zeros_like(like)  # for its sharding


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def sums(*vectors: Vector) -> list[Array]:
    """The sum of each vector's entries, all in one pass where that is quicker."""
    by_part = map(sums_of, zip(*vectors, strict=True))
    return list(map(total, zip(*by_part, strict=True)))


def largest(x: Iterable[Array]) -> Array:
    """The largest absolute entry. XLA's max may overlook NaN: see `is_finite`."""
    return functools.reduce(jnp.maximum, map(largest_of, x))


def largests(*vectors: Vector) -> list[Array]:
    """`largest` of each vector, all in one pass where that is quicker."""
    by_part = map(largests_of, zip(*vectors, strict=True))
    return [functools.reduce(jnp.maximum, parts) for parts in zip(*by_part, strict=True)]


def is_finite(x: Vector) -> Array:
    """False also for entries so large that their sum overflows."""
    return jnp.isfinite(total(map(sum_of, x)))


def contract(rows: Array, part: Array) -> Array:
    """Contracts all axes of `part` with the trailing axes of `rows`, wherever they are sharded."""
    if is_small(rows) and part.ndim == 1:
        return matmul(rows, part)
    axes = tuple(range(rows.ndim - part.ndim, rows.ndim)), tuple(range(part.ndim))
    return product(rows, part, axes, replicated(rows, part))


@functools.partial(jax.jit, static_argnums=(2, 3))
def product(a: Array, b: Array, axes: Axes, sharding: NamedSharding | None = None) -> Array:
    """`tensordot` with all the digits. A CPU has them anyway, and is far slower if asked."""

    def with_precision(precision: lax.Precision) -> Callable[[Array, Array], Array]:
        return lambda a, b: jnp.tensordot(a, b, axes, precision=precision, out_sharding=sharding)

    usual, highest = map(with_precision, (lax.Precision.DEFAULT, lax.Precision.HIGHEST))
    return lax.platform_dependent(a, b, cpu=usual, default=highest)


def batched_product(a: Array, b: Array, axes: tuple[int, int]) -> Array:
    """Of two stacks of matrices, over one axis of each."""
    dimensions = ((axes[0],), (axes[1],)), ((0,), (0,))
    plain = functools.partial(lax.dot_general, dimension_numbers=dimensions)
    exact = functools.partial(plain, precision="highest")
    return lax.platform_dependent(
        a, b, cpu=functools.partial(plain, precision="default"), default=exact
    )


def replicated(*arrays: Array) -> NamedSharding | None:
    """The output sharding that an Explicit mesh demands of a contraction, else None."""
    for array in arrays:
        sharding = jax.typeof(array).sharding
        if any(sharding.spec):
            return NamedSharding(sharding.mesh, PartitionSpec())
    return None


def is_small(matrix: Array) -> bool:
    """Whether a sum will do for its product with a vector. That compiles in a third of the time."""
    is_narrow = matrix.ndim == 2 and min(matrix.shape) <= NARROW and max(matrix.shape) <= _SMALL
    return is_narrow and replicated(matrix) is None


def matmul(a: Array, b: Array) -> Array:
    """Of matrices or vectors."""
    if namespace(a) is namespace(b) is np:
        return a.dot(b)
    assert b.ndim <= 2
    if is_small(a) and b.ndim == 1:
        return sum_along(a * b[None], 1)
    if is_small(b) and a.ndim == 1:
        return sum_along(a[:, None] * b, 0)
    return product(a, b, ((a.ndim - 1,), (0,)))


def diagonal(matrix: Array) -> Array:
    """As a strided slice, which fuses where `jnp.diagonal` would gather."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def dot(x: Vector, y: Vector) -> Array:
    return total(map(lambda a, b: sum_of(a * b) if is_short(a) else contract(a, b), x, y))


def absolute_dot(x: Vector, y: Vector) -> Array:
    """Σ |xᵢyᵢ|."""
    return total(map(lambda a, b: sum_of(jnp.abs(a * b)), x, y))


def inverse_or_zero(x: Array) -> Array:
    inverse = 1 / x
    xp = namespace(x)
    return xp.where(xp.isfinite(inverse), inverse, 0)


def norm(x: Vector) -> Array:
    """The 2-norm; where the squares overflow or underflow, the nearer of its two bounds."""
    entry = largest(x)
    return jnp.clip(jnp.sqrt(dot(x, x)), entry, entry * size(x) ** 0.5)


def cosine(x: Vector, y: Vector) -> Array:
    """0 if either vector is zero."""
    return dot(scale(inverse_or_zero(norm(x)), x), scale(inverse_or_zero(norm(y)), y))


def differ(x: Vector, y: Vector) -> Array:
    return largest(subtract(x, y)) > 0


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` with one condition over any pytree."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def first_of(cases: Sequence[tuple[Array, T]], otherwise: T) -> T:
    """The pytree of the first case whose condition holds."""
    for condition, tree in reversed(cases):
        otherwise = select(condition, tree, otherwise)
    return otherwise

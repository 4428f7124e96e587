"""Estimates from products with irregular signs (Hutchinson, 1989)."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._runtime import varying
from jax_ngmres._runtime.loops import plain_loop
from jax_ngmres._runtime.transforms import shapes_of
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

T = TypeVar("T")

_RMS = (7 / 12) ** 0.5  # of `vec.scrambled`


def signs(like: Vector, index: Array | int) -> Vector:
    """Of mean square 1. Their sizes differ, so that equal terms never cancel exactly."""

    def part(place: int, like: Array) -> Array:
        seed = (jnp.uint32(index) * (2 * len(parts)) + 2 * place + 1) * jnp.uint32(0x632BE5AB)
        real = vec.scrambled(like.real, seed) / _RMS
        if not jnp.iscomplexobj(like):
            return real
        return real + 1j * vec.scrambled(like.real, seed + jnp.uint32(0x632BE5AB)) / _RMS

    parts = list(like)
    return tuple(part(*pair) for pair in enumerate(parts))


def mean_over_signs(sample: Callable[[Vector], T], like: Vector, count: int) -> T:
    """One after another, so that it takes the memory of one."""

    def add(carry: tuple[Array, T]) -> tuple[Array, T]:
        index, mean = carry
        return index + 1, jax.tree.map(lambda a, b: a + b / count, mean, sample(signs(like, index)))

    zeros = varying.along(
        varying.axes_of(like), jax.tree.map(jnp.zeros_like, shapes_of(sample, like))
    )
    return plain_loop(lambda carry: carry[0] < count, add, (jnp.int32(0), zeros))[1]

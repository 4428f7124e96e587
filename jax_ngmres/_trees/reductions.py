"""The sum and the largest entry of an array, in the forms that XLA compiles best for a CPU.

XLA makes three kernels of a short reduction, and none is vectorised. It leaves a joint reduction of
two arrays as one kernel, so we reduce an array's two halves together.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

_SHORT = range(33, 4096)  # fewer entries make one kernel anyway, and more go to a library


def is_one_cpu() -> bool:
    return jax.device_count() == 1 and jax.default_backend() == "cpu"


def is_short(array: Array) -> bool:
    return array.size in _SHORT and is_one_cpu()


def sum_of(array: Array) -> Array:
    return _by_halves(lax.add, array) if is_short(array) else jnp.sum(array)


def sums_of(arrays: Sequence[Array], axes: Sequence[int] | None = None) -> Sequence[Array]:
    """Of arrays that have one shape and dtype."""
    first = arrays[0]
    axes = range(first.ndim) if axes is None else axes
    if first.size >= _SHORT.stop or not is_one_cpu():
        return [jnp.sum(array, axes) for array in arrays]
    zeros = (first.dtype.type(0),) * len(arrays)
    return lax.reduce(tuple(arrays), zeros, lambda a, b: tuple(map(lax.add, a, b)), axes)


def largest_of(array: Array) -> Array:
    """Of the absolute values. They are ordered as their bits are, and integers vectorise."""
    sizes = jnp.abs(array)
    if array.size < _SHORT.start or not is_one_cpu():
        return jnp.max(sizes)
    bits = lax.bitcast_convert_type(sizes, f"int{8 * sizes.dtype.itemsize}")
    return lax.bitcast_convert_type(_by_halves(lax.max, bits), sizes.dtype)


def _by_halves(join: Callable[[Array, Array], Array], array: Array) -> Array:
    flat, half, zero = array.ravel(), array.size // 2, array.dtype.type(0)
    first, second, *odd = lax.split(flat, [half, half] + [1] * (array.size % 2))
    both = lax.reduce((first, second), (zero, zero), lambda a, b: tuple(map(join, a, b)), [0])
    return functools.reduce(join, [*both, *map(jnp.squeeze, odd)])

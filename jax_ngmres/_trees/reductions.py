"""The sum and the largest entry of an array, in the forms that XLA compiles best.

For a CPU it makes three kernels of a short reduction, and none is vectorised. It leaves a joint
reduction of two arrays as one kernel, so there we reduce an array's two halves together.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SHORT = range(33, 4096)  # fewer entries make one kernel anyway, and more go to a library
_LONG, _BLOCK = 2**15, 512  # entries, of arrays that together outgrow a core's cache
_MOST_FOR_JOINT_MAXIMA = 1024  # entries; beyond, a vectorised kernel for each is quicker


def is_at_most(size: int, limit: int) -> bool:
    """A symbolic size, as under `jax.export`, counts as large."""
    return not jax.export.is_symbolic_dim(size) and size <= limit


def is_short(array: Array) -> bool:
    return is_at_most(array.size, _SHORT.stop) and array.size in _SHORT and jax.device_count() == 1


def sum_of(array: Array) -> Array:
    return _short_sum(array) if is_short(array) else jnp.sum(array)


def sums_of(arrays: Sequence[Array], axes: Sequence[int] | None = None) -> Sequence[Array]:
    """Of arrays that have one shape and dtype: in one kernel, unless they may be sharded."""
    first = arrays[0]
    if isinstance(first, np.ndarray):
        return [np.add.reduce(array, axes and tuple(axes)) for array in arrays]
    axes = range(first.ndim) if axes is None else axes
    if jax.device_count() == 1 and not jax.export.is_symbolic_dim(first.size):
        if first.size < _SHORT.stop:
            return _joint_sums(arrays, axes)
        if first.size >= _LONG and len(axes) == first.ndim and len(arrays) > 1:
            return _long_sums(*arrays)
    return [jnp.sum(array, axes) for array in arrays]


def largests_of(arrays: Sequence[Array]) -> Sequence[Array]:
    """`largest_of` for each, in one kernel as `sums_of` is."""
    first = arrays[0]
    if isinstance(first, np.ndarray):
        return [np.maximum.reduce(abs(array), None) for array in arrays]
    if not is_at_most(first.size, _MOST_FOR_JOINT_MAXIMA) or jax.device_count() > 1:
        return list(map(largest_of, arrays))
    zeros, sizes = (first.dtype.type(0),) * len(arrays), tuple(map(lax.abs, arrays))
    return lax.reduce(sizes, zeros, lambda a, b: tuple(map(lax.max, a, b)), range(first.ndim))


def sum_along(matrix: Array, axis: int) -> Array:
    """For a small matrix, of which `vmap` may make thousands."""
    is_plain = jax.device_count() > 1 or matrix.dtype.kind != "f"
    return jnp.sum(matrix, axis) if is_plain else _small_sum(matrix, axis)


def largest_of(array: Array) -> Array:
    """Of the absolute values."""
    sizes = jnp.abs(array)
    is_plain = jax.export.is_symbolic_dim(array.size) or array.size < _SHORT.start
    return jnp.max(sizes) if is_plain or jax.device_count() > 1 else _max(sizes)


def _joint_sums(arrays: Sequence[Array], axes: Sequence[int]) -> Sequence[Array]:
    zeros = (arrays[0].dtype.type(0),) * len(arrays)
    return lax.reduce(tuple(arrays), zeros, lambda a, b: tuple(map(lax.add, a, b)), axes)


@jax.jit
def _long_sums(*arrays: Array) -> list[Array]:
    """A CPU's library would first write each array out. Blocks are spread over its cores."""

    def by_blocks(*arrays: Array) -> list[Array]:
        flat, end = [array.ravel() for array in arrays], arrays[0].size // _BLOCK * _BLOCK
        blocks = _joint_sums([array[:end].reshape(-1, _BLOCK) for array in flat], [1])
        rest = _joint_sums([array[end:] for array in flat], [0])
        return list(map(lax.add, _joint_sums(blocks, [0]), rest))

    return lax.platform_dependent(
        *arrays, cpu=by_blocks, default=lambda *arrays: list(map(jnp.sum, arrays))
    )


@jax.jit
def _short_sum(array: Array) -> Array:
    return lax.platform_dependent(
        array, cpu=functools.partial(_by_halves, lax.add), default=jnp.sum
    )


@functools.partial(jax.jit, static_argnums=1)
def _small_sum(matrix: Array, axis: int) -> Array:
    """A batch of plain sums goes to a library, which is several times slower on such short rows."""

    def add(a: Array, b: Array) -> Array:
        # This rounding changes no number, but XLA no longer takes the reduction for a plain sum.
        limits = jnp.finfo(a.dtype)
        return lax.reduce_precision(a + b, limits.nexp, limits.nmant)

    return lax.platform_dependent(
        matrix,
        cpu=lambda matrix: lax.reduce(matrix, matrix.dtype.type(0), add, [axis]),
        default=lambda matrix: jnp.sum(matrix, axis),
    )


@jax.jit
def _max(sizes: Array) -> Array:
    def by_bits(sizes: Array) -> Array:
        """Sizes are ordered as their bits are, and integers vectorise."""
        bits = lax.bitcast_convert_type(sizes, f"int{8 * sizes.dtype.itemsize}")
        return lax.bitcast_convert_type(_by_halves(lax.max, bits), sizes.dtype)

    return lax.platform_dependent(sizes, cpu=by_bits, default=jnp.max)


def _by_halves(join: Callable[[Array, Array], Array], array: Array) -> Array:
    flat, half, zero = array.ravel(), array.size // 2, array.dtype.type(0)
    first, second, *odd = lax.split(flat, [half, half] + [1] * (array.size % 2))
    both = lax.reduce((first, second), (zero, zero), lambda a, b: tuple(map(join, a, b)), [0])
    return functools.reduce(join, [*both, *map(jnp.squeeze, odd)])

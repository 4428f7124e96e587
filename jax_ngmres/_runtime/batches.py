"""What a lane of `vmap` may know of the others. Outside `vmap` none of this compiles to anything.

`vmap` turns a branch into both of its sides, and has a loop copy its whole carry at every pass.
Neither happens if the condition is the same in all lanes.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jax_ngmres._runtime import varying

T = TypeVar("T")

# Before jax 0.12 a batched call to LAPACK waits for a thread, and CPU devices may hold them all.
_BATCHES_WAIT_FOR_THREADS = jax.__version_info__ < (0, 12)


@custom_vmap
def most_of_any_lane(count: Array) -> Array:
    """Of a count or a condition."""
    return count


@most_of_any_lane.def_vmap
def _(size: int, is_batched: Any, count: Array) -> tuple[Array, bool]:
    return most_of_any_lane(jnp.max(count, initial=count.dtype.type(0))), False


@custom_vmap
def waits_for_others(condition: Array) -> Array:
    """Whether this lane is in a loop only because `condition` holds in another."""
    return jnp.zeros_like(condition)


@waits_for_others.def_vmap
def _(size: int, is_batched: Any, condition: Array) -> tuple[Array, bool]:
    return ~condition, True


@custom_vmap
def lane_of(scalar: Array) -> Array:
    """A number for each of the lanes in which it may differ."""
    return jnp.int32(0)


@lane_of.def_vmap
def _(size: int, is_batched: Any, scalars: Array) -> tuple[Array, bool]:
    return lane_of(scalars.sum()) * size + jnp.arange(size, dtype=jnp.int32), True


def without_batched_lapack(library: Callable[..., T], plain: Callable[..., T]) -> Callable[..., T]:
    """`library`, but `plain` for the lanes of a `vmap` where that would hang. No derivative."""
    if not _BATCHES_WAIT_FOR_THREADS or jax.device_count() == 1:
        return library
    return by_batch(library, plain)


def by_batch(library: Callable[..., T], plain: Callable[..., T]) -> Callable[..., T]:
    """`library`, but `plain` for the lanes of a `vmap` on a CPU."""
    single = custom_vmap(library)

    @single.def_vmap
    def _(size: int, is_batched: list[bool], *arrays: Array) -> tuple[T, Any]:
        axes = [0 if each else None for each in is_batched]
        on_cpu, elsewhere = (jax.vmap(function, axes) for function in (plain, library))
        output = lax.platform_dependent(*arrays, cpu=on_cpu, default=elsewhere)
        return output, jax.tree.map(lambda _: True, output)

    return single


def with_stand_ins(is_sound: Array, leaves: Sequence[Any]) -> tuple[list[Any], list[Array | bool]]:
    """The leaves, with those of a sound lane in any other; and for each, whether it is in use.

    Zero times NaN is NaN, so a lane that is linearised at NaN would spoil the sum over lanes for
    a leaf that they share. Such a leaf stays shared, and is in use if any lane is sound.
    """
    chosen = {i: x for i, x in enumerate(leaves) if _can_stand_in(x, is_sound)}
    in_use, others = _stand_ins(is_sound, lax.stop_gradient(chosen))
    mended = {i: jnp.where(in_use[i], x, others[i]) for i, x in chosen.items()}
    indices = range(len(leaves))
    return [mended.get(i, leaves[i]) for i in indices], [in_use.get(i, True) for i in indices]


def _can_stand_in(leaf: Any, is_sound: Array) -> bool:
    dtype = jax.typeof(leaf).dtype
    is_number = jnp.issubdtype(dtype, jnp.number) or dtype == jnp.bool_
    return is_number and varying.axes_of(is_sound) <= varying.axes_of(leaf)


@custom_vmap
def _stand_ins(is_sound: Array, leaves: dict[int, Array]) -> tuple[dict[int, Array], ...]:
    return dict.fromkeys(leaves, is_sound), leaves


@_stand_ins.def_vmap
def _(size: int, batched: Any, is_sound: Array, leaves: dict[int, Array]) -> tuple[Any, Any]:
    is_sound, is_own = jnp.broadcast_to(is_sound, (size,)), batched[1]
    is_first = is_sound & (jnp.arange(size) == (jnp.argmax(is_sound) if size else 0))

    def first_sound(leaf: Array) -> Array:
        mask = lax.expand_dims(is_first, range(1, leaf.ndim))
        return jnp.where(mask, leaf, 0).sum(axis=0).astype(leaf.dtype)

    # To any `vmap` outside this one, the batch is a lane, and its first sound lane speaks for it.
    own = {i: first_sound(leaf) if is_own[i] else leaf for i, leaf in leaves.items()}
    in_use, others = _stand_ins(jnp.any(is_sound), own)
    others = {i: jnp.where(in_use[i], own[i], others[i]) for i in leaves}
    in_use = {i: is_sound if is_own[i] else in_use[i] for i in leaves}
    return (in_use, others), (is_own, dict.fromkeys(leaves, False))

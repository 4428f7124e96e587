"""Reads the sparse arrays of JAX, SciPy, pydata and pyttb by their attributes alone."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_ngmres._trees.leaves import is_traced
from jax_ngmres._trees.vector import replicated
from jax_ngmres.cp._sparse import SparseTensor


def is_sparse(tensor: Any) -> bool:
    return any(hasattr(type(tensor), name) for name in ("n_sparse", "tocoo", "asformat")) or (
        hasattr(tensor, "subs") and hasattr(tensor, "vals")
    )


def checked_sparse(tensor: Any, stored_only: bool) -> SparseTensor:
    """Entries that are traced cannot be refused. One out of range then makes the fit NaN."""
    shape = tuple(map(int, tensor.shape))
    if max(shape) >= 2**31:
        raise ValueError(f"`tensor` has an axis of {max(shape)}. Renumber it, to under 2³¹.")
    coords, values, is_unique = _entries(tensor, stored_only)
    if len(values) == 0:
        coords, values = [np.zeros(1, int)] * len(shape), np.full(1, np.nan if stored_only else 0.0)
    placed = (
        values.sharding if not is_traced(values) and getattr(values, "committed", False) else None
    )
    is_known = all(
        not is_traced(x) and getattr(x, "is_fully_addressable", True) for x in (*coords, values)
    )
    xp: Any = np if is_known else jnp
    # A narrow index could not be compared with the length of its axis.
    coords = [c.astype(np.int32) if c.dtype.itemsize < 4 else c for c in map(xp.asarray, coords)]
    values = xp.asarray(values)
    if values.dtype.kind in "biu":
        values = values.astype(float)  # before adding, which could wrap

    beyond = xp.stack([c >= n for c, n in zip(coords, shape, strict=True)]).any(axis=0)
    outside = beyond | xp.stack([c < 0 for c in coords]).any(axis=0)
    padding = beyond & hasattr(tensor, "n_sparse")  # BCOO ignores these, whatever their data
    observed = ~outside & ~(xp.isnan(values) & stored_only)
    if is_known:
        _refuse_faults(coords, np.where(padding, 0, values), outside & ~padding, shape, stored_only)
    values = xp.where(
        observed, values, xp.where(outside & ~padding, xp.nan, 0).astype(values.dtype)
    )
    coords = [xp.where(outside, 0, c).astype(np.int32) for c in coords]
    if not is_unique:
        merge = _merged if is_known else _merged_under_jit
        coords, values, observed = merge(coords, values, observed, shape)
    entries = tuple(coords), values, observed if stored_only else None
    if is_known and placed is not None:
        entries = jax.device_put(entries, placed)
    return SparseTensor(*entries, shape)


def _entries(tensor: Any, stored_only: bool) -> tuple[list[Any], Any, bool]:
    """The coordinates for each mode, the values, and whether no coordinates are repeated."""
    if hasattr(tensor, "n_sparse"):
        tensor = tensor.to_bcoo() if hasattr(tensor, "to_bcoo") else tensor
        if tensor.n_sparse < tensor.ndim:
            tensor = tensor.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
        indices = tensor.indices
        if not is_traced(indices) and getattr(indices, "is_fully_addressable", True):
            indices = np.asarray(indices)
        return list(indices.T), tensor.data, tensor.unique_indices
    if hasattr(tensor, "subs"):
        return list(np.asarray(tensor.subs).T), np.ravel(tensor.vals), False
    if not stored_only and getattr(tensor, "fill_value", 0) != 0:
        raise ValueError(
            f"`tensor` has the `fill_value` {tensor.fill_value}, but absent entries are taken for "
            f'zeros. If they are missing, pass `mask="stored"`.'
        )
    tensor = tensor if hasattr(tensor, "coords") else tensor.asformat("coo")
    return list(tensor.coords), tensor.data, False


def _refuse_faults(
    coords: list[Any], values: Any, outside: Any, shape: tuple[int, ...], stored_only: bool
) -> None:
    if outside.any():
        where = tuple(int(c[outside.argmax()]) for c in coords)
        raise ValueError(
            f"`tensor` has an entry at {where}, out of range for its shape {shape}. Coordinates "
            f"count from 0."
        )
    if not stored_only and np.isnan(values).any():
        raise ValueError(
            '`tensor` stores NaN. To fit only its other stored entries, pass `mask="stored"`.'
        )


def _merged(coords: list[Any], values: Any, observed: Any, shape: tuple[int, ...]) -> Any:
    """Sorted, with each sum of duplicates in the first of them. The number of entries is kept."""
    if math.prod(shape) < 2**63:
        keys = [np.ravel_multi_index(coords, shape)]
        if np.all(keys[0][1:] > keys[0][:-1]):
            return coords, values, observed
        order = np.argsort(keys[0])
    else:
        keys, order = coords, np.lexsort(coords[::-1])
    firsts = np.flatnonzero(_begins_run([key[order] for key in keys], np))
    sums, seen = np.zeros_like(values), np.zeros_like(observed)
    sums[firsts] = np.add.reduceat(values[order], firsts)
    seen[firsts] = np.logical_or.reduceat(observed[order], firsts)
    return [c[order] for c in coords], sums, seen


def _merged_under_jit(coords: list[Any], values: Any, observed: Any, shape: tuple[int, ...]) -> Any:
    def whole(x: Any) -> Any:
        sharding = replicated(x)
        return x if sharding is None else jax.sharding.reshard(x, sharding)

    like = values
    coords, values, observed = jax.tree.map(whole, (coords, values, observed))
    order = jnp.lexsort(coords[::-1])
    coords = [c[order] for c in coords]
    first = jax.lax.cummax(jnp.where(_begins_run(coords, jnp), jnp.arange(len(values)), 0))
    sums = jnp.zeros_like(values).at[first].add(values[order])
    seen = jnp.zeros_like(observed).at[first].max(observed[order])
    if replicated(like) is None:
        return coords, sums, seen
    return jax.sharding.reshard((coords, sums, seen), jax.typeof(like).sharding)


def _begins_run(keys: list[Any], xp: Any) -> Any:
    changes = xp.stack([key[1:] != key[:-1] for key in keys]).any(axis=0)
    return xp.concatenate([xp.ones(1, bool), changes])

"""Points that are NaN or masked: their residuals are dropped, and the model gets all of x.

So a model that convolves or sums along x sees no holes, and shapes are the same under `jit`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_ngmres._curve_fit.dates import is_dated


def has_masks(tree: Any) -> bool:
    return any(np.ma.isMA(leaf) and np.ma.is_masked(leaf) for leaf in jax.tree.leaves(tree))


def unmasked(tree: Any, filler: float = np.nan) -> Any:
    """With `filler` for what is masked."""

    def filled(leaf: Any) -> Any:
        if not isinstance(leaf, np.ma.MaskedArray):
            return leaf
        if is_dated(leaf):
            return np.where(leaf.mask, np.array(filler).astype(leaf.dtype), leaf.data)
        return np.ma.filled(leaf if leaf.dtype.kind == "c" else leaf.astype(float), filler)

    return jax.tree.map(filled, tree) if has_masks(tree) else tree


def marked(x: Any, y: Any, sigma: Any, is_covariance: bool) -> tuple[Any, Any, Any]:
    """With NaN in `y` for each missing point, and stand-ins for it in `x` and `sigma`."""
    xp = _namespace((x, y, sigma))
    own_sigma = xp.diag(sigma) if is_covariance else sigma
    own_sigma = own_sigma.reshape(y.shape if own_sigma.size == y.size else ())
    is_missing = xp.isnan(y) | xp.isnan(own_sigma)
    leaves, treedef = jax.tree.flatten(x)
    for i, leaf in enumerate(leaves):
        leaves[i], gaps = _without_gaps(leaf, y.shape)
        is_missing = is_missing | gaps
    if is_covariance:
        sigma = xp.where(is_missing[:, None] | is_missing, xp.eye(y.size), sigma)
    else:
        sigma = xp.where(is_missing, 1 + 1j if xp.iscomplexobj(sigma) else 1, own_sigma)
    return jax.tree.unflatten(treedef, leaves), xp.where(is_missing, xp.nan, y), sigma


def _without_gaps(x: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """`x` with its gaps interpolated, and which points of `shape` had one.

    The points of a table lie along its rows, and those of an array along its last axes if they can.
    """
    count = math.prod(shape)
    if hasattr(x, "isna") and np.shape(x)[:1] == (count,) and np.any(gaps := np.asarray(x.isna())):
        filled = _interpolated_column(x) if x.ndim == 1 else x.apply(_interpolated_column)
        return filled, gaps.reshape(count, -1).any(1).reshape(shape)
    if not isinstance(x, np.ndarray | jax.Array) or x.ndim == 0 or x.dtype.kind not in "fmM":
        return x, False
    gaps = _namespace(x).isnan(x)
    if isinstance(gaps, np.ndarray) and not gaps.any():
        return x, False
    if any(math.prod(x.shape[axis:]) == count for axis in range(x.ndim)):
        filled = _interpolated(x.reshape(-1, count))
        return filled.reshape(x.shape), gaps.reshape(-1, *shape).any(0)
    if len(x) == count:
        filled = _interpolated(x.reshape(count, -1).T).T
        return filled.reshape(x.shape), gaps.reshape(*shape, -1).any(-1)
    pairs = zip(x.shape[::-1], shape[::-1], strict=False)
    if x.ndim <= len(shape) and all(size in (1, whole) for size, whole in pairs):  # it broadcasts
        return _interpolated(x.reshape(1, -1)).reshape(x.shape), gaps
    return x, False


def _interpolated(lines: Any) -> Any:
    """By position along each row, so that an even grid gets its own values back."""
    xp = _namespace(lines)
    index = xp.arange(lines.shape[1])

    def of_line(line: Any) -> Any:
        gaps = xp.isnan(line)
        last = xp.maximum(xp.sum(~gaps) - 1, 0)
        known = xp.argsort(gaps, stable=True)[xp.minimum(index, last)]  # then the last, repeated
        between = xp.interp(index, known, xp.where(gaps, 0, line.astype(float))[known])
        return xp.where(gaps, between.astype(line.dtype), line)

    return jax.vmap(of_line)(lines) if xp is jnp else np.stack(list(map(of_line, lines)))


def _interpolated_column(column: Any) -> Any:
    return (column.interpolate() if column.dtype.kind in "fmM" else column).ffill().bfill()


def _namespace(tree: Any) -> Any:
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np

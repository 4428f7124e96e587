"""Refuses 64-bit data that JAX's cast to 32 bits would spoil."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import keystr

from jax_ngmres._trees.leaves import PyTree

_SPOILT = 1e-3  # of their span, by which a cast may move data


def check_narrowing(name: str, tree: PyTree, reader: Callable[[PyTree], Any] | None = None) -> None:
    """A leaf that the `reader` can do without, such as a spare column of dates, may be anything."""
    if jax.enable_x64.value or not any(map(_is_wide, jax.tree.leaves(tree))):
        return
    for path, leaf in jax.tree.leaves_with_path(tree):
        harm = _is_wide(leaf) and _harm_of_narrowing(np.asarray(leaf))
        if harm and (reader is None or _is_read(reader, tree, leaf)):
            raise ValueError(
                f"JAX casts `{name}{keystr(path)}` to 32 bits, which {harm}. Subtract an offset or "
                f'change units first, or call `jax.config.update("jax_enable_x64", True)`.'
            )


def _is_read(reader: Callable[[PyTree], Any], tree: PyTree, leaf: Any) -> bool:
    try:
        reader(jax.tree.map(lambda other: object() if other is leaf else other, tree))
    except Exception:
        return True
    return False


def _is_wide(leaf: Any) -> bool:
    is_numpy = isinstance(leaf, np.ndarray | np.generic)
    return is_numpy and leaf.dtype.kind in "iuf" and leaf.dtype.itemsize == 8 and leaf.size > 0


@np.errstate(all="ignore")
def _harm_of_narrowing(array: np.ndarray) -> str | None:
    """Each line along its longest axis is taken as one variable."""
    array = np.atleast_1d(array)
    axis = int(np.argmax(array.shape))
    low, high = np.fmin.reduce(array, axis), np.fmax.reduce(array, axis)
    if array.dtype.kind != "f":
        limits = np.iinfo(f"{array.dtype.kind}4")
        return "wraps its values" if np.min(low) < limits.min or np.max(high) > limits.max else None
    sizes = np.maximum(abs(low), abs(high))
    # A single tiny number is usually there to keep a logarithm or a quotient finite.
    if array.size > 1 and 0 < np.max(sizes) < np.finfo(np.float32).tiny:
        return "turns its values to zeros"
    allowed = np.where(high > low, _SPOILT * (high - low), np.inf)
    if np.all(2.0**-24 * sizes <= allowed):
        return None
    errors = np.fmax.reduce(abs(array.astype(np.float32) - array), axis)
    # A spread in the last digits of float64 is mere rounding.
    is_spoilt = (errors > allowed) & (array.shape[axis] > 2) & (high - low > 1e-12 * abs(high))
    return "spoils the spacing of its values" if np.any(is_spoilt) else None

"""Matches a user's `bounds` with the leaves of `params`, and checks them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_ngmres._arguments.data import as_array, is_series
from jax_ngmres._trees.leaves import PyTree, is_array, is_free, is_traced


def check_pair(bounds: Any) -> None:
    is_pair = type(bounds) in (tuple, list) and len(bounds) == 2
    # With two unknowns, SciPy's list of pairs would be misread in silence.
    is_scipys = type(bounds) is list and all(type(b) is tuple and len(b) == 2 for b in bounds)
    if bounds is not None and (is_scipys or not is_pair):
        raise TypeError(
            "`bounds` must be the tuple `(lower, upper)`, each None, a number or a tree like "
            "`params`. If you have a pair for each entry, regroup them by side."
        )


def by_label(bounds: Any, params: PyTree) -> Any:
    """With each pandas Series in the order of the Series that it bounds."""
    check_pair(bounds)

    def ordered(bound: Any, like: Any, none: float) -> Any:
        if isinstance(bound, dict) and isinstance(like, dict):
            return {key: ordered(value, like.get(key), none) for key, value in bound.items()}
        if not (is_series(bound) and is_series(like)) or bound.index.equals(like.index):
            return bound
        if bound.index.dtype.kind != like.index.dtype.kind:  # one has only positions
            return bound
        _require_known(list(bound.index), list(like.index))
        return bound.astype(float).reindex(like.index, fill_value=none)

    return bounds and (ordered(bounds[0], params, -np.inf), ordered(bounds[1], params, np.inf))


def leaf_bounds(bounds: Any, params: PyTree) -> tuple[list[Any], list[Any]] | None:
    """The lower and the upper bound of each unknown leaf, as arrays of floats."""
    check_pair(bounds)
    if bounds is None or all(side is None for side in bounds):
        return None
    lowers, uppers = _spread("lower", bounds[0], params), _spread("upper", bounds[1], params)
    leaves = jax.tree.leaves_with_path(params)
    pairs = [
        _checked(f"`params{keystr(path)}`", leaf, lower, upper)
        for (path, leaf), lower, upper in zip(leaves, lowers, uppers, strict=True)
        if is_free(leaf)
    ]
    return [lower for lower, _ in pairs], [upper for _, upper in pairs]


def _spread(side: str, bound: Any, params: PyTree, path: tuple[Any, ...] = ()) -> list[Any]:
    """A bound for each leaf of `params`, from a tree that is a prefix of it."""
    count = len(jax.tree.leaves(params))
    if type(params) is dict and (type(bound) is dict or is_series(bound)):
        _require_known(list(bound.keys()), list(params))
        bound = {key: bound.get(key) for key in params}
    if bound is None or count == 0 or _is_leaf(bound) or _is_leaf(params):
        return [bound] * count
    (bounds, given), (nodes, wanted) = _children(bound), _children(params)
    if given != wanted:
        raise ValueError(
            f"The {side} `bounds` of `params{keystr(path)}` have the structure {given}, not "
            f"{wanted}. Repeat the structure, with None for what is unbounded."
        )
    return [
        leaf
        for (_, child), (key, node) in zip(bounds, nodes, strict=True)
        for leaf in _spread(side, child, node, (*path, *key))
    ]


def _checked(name: str, leaf: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    lower, upper = _as_floats("lower", name, leaf, lower), _as_floats("upper", name, leaf, upper)
    low, high = _known(lower), _known(upper)
    if leaf.dtype.kind == "c":
        if low is None or high is None or np.any(low != -np.inf) or np.any(high != np.inf):
            raise TypeError(f"{name} is complex, so it cannot have `bounds`. Give it None.")
        return np.float32(-np.inf), np.float32(np.inf)
    for side, known, never in (("lower", low, np.inf), ("upper", high, -np.inf)):
        if known is not None and np.any(np.isnan(known) | (known == never)):
            raise ValueError(
                f"The {side} `bounds` of {name} hold NaN or {never}. For no bound, use None or "
                f"{-never}."
            )
    if low is not None and high is not None and np.any(low > high):
        where = np.argwhere(np.broadcast_to(low > high, leaf.shape))[0].tolist()
        raise ValueError(
            f"The lower `bounds` of {name} exceed the upper{f' at {where}' * bool(where)}. "
            f"Write `bounds=(lower, upper)`; equal ones fix an entry."
        )
    return lower, upper


def _as_floats(side: str, name: str, leaf: Any, bound: Any) -> Any:
    """A Python number takes the leaf's precision, as it does in JAX, but at least float32's."""
    sign = 1 if side == "lower" else -1
    bound = -sign * np.inf if bound is None else bound
    is_weak = type(bound) in (int, float) or getattr(bound, "weak_type", False)
    if any(map(is_traced, jax.tree.leaves(bound))):
        bound = jnp.asarray(bound)
    elif type(bound) in (list, tuple):
        bound = [-sign * np.inf if entry is None else entry for entry in bound]
    bound = as_array("bounds", bound)
    if not any(jnp.issubdtype(bound.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"The {side} `bounds` of {name} must be real numbers, or None.")
    if not _broadcasts(bound.shape, leaf.shape):
        raise ValueError(
            f"The {side} `bounds` of {name} have shape {bound.shape}, which does not broadcast "
            f"to its {leaf.shape}. Give one number, or one for each entry."
        )
    is_wide = jnp.finfo(leaf.dtype).bits == 64 or not is_weak
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if is_wide else np.float32)
    if isinstance(bound, jax.Array):
        return bound.astype(dtype) if is_weak or bound.dtype != dtype else bound
    # A bound such as 1e-300 is there to keep zero out, and must not underflow to it.
    bound, tiny = sign * bound.astype(float), float(jnp.finfo(dtype).tiny)
    with np.errstate(over="ignore"):
        return np.asarray(sign * np.where((bound > 0) & (bound < tiny), tiny, bound), dtype)


def _known(bound: Any) -> np.ndarray | None:
    is_hidden = is_traced(bound) or not getattr(bound, "is_fully_addressable", True)
    return None if is_hidden else np.asarray(jax.device_get(bound))


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    trailing = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(size in (1, wanted) for size, wanted in trailing)


def _require_known(labels: list[Any], known: list[Any]) -> None:
    if unknown := [label for label in labels if label not in known]:
        raise ValueError(
            f"`bounds` has {unknown[0]!r}, which the structure of `params` lacks. Remove or "
            f"rename it. What is left out is unbounded."
        )


def _is_leaf(node: Any) -> bool:
    return is_array(node) or jax.tree_util.all_leaves([node])


def _children(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
    return jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)

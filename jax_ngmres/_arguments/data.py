"""Takes in the arrays and tables that users have, or says which argument to convert, and how."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import keystr

from jax_ngmres._arguments.narrowing import check_narrowing
from jax_ngmres._trees.leaves import PyTree, is_array

T = TypeVar("T")


def with_plain_arrays(name: str, tree: T) -> T:
    """JAX checks a NumPy array only when it first compiles; later it would misread odd ones."""
    if not any(map(_is_odd, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map_with_path(
        lambda path, leaf: as_array(name + keystr(path), leaf) if _is_odd(leaf) else leaf, tree
    )


def as_array(name: str, value: Any) -> Any:
    """A JAX array as it is, and anything else as an ordinary NumPy array."""
    if isinstance(value, jax.Array):
        return value
    if np.ma.is_masked(value):
        raise TypeError(
            f"`{name}` has masked entries, and JAX has no masks. Pass `.filled(0)` and "
            f"`~np.ma.getmaskarray(...)` as two arrays, and weight the loss by the second."
        )
    if hasattr(value, "tocoo") and not isinstance(value, np.ndarray):
        raise TypeError(
            f"`{name}` is a {type(value).__name__}, which JAX cannot compute with. Convert it with "
            f"`jax.experimental.sparse.BCOO.from_scipy_sparse`, or with `.toarray()`."
        )
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` is ragged. Give all of its rows one length.") from error
    if array.dtype.kind == "O" and is_table(value):  # columns of several types, or nullable ones
        try:
            return array.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` holds things other than numbers. Select its numeric columns, and "
                f"fill in or drop what is missing."
            ) from error
    extended = {np.longdouble: np.float64, np.clongdouble: np.complex128}.get(array.dtype.type)
    return (
        array.astype(extended or array.dtype.newbyteorder("="), copy=False)
        if _is_odd(array)
        else array
    )


def is_table(leaf: Any) -> bool:
    """A pandas, xarray or SciPy sparse object, or the like."""
    holds_numbers = hasattr(leaf, "__array__") or hasattr(leaf, "tocoo")
    return holds_numbers and not is_array(leaf) and not isinstance(leaf, type)


def is_series(node: Any) -> bool:
    return hasattr(node, "reindex") and hasattr(node, "index") and np.ndim(node) == 1


def is_nested_list(node: Any, is_entry: Callable[[Any], bool]) -> bool:
    """Whether `node` is lists of lists that `np.array` could take."""

    def shape(node: Any) -> tuple[int, ...] | None:
        if type(node) not in (list, tuple):
            return () if is_entry(node) else None
        shapes = set(map(shape, node))
        inner = shapes.pop() if len(shapes) == 1 else None
        return None if inner is None else (len(node), *inner)

    return bool(shape(node))


def with_usable_args(trace: Callable[[tuple[Any, ...]], T], args: tuple[Any, ...]) -> T:
    """`trace(args)`; if that fails, again with arrays for the tables and lists among them.

    They are first left as they are, since the function may be written for them.
    """
    args = with_plain_arrays("args", args)
    try:
        traced = trace(args)
    except Exception as error:
        names = []

        def convert(path: Any, leaf: Any) -> Any:
            if not (_is_list_of_numbers(leaf) or is_table(leaf)):
                return leaf
            names.append(f"`args{keystr(path)}` ({type(leaf).__name__})")
            return as_array(f"args{keystr(path)}", leaf)

        arrays = tuple(
            jax.tree.map_with_path(
                lambda path, leaf, i=i: convert((jax.tree_util.SequenceKey(i), *path), leaf),
                arg,
                is_leaf=_is_list_of_numbers,
            )
            for i, arg in enumerate(args)
        )
        if not names:
            raise
        try:
            traced, args = trace(arrays), arrays
        except Exception:
            error.add_note(
                f"The function failed with {', '.join(names)} as given, and as arrays. Pass what "
                f"it computes with as arrays, such as `frame['x'].to_numpy()`."
            )
            raise error from error.__cause__
    check_narrowing("args", args, trace)
    return traced


def _is_list_of_numbers(node: PyTree) -> bool:
    return type(node) is list and is_nested_list(
        node, lambda x: isinstance(x, int | float | np.number)
    )


def _is_odd(leaf: Any) -> bool:
    if not isinstance(leaf, np.ndarray):
        return False
    is_extended = leaf.dtype.type in (np.longdouble, np.clongdouble)
    is_subclass = type(leaf) is not np.ndarray and not type(leaf).__module__.startswith("jax")
    return is_subclass or is_extended or not leaf.dtype.isnative

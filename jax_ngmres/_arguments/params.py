"""Decides which leaves of a user's start are unknowns."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey, keystr

from jax_ngmres._arguments.data import as_array, is_table, with_plain_arrays
from jax_ngmres._arguments.narrowing import check_narrowing
from jax_ngmres._trees.leaves import PyTree, is_array, is_free


def as_unknowns(params: PyTree, carries_integers: bool = False) -> PyTree:
    """Turns Python numbers and tables into arrays, and a start typed in integers into floats.

    With `carries_integers`, a NumPy integer in a dict or a record is a counter and no slip.
    """
    leaves, treedef = jax.tree.flatten(params)
    if all(isinstance(leaf, jax.Array) for leaf in leaves) and any(map(is_free, leaves)):
        return params
    paths = [path for path, _ in jax.tree.leaves_with_path(params)]
    leaves = jax.tree.leaves(with_plain_arrays("params", params))
    leaves = [
        as_array(f"params{keystr(path)}", leaf)
        if isinstance(leaf, float | complex) or is_table(leaf)
        else leaf
        for path, leaf in zip(paths, leaves, strict=True)
    ]
    if any(map(is_free, leaves)):
        leaves = [
            _beside_floats(params, path, leaf, carries_integers) if _is_integer(leaf) else leaf
            for path, leaf in zip(paths, leaves, strict=True)
        ]
    else:
        leaves = list(map(_as_float, leaves))
    if not any(map(is_free, leaves)):
        raise ValueError("`params` holds nothing to solve for. Pass a pytree with a float array.")
    check_narrowing(
        "params", jax.tree.unflatten(treedef, [None if is_free(x) else x for x in leaves])
    )
    return jax.tree.unflatten(treedef, leaves)


def _as_float(leaf: Any) -> Any:
    if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer):
        return leaf.astype(float)
    return np.asarray(leaf, float) if _is_integer(leaf) else leaf


def _beside_floats(params: PyTree, path: tuple[Any, ...], integer: Any, may_count: bool) -> Any:
    """An unknown in a list of numbers, an error where it may be a slip, and otherwise itself."""
    parent = _node_at(params, path[:-1])
    siblings = jax.tree.leaves(parent)
    among_numbers = all(map(_is_number, siblings))
    if among_numbers and type(parent) in (list, tuple):
        return np.asarray(integer, float)
    # A record of numbers is a start; one with arrays, or that can be called, is a model.
    in_record = among_numbers and not callable(parent) and any(map(_is_float, siblings))
    if type(integer) is int:
        is_slip = in_record or not isinstance(path[-1], GetAttrKey)
    else:
        is_slip = in_record and not may_count
    if is_slip:
        raise TypeError(
            f"`params{keystr(path)}` is the integer {integer} among floats. Write {integer}.0 to "
            f"solve for it, or move it to `args` to keep it fixed."
        )
    return integer


def _node_at(tree: PyTree, path: tuple[Any, ...]) -> Any:
    for key in path:
        children = jax.tree.leaves_with_path(tree, is_leaf=lambda node, top=tree: node is not top)
        tree = dict(children)[key,]
    return tree


def _is_integer(leaf: Any) -> bool:
    return type(leaf) is int or isinstance(leaf, np.integer)


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number) or (is_free(leaf) and leaf.ndim == 0)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float | complex) or is_free(leaf)

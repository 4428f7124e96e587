"""Decides which leaves of a user's start are unknowns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey, SequenceKey, keystr

from jax_ngmres._trees.leaves import PyTree, is_array, is_free


def as_unknowns(params: PyTree) -> PyTree:
    """Turns Python numbers into arrays, and a start typed in integers into floats."""
    leaves, treedef = jax.tree.flatten(params)
    if all(isinstance(leaf, jax.Array) for leaf in leaves) and any(map(is_free, leaves)):
        return params
    paths = [path for path, _ in jax.tree.leaves_with_path(params)]
    leaves = [np.asarray(leaf) if isinstance(leaf, float | complex) else leaf for leaf in leaves]
    all_integer = not any(map(is_free, leaves))
    for i, (path, leaf) in enumerate(zip(paths, leaves, strict=True)):
        if is_array(leaf) and all_integer and jnp.issubdtype(leaf.dtype, jnp.integer):
            leaves[i] = jnp.asarray(leaf, float)
        elif type(leaf) is int and (all_integer or _in_list_of_numbers(params, path)):
            leaves[i] = np.asarray(leaf, float)
        elif type(leaf) is int and not isinstance(path[-1], GetAttrKey):
            raise TypeError(
                f"`params{keystr(path)}` is the integer {leaf} among floats. Write {leaf}.0 to "
                f"solve for it, or move it to `args` to keep it fixed."
            )
    if not any(map(is_free, leaves)):
        raise ValueError("`params` holds nothing to solve for. Pass a pytree with a float array.")
    return jax.tree.unflatten(treedef, leaves)


def _in_list_of_numbers(params: PyTree, path: tuple[Any, ...]) -> bool:
    """Whether a leaf is an entry of something like `[0, 0.5]`."""
    return isinstance(path[-1], SequenceKey) and all(
        isinstance(leaf, int | float | complex)
        for other, leaf in jax.tree.leaves_with_path(params)
        if other[:-1] == path[:-1]
    )

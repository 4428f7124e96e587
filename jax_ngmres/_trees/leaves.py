"""Tells the kinds of leaf in a user's pytree apart."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any

_NUMPYS = np.ndarray, np.generic
_ARRAY_TYPES = jax.Array, *_NUMPYS


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, _ARRAY_TYPES)


def namespace(array: Any) -> Any:
    """NumPy for its own arrays, or else `jax.numpy`. Formulas that serve both call it `xp`."""
    return np if isinstance(array, _NUMPYS) else jnp


def chosen(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` for scalars. For NumPy's it is far quicker than `np.where`."""
    if isinstance(condition, (bool, np.bool_)):
        return if_true if condition else if_false
    return jnp.where(condition, if_true, if_false)


def is_free(leaf: Any) -> bool:
    """Whether a leaf is an unknown: a non-empty floating-point or complex array."""
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) and 0 not in leaf.shape


def num_unknowns(tree: PyTree) -> int:
    """A complex one counts twice."""
    unknowns = filter(is_free, jax.tree.leaves(tree))
    return sum(leaf.size * (1 + (leaf.dtype.kind == "c")) for leaf in unknowns)


def is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def as_arrays(tree: PyTree) -> PyTree:
    """`tree` with arrays for its Python floats, and zeros for leaves that are only described."""

    def as_array(leaf: Any) -> Any:
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return jnp.zeros(leaf.shape, leaf.dtype, device=leaf.sharding)
        return jnp.asarray(leaf) if type(leaf) is float else leaf

    return jax.tree.map(as_array, tree)


def on_one_device(tree: PyTree) -> bool:
    """Whether no leaf can be sharded. A tracer may be, if there are devices to spare."""
    return jax.device_count() == 1 or not any(
        is_traced(leaf) or len(leaf.sharding.device_set) > 1
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, jax.Array)
    )

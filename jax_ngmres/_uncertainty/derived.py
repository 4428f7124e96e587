"""A quantity that is derived from the parameters, as a function of their vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments.functions import call
from jax_ngmres._problem.rows import flattened, unflattened
from jax_ngmres._trees.leaves import PyTree, is_free


class Derived(NamedTuple):
    """A derived quantity and its standard error, each shaped as the function's output."""

    value: PyTree
    stderr: PyTree


def value_of(function: Callable[[PyTree], PyTree], params: PyTree) -> PyTree:
    value = jax.tree.map(jnp.asarray, call("function", function, params, ()))
    if not (leaves := jax.tree.leaves(value)) or not all(map(is_free, leaves)):
        raise TypeError("`function` must return float or complex arrays, or a tree of them.")
    return value


def flat(value: PyTree) -> Array:
    return flattened(tuple(jax.tree.leaves(value)))


def with_errors(value: PyTree, errors: Any) -> Derived:
    leaves, tree = jax.tree.flatten(value)
    return Derived(value, jax.tree.unflatten(tree, unflattened(errors, tuple(leaves))))

"""A quantity that is derived from the parameters, as a function of their vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments.functions import call
from jax_ngmres._problem.rows import flattened, unflattened
from jax_ngmres._trees.leaves import PyTree, is_free


class _Pair(NamedTuple):
    value: PyTree
    stderr: PyTree


class Derived(_Pair):
    """A derived quantity and its standard error, each shaped as the function's output."""

    _covariance: Callable[[], Array] | None = None

    @property
    def covariance(self) -> Array:
        """A matrix over its entries, in the order of `jax.tree.leaves`. It is made when read."""
        if self._covariance is None:
            raise AttributeError(
                "Read `covariance` where `propagate` is called: inside `jit` or `vmap`, and before "
                "the result is stored."
            )
        return self._covariance()

    def with_covariance(self, covariance: Callable[[], Array]) -> "Derived":
        new = Derived(*self)
        new._covariance = covariance
        return new

    def __getstate__(self) -> None:
        """A function cannot be stored."""


def value_of(function: Callable[[PyTree], PyTree], params: PyTree) -> PyTree:
    value = jax.tree.map(jnp.asarray, call("function", function, params, ()))
    if not (leaves := jax.tree.leaves(value)) or not all(map(is_free, leaves)):
        raise TypeError("`function` must return float or complex arrays, or a tree of them.")
    return value


def flat(value: PyTree) -> Array:
    return flattened(tuple(jax.tree.leaves(value)))


def with_errors(value: PyTree, errors: Any, covariance: Callable[[], Array]) -> Derived:
    leaves, tree = jax.tree.flatten(value)
    stderr = jax.tree.unflatten(tree, unflattened(errors, tuple(leaves)))
    return Derived(value, stderr).with_covariance(covariance)

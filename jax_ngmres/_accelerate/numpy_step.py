"""Lets the solver call a step that is plain NumPy code."""

import numbers
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jax_ngmres._arguments.data import is_nested_list
from jax_ngmres._arguments.params import as_unknowns
from jax_ngmres._runtime import host
from jax_ngmres._runtime.skeleton import split
from jax_ngmres._runtime.transforms import is_deferred
from jax_ngmres._trees.leaves import PyTree, is_array, is_free, is_traced

# What NumPy, SciPy and `math` raise outside a function's domain, where JAX would give NaN.
_OUT_OF_DOMAIN = ValueError, ArithmeticError


class NumpyStep:
    """`advance(params)`, which gives an output and a loss or None, as a function of arrays."""

    def __init__(self, advance: Callable[[PyTree], tuple[PyTree, Any]]) -> None:
        self._advance, self._is_first = advance, True
        self.error: Exception | None = None  # from the latest call

    def starting_at(self, params: PyTree) -> PyTree:
        """`params` in float64, which JAX must have switched on."""
        if is_deferred() or any(map(is_traced, jax.tree.leaves(params))):
            raise TypeError(
                "With `numpy=True`, call `accelerate` outside `jit`, `vmap` and `grad`."
            )
        if type(params) is list and is_nested_list(params, lambda x: isinstance(x, numbers.Real)):
            params = np.array(params, float)
        start = jax.tree.map(_widened, as_unknowns(params, carries_integers=True))
        self._skeleton = split(start)[1]
        return start

    def __call__(self, arrays: list[np.ndarray]) -> tuple[list[Any], Any]:
        is_first, self._is_first, self.error = self._is_first, False, None
        try:
            output, value = self._advance(self._skeleton.fill([x[()] for x in arrays]))
        except _OUT_OF_DOMAIN as error:
            if is_first:
                raise
            self.error = error
            return _not_finite(arrays)
        leaves = zip(jax.tree.leaves(output), self._skeleton.fixed, strict=True)
        return [leaf for leaf, fixed in leaves if fixed is None], 0.0 if value is None else value


def hosted_advance(params: PyTree, handle: host.Handle, has_value: bool) -> tuple[PyTree, Any]:
    """A JAX function that calls the `NumpyStep` behind the handle."""
    arrays, skeleton = split(params)
    output, value = host.call_bare(handle, operator.call, (arrays, np.float64(0)), arrays)
    return skeleton.fill(output), value if has_value else None


def as_numpy(tree: PyTree) -> PyTree:
    """A float64 JAX array would be rounded as soon as it is used with float64 off."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()] if is_array(leaf) else leaf, tree)


def _widened(leaf: Any) -> Any:
    return np.asarray(leaf, complex if leaf.dtype.kind == "c" else float) if is_free(leaf) else leaf


def _not_finite(arrays: list[Any]) -> tuple[list[Any], Any]:
    return [x * np.nan if is_free(x) else x for x in arrays], np.float64(np.nan)

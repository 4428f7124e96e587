"""Separates a pytree's data, which are traced, from the rest, which a program is compiled for."""

import copy
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_ngmres._trees.leaves import PyTree

_BLANK = object()


class HeldWeakly:
    """As functions are. `fill` gives a copy, so that what is compiled for one does not keep it."""


class Skeleton(NamedTuple):
    """A pytree without its data."""

    treedef: Any
    fixed: tuple[tuple[type, Any] | None, ...]  # with types, since True == 1

    def fill(self, data: list[Any]) -> PyTree:
        if len(data) == len(self.fixed):
            return self.treedef.unflatten(data)
        remaining = iter(data)
        return self.treedef.unflatten(
            next(remaining) if entry is None else _usable(*entry) for entry in self.fixed
        )

    def leaves(self) -> Iterator[Any]:
        return (_strong(leaf) for _, leaf in filter(None, self.fixed))

    def owners(self) -> Iterator[Any]:
        """The leaves, with its object for a method, which is itself made anew at each use."""
        return (getattr(x, "__self__", x) if callable(x) else x for x in self.leaves())


def is_data(leaf: Any) -> bool:
    if isinstance(leaf, (np.ndarray, np.generic)):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, (float, complex, jax.Array))


def split(
    tree: PyTree, is_variable: Callable[[Any], bool] = is_data, by_class: Any = ()
) -> tuple[list[Any], Skeleton]:
    """Arrays and Python floats are data. Integers, strings, functions and the like are not.

    Of an instance of `by_class`, only the class is kept.
    """
    leaves, treedef = jax.tree.flatten(tree)
    data, fixed = [], list[tuple[type, Any] | None]()
    for leaf in leaves:
        if is_variable(leaf):
            data.append(leaf)
            fixed.append(None)
        elif isinstance(leaf, by_class):
            fixed.append((type(leaf), _BLANK))
        else:
            is_weak = isinstance(leaf, (types.FunctionType, HeldWeakly))
            fixed.append((type(leaf), _Weak(leaf) if is_weak else leaf))
    return data, Skeleton(treedef, tuple(fixed))


class _Weak(weakref.ref):
    """Told apart from a weak reference of the user's."""


def _strong(leaf: Any) -> Any:
    return leaf() if type(leaf) is _Weak else leaf


def _usable(kind: type, leaf: Any) -> Any:
    if leaf is _BLANK:
        return object.__new__(kind)
    leaf = _strong(leaf)
    return copy.copy(leaf) if isinstance(leaf, HeldWeakly) else leaf

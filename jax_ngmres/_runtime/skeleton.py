"""Separates a pytree's data, which are traced, from the rest, which a program is compiled for."""

import copy
import enum
import types
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_ngmres._trees.leaves import PyTree

_VALUES = int, float, complex, str, bytes, enum.Enum, np.dtype, range, type(None)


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
            next(remaining) if entry is None else _usable(entry[1]) for entry in self.fixed
        )

    def leaves(self) -> Iterator[Any]:
        return (_strong(leaf) for _, leaf in filter(None, self.fixed))

    def owners(self) -> Iterator[Any]:
        """The leaves, with its object for a method, which is itself made anew at each use."""
        return (getattr(x, "__self__", x) if callable(x) else x for x in self.leaves())

    @property
    def is_plain(self) -> bool:
        """Whether it holds only functions and values, in Python's own containers."""
        kinds = types.FunctionType, *_VALUES
        return all(isinstance(leaf, kinds) for leaf in self.leaves()) and _is_plain(self.treedef)

    @property
    def is_permanent(self) -> bool:
        """Whether its functions are also defined just once, so that no others like them follow."""
        return self.is_plain and all(
            "<" not in getattr(x, "__qualname__", "") for x in self.leaves()
        )


def split(tree: PyTree) -> tuple[list[Any], Skeleton]:
    """Arrays and Python floats are data. Integers, strings, functions and the like are not."""
    leaves, treedef = jax.tree.flatten(tree)
    data, fixed = [], list[tuple[type, Any] | None]()
    for leaf in leaves:
        if _is_data(leaf):
            data.append(leaf)
            fixed.append(None)
        else:
            is_weak = isinstance(leaf, (types.FunctionType, HeldWeakly))
            fixed.append((type(leaf), _Weak(leaf) if is_weak else leaf))
    return data, Skeleton(treedef, tuple(fixed))


class _Weak(weakref.ref):
    """Told apart from a weak reference of the user's."""


def _strong(leaf: Any) -> Any:
    return leaf() if type(leaf) is _Weak else leaf


def _usable(leaf: Any) -> Any:
    leaf = _strong(leaf)
    return copy.copy(leaf) if isinstance(leaf, HeldWeakly) else leaf


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, (np.ndarray, np.generic)):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, (float, complex, jax.Array))


def _is_plain(treedef: Any) -> bool:
    """Any other node may hide an object that changes, as an NNX module or a `Partial` does."""
    kind, keys = treedef.node_data() or (tuple, None)
    if kind is dict:
        is_builtin = all(isinstance(key, _VALUES) for key in keys or ())
    else:
        is_builtin = kind in (list, type(None)) or (
            issubclass(kind, tuple) and keys in (None, kind)
        )
    return is_builtin and all(map(_is_plain, treedef.children()))

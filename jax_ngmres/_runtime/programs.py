"""Calls a function under `jax.jit`, tracing the arrays among its arguments and fixing the rest."""

import collections
import contextlib
import enum
import functools
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core, linear_util

from jax_ngmres._runtime.settings import mesh_of, standard_promotion
from jax_ngmres._trees.leaves import PyTree, is_array, is_traced

T = TypeVar("T")

_MOST_ENTRIES = 256
_FUNCTIONS = types.FunctionType, functools.partial  # held weakly, with all that they close over
_UNCHANGING = int, float, complex, str, bytes, enum.Enum, np.dtype, range, type(None)


class Skeleton(NamedTuple):
    """A pytree without its data."""

    treedef: Any
    fixed: tuple[tuple[type, Any] | None, ...]  # with types, since True == 1

    def fill(self, data: list[Any]) -> PyTree:
        if len(data) == len(self.fixed):
            return self.treedef.unflatten(data)
        remaining = iter(data)
        return self.treedef.unflatten(
            next(remaining) if entry is None else _strong(*entry) for entry in self.fixed
        )

    @property
    def is_plain(self) -> bool:
        """Whether it holds only values and plain functions: no object that may change."""
        return all(_is_plain(_strong(*entry)) for entry in self.fixed if entry is not None)

    @property
    def is_permanent(self) -> bool:
        """Whether its functions are also defined just once, so that no others like them follow."""
        functions = (leaf() for kind, leaf in filter(None, self.fixed) if kind in _FUNCTIONS)
        return self.is_plain and all("<" not in getattr(f, "__qualname__", "<") for f in functions)


class Cache(Generic[T]):
    """The entries most recently used. One goes when a function in its skeleton does."""

    def __init__(self) -> None:
        self._entries: collections.OrderedDict[Hashable, T] = collections.OrderedDict()

    def get(self, key: Hashable) -> T | None:
        try:
            self._entries.move_to_end(key)
            return self._entries[key]
        except (KeyError, TypeError):  # absent, or something in it is unhashable
            return None

    def put(self, key: Hashable, skeleton: Skeleton, value: T) -> None:
        with contextlib.suppress(TypeError):
            self._entries[key] = value
            for kind, leaf in filter(None, skeleton.fixed):
                if kind in _FUNCTIONS:
                    weakref.finalize(leaf(), self._entries.pop, key, None)
        if len(self._entries) > _MOST_ENTRIES:
            self._entries.popitem(last=False)


@jax.tree_util.register_pytree_node_class
class _Output:
    """Carries any tree out of `jit`."""

    def __init__(self, data: list[Any], fixed: Any) -> None:
        self.data, self.fixed = data, fixed

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.data, self.fixed

    @classmethod
    def tree_unflatten(cls, fixed: Any, data: list[Any]) -> "_Output":
        return cls(data, fixed)

    def tree(self) -> PyTree:
        return self.fixed.fill(self.data)


_jitted = Cache[Any]()
# JAX's own cache knows which of its settings affect a trace.
_one_for_each_setting = linear_util.cache(lambda _: object())
_NOTHING = linear_util.wrap_init(lambda: None, debug_info=core.DebugInfo("", "", None, None))


def split(tree: PyTree) -> tuple[list[Any], Skeleton]:
    """Separates arrays and Python floats from integers, strings, functions and the like."""
    leaves, treedef = jax.tree.flatten(tree)
    data, fixed = [], list[tuple[type, Any] | None]()
    for leaf in leaves:
        kind = type(leaf)
        if kind in _FUNCTIONS:
            fixed.append((kind, weakref.ref(leaf)))
        elif _is_data(leaf):
            data.append(leaf)
            fixed.append(None)
        else:
            fixed.append((kind, leaf))
    return data, Skeleton(treedef, tuple(fixed))


def call(function: Callable[..., PyTree], *args: Any) -> PyTree:
    """`function(*args)`, compiled once for each structure. Its result may hold any leaves."""
    program, data = jitted(function, *args)
    return program(data).tree()


def jitted(function: Callable[..., PyTree], *args: Any) -> tuple[Any, list[Any]]:
    """A jitted function from the data in `args` to an output with a `tree()`, and that data."""
    data, skeleton = split(args)
    program = _jitted.get((function, skeleton))
    if program is None:

        @standard_promotion()
        def run(data: list[Any]) -> _Output:
            with mesh_of(data):
                return _Output(*split(function(*skeleton.fill(data))))

        run.__name__ = function.__name__
        program = jax.jit(run)
        _jitted.put((function, skeleton), skeleton, program)
    return program, data


def signature(data: list[Any]) -> Hashable:
    """Equal for two calls only if `jax.jit` would reuse a trace: same types, same settings."""
    return tuple(map(jax.typeof, data)), _one_for_each_setting(_NOTHING), any(map(is_traced, data))


def is_deferred() -> bool:
    """Whether we are being traced, as by the user's own `jit`, so that nothing runs yet."""
    return is_traced(lax.iota(np.int32, 1))


def _is_plain(leaf: Any) -> bool:
    if type(leaf) is types.FunctionType or isinstance(leaf, _UNCHANGING):
        return True
    if type(leaf) is functools.partial:
        parts = jax.tree.leaves((leaf.func, leaf.args, leaf.keywords))
        return all(_is_plain(part) or is_array(part) for part in parts)
    # JAX's own wrappers, such as `jax.nn.relu` or a jitted function.
    is_wrapper = type(leaf).__module__.split(".")[0] in ("jax", "jaxlib") and callable(leaf)
    return is_wrapper and _is_plain(getattr(leaf, "__wrapped__", None))


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, (np.ndarray, np.generic)):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, (float, complex, jax.Array))


def _strong(kind: type, leaf: Any) -> Any:
    return leaf() if kind in _FUNCTIONS else leaf

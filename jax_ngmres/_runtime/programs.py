"""Calls a function under `jax.jit`, tracing the arrays among its arguments and fixing the rest."""

import collections
import contextlib
import functools
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from jax_ngmres._trees.leaves import PyTree, is_array

_MAX_PROGRAMS = 256
_programs: collections.OrderedDict[Any, Callable[..., Any]] = collections.OrderedDict()


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """We count with booleans and mix precisions on purpose, whatever the user's setting."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


class Skeleton(NamedTuple):
    """A pytree without its data."""

    treedef: Any
    fixed: tuple[tuple[type, Any] | None, ...]  # with types, since True == 1

    def fill(self, data: list[Any]) -> PyTree:
        remaining = iter(data)
        return self.treedef.unflatten(
            next(remaining) if entry is None else _strong(*entry) for entry in self.fixed
        )


def split(tree: PyTree) -> tuple[list[Any], Skeleton]:
    """Separates arrays and Python floats from integers, strings, functions and the like."""
    leaves, treedef = jax.tree.flatten(tree)
    data, fixed = [], list[tuple[type, Any] | None]()
    for leaf in leaves:
        if isinstance(leaf, float | complex) or (is_array(leaf) and not _is_text(leaf)):
            data.append(leaf)
            fixed.append(None)
        else:
            # A program goes when its function does, and with it the arrays they closed over.
            fixed.append((type(leaf), weakref.ref(leaf) if _is_function(type(leaf)) else leaf))
    return data, Skeleton(treedef, tuple(fixed))


def call(function: Callable[..., PyTree], *args: Any) -> PyTree:
    """`function(*args)`, compiled once for each structure. Its result may hold any leaves."""
    data, skeleton = split(args)
    output = _program(function, skeleton)(data)
    return output.skeleton.fill(output.data)


def _program(function: Callable[..., PyTree], skeleton: Skeleton) -> Callable[..., Any]:
    key = function, skeleton
    try:
        program = _programs.get(key)
    except TypeError:  # something unhashable, which may have changed since the last call
        return _jit(function, skeleton)
    if program is not None:
        with contextlib.suppress(KeyError):  # evicted by another thread
            _programs.move_to_end(key)
        return program
    program = _programs[key] = _jit(function, skeleton)
    for entry in skeleton.fixed:
        if entry is not None and _is_function(entry[0]):
            weakref.finalize(entry[1](), _programs.pop, key, None)
    if len(_programs) > _MAX_PROGRAMS:
        _programs.popitem(last=False)
    return program


@jax.tree_util.register_pytree_node_class
class _Output:
    def __init__(self, data: list[Any], skeleton: Skeleton) -> None:
        self.data, self.skeleton = data, skeleton

    def tree_flatten(self) -> tuple[list[Any], Skeleton]:
        return self.data, self.skeleton

    @classmethod
    def tree_unflatten(cls, skeleton: Skeleton, data: list[Any]) -> "_Output":
        return cls(data, skeleton)


def _jit(function: Callable[..., PyTree], skeleton: Skeleton) -> Callable[..., Any]:
    @standard_promotion()
    def run(data: list[Any]) -> _Output:
        return _Output(*split(function(*skeleton.fill(data))))

    run.__name__ = function.__name__
    return jax.jit(run)


def _is_text(array: Any) -> bool:
    return getattr(array.dtype, "kind", None) in ("O", "S", "U")


def _is_function(kind: type) -> bool:
    return kind is types.FunctionType or kind is functools.partial


def _strong(kind: type, leaf: Any) -> Any:
    return leaf() if _is_function(kind) else leaf

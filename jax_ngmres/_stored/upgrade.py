"""`upgrade_state`, and what each format added."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import keystr

from jax_ngmres._solve.state import State
from jax_ngmres._trees.leaves import PyTree, is_array
from jax_ngmres._window.length import LENGTHS
from jax_ngmres.methods._fused_memory import FusedMemory

# Fields that an older state lacks, by the name of its class. They start as in a blank state.
_ADDED = {
    ("AndersonMemory", "pace"),  # format 2
    ("NgmresState", "count"),  # format 2
}
_ABSENT = object()


def upgrade_state(stored: Any, like: PyTree) -> PyTree:
    """Fills a blank state of this release with one that an earlier release stored.

    Args:
        stored: The older state, or the raw tree that `flax.serialization.msgpack_restore` or
            Orbax returns without a target. It may be part of a larger tree.
        like: The same tree with a blank state: `opt.init(params)`, or the `state` of a solve with
            `max_steps=0`.

    Returns:
        A tree like `like`, with every stored array in its place.

    Examples:
        >>> blank = ng.ngmres().init(jnp.ones(2))
        >>> older = {**blank._asdict(), "num_evals": jnp.int32(7)}
        >>> del older["count"]
        >>> state = ng.upgrade_state(older, like=blank)
        >>> int(state.num_evals), int(state.count)
        (7, 0)
    """
    return _filled(stored, like, "stored")


def _filled(stored: Any, like: PyTree, place: str) -> PyTree:
    children, treedef = jax.tree.flatten_with_path(like, is_leaf=lambda node: node is not like)
    if not jax.tree.leaves(like):
        if any(map(is_array, jax.tree.leaves(stored))):
            raise _mismatch(f"`like` has no place for `{place}`")
        return like
    if jax.tree_util.treedef_is_leaf(treedef):
        return _leaf(stored, like, place)
    remaining, filled = _children(stored), []
    if isinstance(like, State):
        like = _of_the_same_solver(remaining, like)
        children, treedef = jax.tree.flatten_with_path(like, is_leaf=lambda node: node is not like)
        if like.best is not None and remaining.get("best") is None and _is_gauss_newton(like):
            remaining["best"] = remaining.get("point")  # format 4
    for (key,), child in children:
        name = _name(key)
        found = remaining.pop(name, _ABSENT)
        if found is not _ABSENT and not (found is None and (type(like).__name__, name) in _ADDED):
            if (type(like).__name__, name) == ("AndersonMemory", "window"):
                child = _sized_as(found, child)
            elif isinstance(like, State) and isinstance(child, FusedMemory):
                child = _with_window_of(found, child)
            child = _filled(found, child, place + keystr((key,)))
        elif jax.tree.leaves(child) and (type(like).__name__, name) not in _ADDED:
            raise _mismatch(f"`{place}` has no `{name}`")
        filled.append(child)
    if left_over := [name for name, child in remaining.items() if jax.tree.leaves(child)]:
        raise _mismatch(f"`like` has no place for `{left_over[0]}` of `{place}`")
    return jax.tree.unflatten(treedef, filled)


def _is_gauss_newton(state: State) -> bool:
    return hasattr(state.memory, "radius")


def _of_the_same_solver(stored: dict[str, Any], like: State) -> State:
    """Up to format 3 a large fit was left to `minimize`. `least_squares` still takes that state."""
    whitener = _children(stored.get("memory")).get("whitener")
    if whitener is None or not _is_gauss_newton(like):
        return like
    slots = jnp.shape(whitener)[-1]
    empty: Any = functools.partial(FusedMemory.empty, slots=slots, trusted=slots)
    for _ in range(like.point.value.ndim):  # the lanes of a batch
        empty = jax.vmap(empty)
    return like._replace(
        best=None if stored.get("best") is None else like.point, memory=empty(like.point)
    )


def _sized_as(stored: Any, window: Any) -> Any:
    """`accelerate` goes on with the window that it is given, whatever its default is by now."""
    fields = _children(stored)
    if not {"scales", "matrix"} <= fields.keys():
        return window

    def resized(blank: Any) -> Any:
        return jnp.repeat(blank[:1], len(fields["scales"]), axis=0)

    rows = jax.tree.map(resized, window._replace(matrix=None, head=None, size=None))
    matrix = jnp.zeros(jnp.shape(fields["matrix"]), window.matrix.dtype)
    return rows._replace(matrix=matrix, head=window.head, size=window.size)


def _with_window_of(stored: Any, memory: FusedMemory) -> FusedMemory:
    """The default window of `minimize` depends on the loss, and a stored one keeps its length."""
    shape, own = jnp.shape(_children(stored).get("whitener", 0)), memory.whitener.shape
    if shape == own or len(shape) != len(own) or not {shape[-1], own[-1]} <= set(LENGTHS):
        return memory
    resized: Any = functools.partial(FusedMemory.resized, slots=shape[-1], trusted=shape[-1])
    for _ in own[:-2]:  # the lanes of a batch
        resized = jax.vmap(resized)
    return resized(memory)


def _leaf(stored: Any, like: Any, place: str) -> Any:
    if not is_array(like):
        return stored
    if not (is_array(stored) or isinstance(stored, int | float)):
        raise _mismatch(f"`{place}` is no array")
    dtype: Any = jax.dtypes.canonicalize_dtype(like.dtype, allow_extended_dtype=True)
    found, wanted = (jnp.shape(stored), getattr(stored, "dtype", dtype)), (like.shape, dtype)
    if found != wanted and found != (like.shape, like.dtype):
        raise _mismatch(f"`{place}` is {found[1]}{list(found[0])}, not {dtype}{list(like.shape)}")
    is_placed = isinstance(like, jax.Array) and like.committed
    return jax.device_put(stored, like.sharding) if is_placed else jnp.asarray(stored, dtype)


def _children(node: Any) -> dict[str, Any]:
    """By name, since flax and Orbax turn fields and indices into keys."""
    if isinstance(node, Mapping):
        return {str(key): child for key, child in node.items()}
    children = jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)
    return {_name(path[0]): child for path, child in children if path}


def _name(key: Any) -> str:
    return keystr((key,), simple=True)


def _mismatch(what: str) -> ValueError:
    return ValueError(
        f"{what}. Make `like` with the method, window and parameters of the run that stored it."
    )

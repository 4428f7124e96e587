"""Inside `shard_map`, a value's type says along which mesh axes it varies, and loops keep types."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jax_ngmres._trees.leaves import PyTree, is_array, is_traced

T = TypeVar("T")

Axes = frozenset[Any]


def is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of(tree: PyTree) -> Axes:
    """Along which any leaf varies. A leaf may be a `ShapeDtypeStruct`."""
    if not is_manual():
        return Axes()
    types = (jax.typeof(leaf) if is_traced(leaf) else leaf for leaf in jax.tree.leaves(tree))
    kinds = (getattr(leaf, "manual_axis_type", None) for leaf in types)
    return Axes().union(*(kind.varying for kind in kinds if kind is not None))


def along(axes: Axes, tree: T) -> T:
    """`tree`, with each array typed as varying along `axes` too."""

    def cast(leaf: Any) -> Any:
        missing = axes - axes_of(leaf) if is_array(leaf) else None
        return lax.pcast(leaf, tuple(sorted(missing, key=str)), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def traced_alike(
    trace: Callable[[PyTree], T], params: PyTree, outcome: Callable[[T], PyTree]
) -> tuple[PyTree, T]:
    """`params`, made to vary as the `outcome` of their trace does, and their trace.

    Shards with different data solve different problems, even from one start.
    """
    traced = trace(params)
    if is_manual() and (axes := axes_of((params, outcome(traced)))):
        params = along(axes, params)
        traced = trace(params)
    return params, traced

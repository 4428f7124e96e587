"""Control flow that compiles to few kernels.

XLA launches a copy for each scalar that a loop carries. Stacked into one array a dtype, they cost
one copy, which saves a quarter of a small problem's step.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._runtime import varying
from jax_ngmres._trees.leaves import is_traced

T = TypeVar("T")


class _Bundler:
    def __init__(self, like: Any) -> None:
        leaves, self._treedef = jax.tree.flatten(like)
        self._dtypes = [leaf.dtype for leaf in leaves]
        self._groups: dict[Any, list[int]] = {}
        self._others = []
        for i, leaf in enumerate(leaves):
            if leaf.shape == () and leaf.dtype in (bool, jnp.int32):
                self._groups.setdefault(jnp.int32, []).append(i)
            elif leaf.shape == () and leaf.dtype in (jnp.float32, jnp.float64):
                self._groups.setdefault(leaf.dtype, []).append(i)
            else:
                self._others.append(i)

    def pack(self, tree: Any) -> tuple[list[Array], list[Array]]:
        leaves = jax.tree.leaves(tree)
        stacks = [
            lax.concatenate([lax.convert_element_type(leaves[i], dtype)[None] for i in group], 0)
            for dtype, group in self._groups.items()
        ]
        return stacks, [leaves[i] for i in self._others]

    def unpack(self, packed: tuple[list[Array], list[Array]]) -> Any:
        stacks, others = packed
        leaves = dict(zip(self._others, others, strict=True))
        for stack, group in zip(stacks, self._groups.values(), strict=True):
            for position, i in enumerate(group):
                scalar = lax.index_in_dim(stack, position, keepdims=False)
                leaves[i] = lax.convert_element_type(scalar, self._dtypes[i])
        return jax.tree.unflatten(self._treedef, [leaves[i] for i in range(len(leaves))])


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """For a loop that runs at every step."""
    bundler = _Bundler(start)
    packed = rare_loop(
        lambda carry: condition(bundler.unpack(carry)),
        lambda carry: bundler.pack(body(bundler.unpack(carry))),
        bundler.pack(start),
    )
    return bundler.unpack(packed)


def rare_loop(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """Without the bundling, which adds to the program. Its carry varies as its condition does."""
    axes = varying.axes_of(condition(start)) if varying.is_manual() else varying.Axes()
    return lax.while_loop(
        condition, lambda carry: varying.along(axes, body(carry)), varying.along(axes, start)
    )


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    axes = varying.axes_of(condition)
    return lax.cond(
        condition, lambda: varying.along(axes, if_true()), lambda: varying.along(axes, if_false())
    )


def once_if(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, else `value`.

    As a loop it updates in place, and under `vmap` it runs only if some lane asks, where `cond`
    would always run both branches.
    """
    if not is_traced(condition):  # an eager call would compile the loop afresh each time
        return change(value) if condition else value
    no = jnp.zeros_like(condition)
    return rare_loop(lambda c: c[0], lambda c: (no, change(c[1])), (condition, value))[1]

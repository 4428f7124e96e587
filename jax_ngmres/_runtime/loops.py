"""Control flow that compiles to few kernels, since its scalars travel in bundles."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._runtime import varying
from jax_ngmres._runtime.batches import most_of_any_lane, waits_for_others
from jax_ngmres._runtime.bundles import Bundled
from jax_ngmres._trees.leaves import is_traced

T = TypeVar("T")


def computed_once(scalars: T) -> T:
    """For scalars that several kernels read."""
    return Bundled.of(scalars).computed().opened()


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """Its scalars have no derivative."""
    return plain_loop(
        lambda carry: condition(carry.opened()),
        lambda carry: Bundled.of(body(carry.opened()), like=carry),
        Bundled.of(start),
    ).opened()


def lockstep_loop(
    condition: Callable[[T], Array], body: Callable[[T], T], start: T, in_place: type
) -> T:
    """`while_loop`, for a `body` that leaves nodes of the type `in_place` alone once it is done.

    Under `vmap` JAX would copy them at every pass, to keep a lane that is done as it was.
    """

    def is_spared(node: Any) -> bool:
        return isinstance(node, in_place)

    def turn(carry: Bundled[T]) -> Bundled[T]:
        old = carry.opened()
        waits = waits_for_others(condition(old))
        spared = jax.tree.map(
            lambda node: jax.tree.map(lambda _: is_spared(node), node), old, is_leaf=is_spared
        )
        new = Bundled.of(body(old), like=carry)
        words = [jnp.where(waits, *pair) for pair in zip(carry.words, new.words, strict=True)]
        others = [
            after if after is None or is_kept else jnp.where(waits, before, after)
            for before, after, is_kept in zip(
                carry.others, new.others, jax.tree.leaves(spared), strict=True
            )
        ]
        return dataclasses.replace(new, words=words, others=others)

    return plain_loop(
        lambda carry: most_of_any_lane(condition(carry.opened())), turn, Bundled.of(start)
    ).opened()


def plain_loop(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """Without the bundling, which adds to the program. Its carry varies as its condition does."""
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(start)):  # all in NumPy
        while condition(start):
            start = body(start)
        return start
    axes = varying.axes_of(condition(start)) if varying.is_manual() else varying.Axes()
    return lax.while_loop(
        condition, lambda carry: varying.along(axes, body(carry)), varying.along(axes, start)
    )


def repeated(change: Callable[[T], T], count: Array, value: T) -> T:
    """`change`, `count` times over. A lane of `vmap` with a lower count waits for the others."""
    most = most_of_any_lane(count)

    def again(carry: tuple[Array, T]) -> tuple[Array, T]:
        kept = functools.partial(jnp.where, waits_for_others(carry[0] < count))
        return carry[0] + 1, jax.tree.map(kept, carry[1], change(carry[1]))

    return plain_loop(lambda carry: carry[0] < most, again, (jnp.int32(0), value))[1]


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    axes = varying.axes_of(condition)
    return lax.cond(
        condition, lambda: varying.along(axes, if_true()), lambda: varying.along(axes, if_false())
    )


def amended_if(condition: Array, change: Callable[..., T], value: T, *given: Any) -> T:
    """`change(value, *given)` if `condition`, else `value`, for a `change` with many scalars."""
    inputs, bundled = Bundled.of(given).computed(), Bundled.of(value)

    def changed() -> Bundled[T]:
        return Bundled.of(change(bundled.opened(), *inputs.opened()), like=bundled)

    return cond(condition, changed, lambda: bundled).opened()


def once_if(condition: Array | bool, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, else `value`.

    As a loop it updates in place. Under `vmap` it runs only if some lane asks, where `cond` would
    always run both branches. The lanes share its condition: unless XLA can see that there is one
    pass at most, it moves the work out of the loop, and so always does it.
    """
    if not is_traced(condition):  # an eager call would compile the loop afresh each time
        return change(value) if condition else value
    asked = jnp.asarray(condition)

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        kept = functools.partial(jnp.where, waits_for_others(asked))
        return jnp.zeros_like(carry[0]), jax.tree.map(kept, carry[1], change(carry[1]))

    return plain_loop(lambda carry: carry[0], once, (most_of_any_lane(asked), value))[1]

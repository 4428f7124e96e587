"""Traces users' functions once, making the arrays that they close over explicit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jax_ngmres._trees.leaves import PyTree

USER_SCOPE = "user_function"  # the `jax.named_scope` that tells their operations from ours


class Closed(NamedTuple):
    """A function traced once. `captured` is every array that it closed over."""

    function: Callable[[Any, list[Any]], Any]
    captured: list[Any]
    output: PyTree  # shapes and dtypes


def close(function: Callable[[Any], Any], x: Any) -> Closed:
    traced, output = jax.make_jaxpr(function, return_shape=True)(x)
    jaxpr, treedef = traced.jaxpr, jax.tree.flatten(output)[1]

    def replay(x: Any, captured: list[Any]) -> Any:
        return jax.tree.unflatten(
            treedef, jax.core.eval_jaxpr(jaxpr, captured, *jax.tree.leaves(x))
        )

    return Closed(replay, list(traced.consts), output)

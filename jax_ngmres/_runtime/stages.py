"""Compiles one stage by itself, for the Python driver. Only its arrays may vary between calls."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jax_ngmres._runtime.bundles import Bundled
from jax_ngmres._runtime.cache import Cache
from jax_ngmres._runtime.skeleton import Skeleton, split
from jax_ngmres._trees.leaves import PyTree, is_array

_jitted = Cache[Any](512)  # a solve has about forty


class PassedOn:
    """An object of the host's. A stage sees a blank of its class, and so serves any of them."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Output:
    """A leaf that the stage only passes on is not copied."""

    new: Bundled[list[Any]]
    fixed: Skeleton = dataclasses.field(metadata={"static": True})  # of the new leaves
    treedef: Any = dataclasses.field(metadata={"static": True})
    sources: tuple[int | None, ...] = dataclasses.field(metadata={"static": True})

    def tree(self, args: PyTree) -> PyTree:
        new, given = iter(self.fixed.fill(self.new.opened_on_host())), jax.tree.leaves(args)
        return self.treedef.unflatten(next(new) if i is None else given[i] for i in self.sources)


def call(function: Callable[..., PyTree], *args: Any) -> PyTree:
    """`function(*args)`. Its scalars come back as NumPy's, on which Python can branch."""
    program, data = jitted(function, *args)
    with jax.debug_nans(False), jax.debug_infs(False):  # a solver's own state may hold either
        return program(data).tree(args)


def jitted(function: Callable[..., PyTree], *args: Any) -> tuple[Any, list[Any]]:
    data, skeleton = split(args, is_array, by_class=PassedOn)
    if (program := _jitted.get((function, skeleton))) is None:

        def run(data: list[Any]) -> _Output:
            given = skeleton.fill(data)
            places = {id(leaf): place for place, leaf in enumerate(jax.tree.leaves(given))}
            leaves, treedef = jax.tree.flatten(function(*given))
            new, fixed = split([leaf for leaf in leaves if id(leaf) not in places], is_array)
            sources = tuple(places.get(id(leaf)) for leaf in leaves)
            return _Output(Bundled.of(new), fixed, treedef, sources)

        run.__name__ = function.__name__
        _jitted.put((function, skeleton), program := jax.jit(run), skeleton.leaves())
    return program, data

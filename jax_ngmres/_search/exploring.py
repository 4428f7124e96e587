"""Runs a search around a point in a loop of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import while_loop
from jax_ngmres._trees.vector import Vector


class LocalSearch(Protocol):
    """A pytree, which must turn itself off on any input."""

    @property
    def is_on(self) -> Array: ...

    def move(self, at: Any) -> Vector: ...

    def after(self, at: Any, seen: Point) -> Self: ...


class Explored(NamedTuple):
    search: Any  # it is still on if the budget ran out. If it has found, its move leads there
    has_found: Array  # a lower point
    num_evals: Array


def explore(
    evaluate: Callable[[Vector], Point],
    search: LocalSearch,
    around: Callable[[Array], Any],
    budget: Array,
) -> Explored:
    """`evaluate` takes a move. A large problem has no memory to spare, so no point is kept.

    `around` gives what the search knows of the centre, with a method `is_above(seen)`. It gets the
    count of passes, to which it can tie what XLA should not store either.
    """

    def look(old: Explored) -> Explored:
        at = around(old.num_evals)
        seen = evaluate(old.search.move(at))
        return Explored(old.search.after(at, seen), at.is_above(seen), old.num_evals + 1)

    def goes_on(now: Explored) -> Array:
        return now.search.is_on & ~now.has_found & (now.num_evals < budget)

    return while_loop(goes_on, look, Explored(search, jnp.bool_(False), jnp.int32(0)))

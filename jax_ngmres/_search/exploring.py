"""Runs a search around a point in a loop of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from jax import Array

from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.drivers import driver, stage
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
    has_found: Any  # a lower point
    num_evals: Any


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
        return _after(old, at, evaluate(_move(old.search, at)))

    def goes_on(now: Explored) -> Array:
        return now.search.is_on & ~now.has_found & (now.num_evals < budget)

    start = Explored(search, np.False_, np.int32(0))
    return driver().loop(goes_on, look, start, while_loop)


@stage
def _move(search: LocalSearch, at: Any) -> Vector:
    return search.move(at)


@stage
def _after(old: Explored, at: Any, seen: Point) -> Explored:
    return Explored(old.search.after(at, seen), at.is_above(seen), old.num_evals + 1)
